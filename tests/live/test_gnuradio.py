"""With real GNU Radio processes: a channel behind ZeroMQ, and the block for Companion."""

import os
import shutil
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from live_streams import RATES, counted, free_address, tags_of
from stream_blocks import until

import afdmkit
from afdmkit_blocks import ZmqSource

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
METRES_PER_SAMPLE = 299_792_458 / 15.36e6 / 2


@contextmanager
def channel(python, *arguments):
    script = Path(__file__).parents[1] / "gnuradio_channel.py"
    with subprocess.Popen([python, script, *arguments], stdin=subprocess.PIPE) as process:
        try:
            yield
        finally:
            process.kill()


def more_frames(run):
    def seen():
        assert run.running, run.wait()
        return getattr(run.watch("estimates"), "end", 0)

    # More than can have been under way.
    goal = seen() + 700
    until(lambda: seen() > goal, 180)


@pytest.mark.parametrize(("kind", "tags"), [("push", "plain"), ("pub", "tags")])
def test_through_gnuradio_with_a_stall_and_a_restart(gnuradio_python, kind, tags, monkeypatch):
    awake, work = threading.Event(), ZmqSource.work
    awake.set()
    monkeypatch.setattr(ZmqSource, "work", lambda self: awake.wait(60) and work(self))
    ends, rates = (free_address(), free_address()), RATES | {"sample_rate": 3e5, "patience": np.inf}
    sending = {"sink": ends[0], "socket": kind, "tags": tags == "tags", "frames": "endless"}
    sending |= {"sample_rate": 3e5, "sink.patience": np.inf}
    settings = rates | {"source": ends[1], "socket": {"push": "pull", "pub": "sub"}[kind]}
    graph = afdmkit.Graph.load("live").record("samples", "source")
    with (
        afdmkit.start("transmitter", sending, keep_streams=False, workers=1) as transmitter,
        afdmkit.start(graph, settings | {"targets": 2, "estimator": "joint"}, workers=1) as run,
    ):
        with channel(gnuradio_python, *ends, kind, tags):
            more_frames(run)
            awake.clear()
            before = run.status("source").get("skipped", 0)
            goal = transmitter.status("sink")["samples"] + 400_000
            until(lambda: transmitter.status("sink")["samples"] > goal)
            awake.set()
            counted(run, "skipped", before + 1)
        counted(run, "disconnected", 1)
        with channel(gnuradio_python, *ends, kind, tags):
            more_frames(run)
            run.stop()
            capture = run.wait(180)
    status, estimates = run.status("source"), capture["estimates"]
    assert status["disconnected"] == 1 and status["skipped_samples"] > 0
    padding = sum(length for _, length in tags_of(capture, "padding"))
    assert len(capture["samples"]) - padding == status["samples"] - status["skipped_samples"]
    assert bool(tags_of(capture, "frame_start")) == (tags == "tags")

    good = np.delete(estimates, [at for at, _ in tags_of(capture, "flag", "estimates")], axis=0)
    assert len(good) > 0.95 * len(estimates)
    assert np.abs(np.sort(good[..., 3]) - [0, 4]).max() < 0.3 and np.abs(good[..., 2]).max() < 0.3
    starts, gaps = capture["frame_start"], np.array([at for at, _ in tags_of(capture, "gap")])
    assert not ((starts[:, None] < gaps) & (gaps < starts[:, None] + 266)).any()

    assert np.array_equal(
        afdmkit.replay(capture, workers=1)["estimates"], estimates, equal_nan=True
    )


@pytest.fixture
def companion(gnuradio_python, cli, tmp_path, monkeypatch):
    """Installs the block in an empty home, and gives what runs GNU Radio's programs there."""
    if not shutil.which("grcc"):
        pytest.skip("GNU Radio's grcc is not installed")
    home = tmp_path / "my home"
    monkeypatch.setenv("GRC_HIER_PATH", str(home / "blocks"))
    cli("companion --example example.grc")
    environment = os.environ | {"PYTHONPATH": str(home / "blocks")}

    def run(*command, home=None):
        own = {"HOME": str(home)} if home else {}
        return subprocess.run(
            command, env=environment | own, capture_output=True, text=True, timeout=300
        )

    return run


def test_grcc_compiles_and_runs_the_example(companion, gnuradio_python, tmp_path):
    compiled = companion("grcc", "example.grc", home=tmp_path)
    assert compiled.returncode == 0, compiled.stdout + compiled.stderr
    done = subprocess.run([gnuradio_python, "afdmkit_example.py"], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr
    ranges = np.sort(np.fromfile("ranges.f32", np.float32).reshape(-1, 2))
    assert len(ranges) >= 198 and np.abs(ranges / METRES_PER_SAMPLE - [0, 4]).max() < 0.3


def test_the_block_ends_with_gnuradio_and_names_a_wrong_length(companion, gnuradio_python):
    script = """
import afdmkit_companion
from gnuradio import blocks, gr
sender = afdmkit_companion.Flowgraph("transmitter", {"frames": "endless"}, 0, "sink", "complex", 1)
top = gr.top_block()
top.connect(sender, blocks.head(8, 26600), blocks.file_sink(8, "got.cf32"))
top.run()
print(sender.reader.process.wait())
afdmkit_companion.Flowgraph("receiver", {}, 1, "range_m", "float", 2)
"""
    done = companion(gnuradio_python, "-c", script)
    assert done.stdout == "0\n" and done.stderr.count("Traceback") == 1, done.stderr
    assert "Output Type to float and Vector Length to 3" in done.stderr
    afdmkit.run("transmitter", {"sink": "written.cf32"})
    assert Path("got.cf32").read_bytes() == Path("written.cf32").read_bytes()
