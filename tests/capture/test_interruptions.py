import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from chains import SMALL, assert_identical, assert_prefix, flags, quietly

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Capture, Graph, InputError, RunError
from afdmkit.capture import _chunk_index, _closing, _rows, _skeleton, _workspace, _writer
from afdmkit.capture._reader import contents_of

LONG = SMALL | {"scenes": 40, "frames": 300}
SWEEP = {"snr_db": [0, 10], "estimator": ["sequential", "joint"]}
KILLED = 1 if os.name == "nt" else -9
STOP = {"metric": "mse.total", "confidence": 0.6, "min_scenes": 3}


class Killed(BaseException):
    """Stands for kill -9: once it is raised, nothing more reaches the disk."""


def interrupt_at(share):
    def progress(done):
        if done >= share:
            raise KeyboardInterrupt

    return progress


def stateful_graph():
    class Total(afdmkit.Block):
        stateful = True

        def start(self):
            self.total = 0

        def work(self, items):
            totals = self.total + items.cumsum()
            self.total = totals[-1]
            return totals

    total = Total()
    return Graph().connect(blocks.ArraySource(np.arange(3000.0)), total).record("totals", total)


CASES = {
    "plain": lambda **options: afdmkit.run("isac", SMALL | {"frames": 250}, **options),
    "sweep": lambda **options: afdmkit.run("isac", SMALL, sweep=SWEEP, batch=300, **options),
    "stopping": lambda **options: afdmkit.run(
        "isac", SMALL | {"scenes": 16}, sweep=SWEEP, stop=STOP, **options
    ),
    "stateful": lambda **options: afdmkit.run(stateful_graph(), batch=100, **options),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_ctrl_c_twice_then_resume_equals_an_uninterrupted_run(tmp_path, case):
    run, path = CASES[case], tmp_path / "a.h5"
    whole, rows = run(workers=1), 0
    for share in (0.3, 0.7):
        with pytest.raises(KeyboardInterrupt) as interruption:
            run(output=path, resume=True, workers=1, progress=interrupt_at(share))
        assert "--resume finishes it" in interruption.value.__notes__[0]
        with Capture(path) as part:
            assert not part.complete
            rows, fewer = assert_prefix(part, whole), rows
            assert rows > fewer
    resumed = run(output=path, resume=True, workers=1)
    assert_identical(resumed, whole)
    assert resumed.complete
    assert contents_of(resumed).manifest.points == contents_of(whole).manifest.points


def test_resuming_does_not_repeat_finished_scenes(tmp_path):
    path, shares = tmp_path / "a.h5", []
    with pytest.raises(KeyboardInterrupt):
        afdmkit.run("link", LONG, output=path, workers=1, progress=interrupt_at(0.8))
    afdmkit.run("link", LONG, output=path, resume=True, workers=1, progress=shares.append)
    assert min(shares) > 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "the seed was 0 and is now 1"),
        ({"settings": LONG | {"snr_db": 3}}, "noise.snr_db was 20.0 and is now 3.0"),
        ({"sweep": {"guard": [0, 1]}}, "the sweep was"),
    ],
)
def test_resume_refuses_other_settings(tmp_path, change, message):
    options = {"settings": LONG, "output": tmp_path / "a.h5", "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        afdmkit.run("link", **options, progress=interrupt_at(0.2))
    with pytest.raises(InputError, match=message):
        afdmkit.run("link", **options | change, resume=True)


@pytest.mark.long
@pytest.mark.parametrize("failure", [Killed, OSError])
def test_a_kill_or_a_full_disk_at_any_write_loses_no_committed_row(tmp_path, monkeypatch, failure):
    items = np.random.default_rng(0).random((12, 12_000))

    def run(path, **options):
        source, first = blocks.ArraySource(items), blocks.Function(lambda rows: rows[:, 0])
        graph = Graph().connect(source, first).record("large", source).record("small", first)
        return afdmkit.run(graph, output=path, batch=5, workers=1, **options)

    whole, survivors, real_write = run(None), [], _rows.write_at
    monkeypatch.setattr(_writer, "_COMMIT_SECONDS", -1)
    for fatal in range(1000):
        writes = iter(range(10**6))

        def write(file, offset, content, writes=writes, fatal=fatal):
            if (number := next(writes)) >= fatal:
                real_write(file, offset, content[: len(content) // 2 * (number == fatal)])
                raise failure(28, "No space left on device")
            real_write(file, offset, content)

        path = tmp_path / f"{fatal}.h5"
        with monkeypatch.context() as patch:
            for module in (_chunk_index, _closing, _rows, _skeleton, _workspace, _writer):
                patch.setattr(module, "write_at", write)
            try:
                run(path).close()
                break
            except (Killed, RunError):
                pass
        try:
            survivors.append(assert_prefix(afdmkit.recover(path), whole))
        except InputError as error:
            assert "nothing to recover" in str(error)
            survivors.append(0)
        assert_identical(run(path, resume=True), whole)
    assert survivors == sorted(survivors)
    assert (survivors[0], survivors[-1]) == (0, 24)


def test_two_runs_cannot_write_one_file(tmp_path):
    path, refusals = tmp_path / "a.h5", []

    def intrude(_):
        for attempt in (
            lambda: afdmkit.run("link", SMALL, output=path, force=True),
            lambda: afdmkit.recover(path),
        ):
            with pytest.raises(InputError, match="another run is writing") as refusal:
                attempt()
            refusals.append(refusal)

    assert_identical(
        afdmkit.run("link", SMALL, output=path, progress=intrude), afdmkit.run("link", SMALL)
    )
    assert refusals


def test_a_failed_forced_run_keeps_the_older_capture(tmp_path):
    path = tmp_path / "a.h5"
    afdmkit.run("link", SMALL, output=path).close()
    with pytest.raises(KeyboardInterrupt):
        afdmkit.run("link", LONG, output=path, force=True, workers=1, progress=interrupt_at(0.5))
    assert Capture(path).complete
    with pytest.raises(InputError, match="holds an earlier run"):
        afdmkit.recover(path)
    assert not afdmkit.recover(path, force=True).complete


def test_a_block_that_fails_closes_the_recording(tmp_path):
    fails = blocks.Function(lambda items: items if items.max() < 50 else 1 / 0)
    graph = Graph().connect(blocks.ArraySource(np.arange(100)), fails).record("out", fails)
    with pytest.raises(RunError, match="item 50"):
        afdmkit.run(graph, output=tmp_path / "a.h5", batch=10)
    assert Capture(tmp_path / "a.h5")["out"].tolist() == list(range(50))


def test_an_incomplete_capture_replays_its_whole_scenes(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        CASES["plain"](output=tmp_path / "a.h5", workers=1, batch=100, progress=interrupt_at(0.4))
    with pytest.warns(UserWarning, match="is incomplete"):
        replayed = afdmkit.replay(tmp_path / "a.h5")
    assert len(replayed["estimates"]) == 250 * len(replayed["truth"]) > 0


def command(line, **options):
    arguments = [sys.executable, "-m", "afdmkit", *line.split()]
    return subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def wait_for(path, process, size=0):
    deadline = time.monotonic() + 60
    while not (path.exists() and path.stat().st_size >= size) and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_file_size_limit_ends_cleanly_and_keeps_what_fitted(tmp_path):
    resource = pytest.importorskip("resource", reason="Windows has no limit on file size")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))

    path = tmp_path / "a.h5"
    process = command(f"run link {flags(LONG)} --workers 1 -o {path}", preexec_fn=limit)
    printed = process.communicate()[0]
    assert process.returncode == 1, printed
    assert "File too large" in printed and "Traceback" not in printed
    whole = afdmkit.run("link", LONG)
    assert assert_prefix(afdmkit.recover(path), whole) > 2000
    assert_identical(afdmkit.run("link", LONG, output=path, resume=True), whole)


@pytest.mark.long
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_a_real_signal_with_workers(tmp_path, ending):
    if ending == "ctrl-c" and os.name == "nt":
        pytest.skip("on Windows, Ctrl-C would reach the tests too")
    path, settings = tmp_path / "a.h5", LONG | {"scenes": 100_000, "frames": 1}
    process = command(f"run isac {flags(settings)} --workers 2 -o {path}", start_new_session=True)
    wait_for(tmp_path / "a.h5.partial" / "journal", process, size=1)
    if ending == "kill":
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGINT)
    # The workers hold this pipe too, so its end shows that none is left behind.
    printed = process.communicate(timeout=60)[0]
    assert "Traceback" not in printed
    assert (process.returncode, path.exists()) == (
        (130, True) if ending == "ctrl-c" else (KILLED, False)
    )
    part = afdmkit.recover(path)
    scenes = -(-len(part["truth"]) // 4) * 4
    assert assert_prefix(part, quietly(afdmkit.run, "isac", settings | {"scenes": scenes + 4}))


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [None, {"snr_db": [0, 10, 20]}])
def test_fifty_kills_at_random_moments(tmp_path, sweep):
    settings = LONG | {"scenes": 90 if sweep is None else 30}
    line = f"run isac {flags(settings)} {'--sweep snr_db=0,10,20' * bool(sweep)}"
    started = time.monotonic()
    whole = afdmkit.run("isac", settings, sweep=sweep, workers=1)
    duration, rng, kills, rows = time.monotonic() - started, np.random.default_rng(0), 0, []
    while kills < 50:
        path = tmp_path / f"{kills}.h5"
        for _ in range(5):
            lock = _workspace.partial_folder(path) / "lock"
            lock.unlink(missing_ok=True)
            workers = 1 + (rng.random() < 0.2)
            process = command(f"{line} --workers {workers} --resume -o {path}")
            wait_for(lock, process)
            time.sleep(rng.uniform(0, 0.8 * duration * workers))
            process.kill()
            process.communicate()
            if process.returncode != KILLED:
                assert process.returncode == 0
                break
            kills += 1
            if rng.random() < 0.7 and (path.exists() or _workspace.Workspace(path).holds_work):
                with afdmkit.recover(path) as part:
                    rows.append(assert_prefix(part, whole))
        with afdmkit.run("isac", settings, sweep=sweep, output=path, resume=True) as resumed:
            assert_identical(resumed, whole)
        path.unlink()
    assert len(set(rows)) > 8
