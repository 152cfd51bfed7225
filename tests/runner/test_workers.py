import importlib
import os
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import stream_blocks
from chains import SMALL, assert_identical

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Graph, InputError, RunError
from afdmkit.capture._reader import contents_of
from afdmkit.runner import _execution, _pools

STUDY = {
    "settings": SMALL | {"scenes": 48},
    "sweep": {"estimator": ["sequential", "joint"], "snr_db": [0, 20]},
    "stop": {"metric": "mse.total", "confidence": 0.5},
}


@pytest.fixture(scope="module")
def alone():
    return afdmkit.run("isac", **STUDY, workers=1)


def where_it_ran(count=40):
    process = blocks.Function(lambda items: np.full(len(items), os.getpid()))
    return Graph().connect(blocks.ArraySource(np.ones(count)), process).record("pid", process)


@pytest.mark.long
def test_two_workers_equal_one(alone):
    together = afdmkit.run("isac", **STUDY, workers=2)
    assert_identical(together, alone)
    assert contents_of(together).manifest.points == contents_of(alone).manifest.points


def test_a_replay_on_workers_equals_the_run():
    first = afdmkit.run("isac", SMALL | {"scenes": 20})
    assert_identical(afdmkit.replay(first, workers=2), first)


def test_work_leaves_this_process_only_when_asked_or_long(monkeypatch):
    assert os.getpid() not in afdmkit.run(where_it_ran(), workers=2, batch=5)["pid"]
    assert set(afdmkit.run(where_it_ran(), batch=5)["pid"]) == {os.getpid()}
    monkeypatch.setattr(_execution, "_WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr(_execution.loky, "cpu_count", lambda: 2)
    places = afdmkit.run(where_it_ran(), batch=5, progress=lambda _: time.sleep(0.05))["pid"]
    assert places[0] == os.getpid() != places[-1]


def test_a_graph_with_state_runs_in_order_and_says_so():
    graph = Graph().connect(blocks.ArraySource(np.arange(9)), sink := blocks.ArraySink())
    with pytest.warns(UserWarning, match="array_sink needs its items in order"):
        afdmkit.run(graph, workers=2, batch=2)
    assert sink.items.tolist() == list(range(9))


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (
            lambda items: items if items.max() < 30 else 1 / 0,
            RunError,
            "item 30: ZeroDivisionError",
        ),
        (
            lambda items: items if items.max() < 30 else os._exit(3),
            RunError,
            "a worker process died",
        ),
        (lambda items, lock=threading.Lock(): items, InputError, "cannot be sent to workers"),  # noqa: B008
    ],
)
def test_trouble_on_a_worker_is_explained(function, error, message):
    block = blocks.Function(function)
    graph = Graph().connect(blocks.ArraySource(np.arange(50)), block).record("out", block)
    with pytest.raises(error, match=message):
        afdmkit.run(graph, workers=2, batch=10)


@pytest.mark.long
def test_a_script_with_no_main_guard_uses_workers(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import afdmkit, numpy\n"
        "class Zero(afdmkit.Estimator):\n"
        "    def estimate(self, frames):\n"
        "        return numpy.zeros((len(frames), self.targets, 4))\n"
        f"result = afdmkit.run('isac', {SMALL} | {{'estimator': Zero}}, workers=2)\n"
        "print(len(result['estimates']))\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True, timeout=120) == "30\n"


@pytest.fixture
def dask_cluster(tmp_path):
    """A scheduler and two workers on loopback, each a process in a folder of its own."""
    distributed = pytest.importorskip("distributed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0",
    )
    lines = [
        f"scheduler --port {port} {quiet}",
        *[f"worker {address} --nthreads 1 --no-nanny {quiet}"] * 2,
    ]
    started = []
    try:
        for number, line in enumerate(lines):
            (folder := tmp_path / f"machine{number}").mkdir()
            arguments = [sys.executable, "-m", "dask", *line.split()]
            started.append(subprocess.Popen(arguments, cwd=folder, stderr=subprocess.DEVNULL))
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.mark.long
def test_dask_equals_one_worker_even_when_a_worker_is_killed(
    alone, dask_cluster, tmp_path, monkeypatch
):
    address, workers = dask_cluster
    assert_identical(afdmkit.run("isac", **STUDY, scheduler=address), alone)
    scoped = {"stop": {"metric": "mean", "confidence": 0.1}, "batch": 40}
    stopped_early = afdmkit.run(stream_blocks.scene_totals(1000), **scoped, scheduler=address)
    assert_identical(stopped_early, afdmkit.run(stream_blocks.scene_totals(1000), **scoped))
    assert "known within 10%" in stopped_early.stopped()

    def kill_one(share):
        if share > 0.1:
            workers[0].kill()

    assert_identical(afdmkit.run("isac", **STUDY, scheduler=address, progress=kill_one), alone)
    assert workers[0].wait() < 0
    first = afdmkit.run("isac", SMALL, output=tmp_path / "here_only.h5")
    assert_identical(afdmkit.replay(first.path, scheduler=address), first)

    (tmp_path / "only_here.py").write_text(
        "import afdmkit_blocks\nclass Mine(afdmkit_blocks.Joint): pass"
    )
    monkeypatch.syspath_prepend(tmp_path)
    plugin = importlib.import_module("only_here")
    with pytest.raises(RunError, match=r"a worker lacks a plugin.*only_here"):
        afdmkit.run("isac", SMALL | {"estimator": plugin.Mine}, scheduler=address)


def test_an_unreachable_scheduler_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(_pools, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            afdmkit.run("link", SMALL, scheduler=address, output=tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r'pip install ".\[cluster\]"'):
        afdmkit.run("link", SMALL, scheduler="unused")


@pytest.mark.long
def test_warm_workers_never_run_stale_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for factor in (2, 30):
        (tmp_path / "edited.py").write_text(f"def scale(items): return {factor} * items")
        block = blocks.Function(importlib.reload(importlib.import_module("edited")).scale)
        graph = Graph().connect(blocks.ArraySource([1]), block).record("out", block)
        assert afdmkit.run(graph, workers=2)["out"] == [factor]


@pytest.mark.long
def test_a_slow_first_scene_moves_to_the_workers_and_changes_nothing(alone, monkeypatch):
    monkeypatch.setattr(_execution, "_SLOW_CELL_SECONDS", 0)
    monkeypatch.setattr(_execution.loky, "cpu_count", lambda: 2)
    assert_identical(afdmkit.run("isac", **STUDY), alone)
