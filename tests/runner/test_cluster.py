"""Dask workers whose code is not the client's."""

import importlib
import os
import subprocess
import sys
from importlib.metadata import version

import pytest
from chains import SMALL

import afdmkit
from afdmkit import RunError
from afdmkit.capture._reader import contents_of

distributed = pytest.importorskip("distributed")

PLUGIN = "import afdmkit_blocks\nclass Mine(afdmkit_blocks.Joint):\n    scale = 1\n"
HERE = dict.fromkeys(["same", "edited", "older"], (PLUGIN, "1.1"))
THERE = {
    "same": (PLUGIN.replace("\n", "\r\n"), "1.1"),
    "edited": (PLUGIN.replace("= 1", "= 2"), "1.1"),
    "older": (PLUGIN, "1.0"),
}


def install(folder, plugins):
    for name, (code, release) in plugins.items():
        (record := folder / f"{name}-{release}.dist-info").mkdir(parents=True)
        (record / "METADATA").write_text(f"Name: {name}\nVersion: {release}\n")
        (record / "entry_points.txt").write_text(f"[afdmkit]\n{name} = {name}_plugin\n")
        (folder / f"{name}_plugin.py").write_bytes(code.encode())


@pytest.fixture
def address(tmp_path, monkeypatch):
    """A scheduler here, and one worker that has its own copies of three plugins."""
    # They are installed after this run has found its stock blocks, and stay out of other tests.
    afdmkit.run("link", SMALL)
    install(tmp_path / "here", HERE)
    install(tmp_path / "there", THERE)
    monkeypatch.syspath_prepend(tmp_path / "here")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, **options) as local:
        line = f"-m dask worker {local.scheduler_address} --nthreads 1 --no-nanny --no-dashboard"
        worker = subprocess.Popen(
            [sys.executable, *line.split(), "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"],
            env=os.environ | {"PYTHONPATH": str(tmp_path / "there")},
            cwd=tmp_path,
            stderr=subprocess.DEVNULL,
        )
        try:
            local.wait_for_workers(1, timeout=60)
            yield local.scheduler_address
        finally:
            worker.kill()
            worker.wait()
            for name in HERE:
                sys.modules.pop(f"{name}_plugin", None)


@pytest.mark.long
def test_workers_are_recorded_and_refused_for_another_version_or_other_code(address):
    def run(name):
        settings = SMALL | {"estimator": importlib.import_module(f"{name}_plugin").Mine}
        try:
            return afdmkit.run("isac", settings, scheduler=address)
        finally:
            del sys.modules[f"{name}_plugin"]

    recorded = contents_of(run("same")).manifest.worker_versions
    assert [versions["numpy"] for versions in recorded] == [version("numpy")]
    with pytest.raises(RunError, match=r"another edited_plugin \(version 1.1, code \w+\) than"):
        run("edited")
    with pytest.raises(RunError, match=r"another older_plugin \(version 1.0.*\(version 1.1"):
        run("older")
