import importlib
import subprocess
import sys
import tomllib

import pytest

from afdmkit.cli import main
from afdmkit.engine._registry import registry


@pytest.fixture(autouse=True)
def empty_folder_and_fresh_registry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registry.cache_clear()
    yield
    registry.cache_clear()


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `afdmkit` in this process. Gives its exit status, and all that it printed."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["afdmkit", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put entry points and a folder of modules on the path, as pip would."""
    modules = []

    def install(name, entry_points, folder):
        info = tmp_path / "site" / f"{name.replace('-', '_')}-0.1.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 0.1\n")
        lines = [f"{key} = {value}\n" for key, value in entry_points.items()]
        (info / "entry_points.txt").write_text("".join(["[afdmkit]\n", *lines]))
        modules.extend(entry_points.values())
        monkeypatch.syspath_prepend(info.parent)
        monkeypatch.syspath_prepend(folder)
        importlib.invalidate_caches()
        registry.cache_clear()

    yield install
    for name in [name for name in sys.modules if name.partition(".")[0] in modules]:
        del sys.modules[name]


@pytest.fixture
def install_project(install):
    def install_project(folder):
        project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        install(project["name"], project["entry-points"]["afdmkit"], folder.resolve() / "src")

    return install_project


@pytest.fixture
def python_with(tmp_path, monkeypatch):
    """Install a folder with pip, away from this environment. Gives a way to run `python -m`."""

    def python(*arguments):
        done = subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def python_with(folder):
        python("pip", "install", "--no-deps", "--target", str(tmp_path / "target"), folder)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "target"))
        return python

    return python_with
