import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from afdmkit.engine._registry import registry

ROOT = Path(__file__).parents[2]
QUICK = ["--set", "scenes=2", "--set", "frames=5"]


def files_in(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file()]


def next_commands(text):
    return [shlex.split(line) for line in text.splitlines() if line.startswith("  ")]


@pytest.mark.long
def test_the_package_works_with_no_edit(command, install_project):
    status, text = command("new-plugin", "My-Radar")
    assert status == 0
    assert len(files_in("My-Radar")) <= 5
    pip, _, isac, ber = next_commands(text)
    assert Path(pip[-1]) == Path("My-Radar")
    assert pip[-1].startswith(".")

    install_project(Path("My-Radar"))
    added = [name for name, plugin in registry().origins.items() if plugin == "my_radar"]
    assert added == [f"my_radar_{role}" for role in ("pilot", "estimator", "detector", "clipper")]
    assert all(name in text for name in added)
    status, text = command(*isac[1:], *QUICK, "--set=estimator.ridge=0.01", "--set=pilot.rate=0.5")
    assert status == 0, text
    status, text = command(*ber[1:], *QUICK, "--set=detector.ridge=2")
    assert status == 0, text

    tests = runpy.run_path("My-Radar/tests/test_my_radar.py")
    for name in added:
        tests["test_block_passes_the_checks"](registry().find(name)())
    tests["test_estimator_reaches_its_bound_on_one_target"]()
    tests["test_detector_makes_the_errors_of_lmmse"]()
    tests["test_clipper_keeps_the_phase"]()

    assert command("new-plugin", "My-Radar", "--force")[0] == 0
    status, text = command("new-plugin", "elsewhere/my_radar")
    assert status == 2
    assert "my_radar_pilot is a block of the plugin my_radar" in text


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("MyRadar", "my_radar"),
        ("afdmkit-extras", "afdmkit_extras"),
        ("deep/er/radar2.v1/", "radar2_v1"),
        ("my radar", "my_radar"),
    ],
)
def test_reasonable_names_work(command, name, package):
    status, text = command("new-plugin", name)
    assert status == 0
    assert Path(next_commands(text)[0][-1]) == Path(name)
    project = tomllib.loads(Path(name, "pyproject.toml").read_text())["project"]
    assert project["entry-points"]["afdmkit"] == {package: package}
    assert Path(name, "src", package, "__init__.py").is_file()
    assert not any(re.match("afdmkit", needed) for needed in project["dependencies"])


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("class", "Python keyword"),
        ("5g-radar", "starts with a digit"),
        ("afdmkit", "installed module afdmkit"),
        ("AFDMKIT-blocks", "installed module afdmkit_blocks"),
        ("signal", "standard library"),
        ("some/where/numpy", "installed module numpy"),
        ("markdown-it-py", "installed package"),
        ("joint", "block of the plugin stock"),
        ("stock", "plugin called stock"),
        ("radär", "ASCII"),
        ("", "ASCII"),
        ("x" * 41, "the limit is 40"),
    ],
)
def test_names_that_cannot_work_are_refused(command, name, reason):
    status, text = command("new-plugin", name, "--force")
    assert status == 2
    assert reason in text
    assert not files_in(".")


def test_only_force_replaces_files_and_it_keeps_others(command, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("radar").mkdir()
    assert command("new-plugin", "radar")[0] == 0
    for name in ("README.md", "notes.txt"):
        Path("radar", name).write_text("mine")
    status, text = command("new-plugin", "radar")
    assert (status, Path("radar/README.md").read_text()) == (2, "mine")
    assert "--force" in text
    assert command("new-plugin", "radar", "--force")[0] == 0
    assert Path("radar/README.md").read_text().startswith("# radar")
    assert Path("radar/notes.txt").read_text() == "mine"


def test_a_file_in_the_way_is_kept(command):
    Path("radar").write_text("mine")
    assert command("new-plugin", "radar", "--force")[0] == 2
    status, text = command("new-plugin", "radar/inner")
    assert status == 1
    assert "cannot write" in text
    assert Path("radar").read_text() == "mine"


@pytest.mark.parametrize("name", ["a", "z" * 40])
def test_the_code_passes_our_style_checks(command, name):
    pytest.importorskip("ruff")
    command("new-plugin", name)
    for check in (["check"], ["format", "--check"]):
        arguments = [*check, "--no-cache", "--config", str(ROOT / "pyproject.toml"), name]
        subprocess.run([sys.executable, "-m", "ruff", *arguments], check=True)


@pytest.mark.slow
def test_the_package_installs_with_pip(command, python_with):
    _, tests, isac, _ = next_commands(command("new-plugin", "my-radar")[1])
    python = python_with("./my-radar")
    assert "7 passed" in python(*tests)
    assert "MSE" in python(*isac, *QUICK)
