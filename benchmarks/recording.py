"""Captures against plain h5py, and the receiver against real time."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

import afdmkit
from afdmkit import Graph, Player
from afdmkit.model import Link
from afdmkit_blocks import ArraySource
from benchmarks.chains import Discard
from benchmarks.measuring import SCENE, Row, alternate, command, quietly, seconds

REAL_TIME = 15.36e6 / 266


def captures() -> Iterator[Row]:
    frames = np.random.default_rng(0).standard_normal((100_000, 512)).view(complex)
    with TemporaryDirectory() as folder:
        ours, theirs = Path(folder, "ours.h5"), Path(folder, "theirs.h5")

        def record() -> None:
            ours.unlink(missing_ok=True)
            afdmkit.run(Graph().record("y", ArraySource(frames)), output=ours).close()

        def write() -> None:
            theirs.unlink(missing_ok=True)
            with h5py.File(theirs, "w") as file:
                file["y"] = frames

        def read() -> None:
            with h5py.File(theirs) as file:
                for start in range(0, len(frames), 4096):
                    file["y"][start : start + 4096]

        def play() -> None:
            afdmkit.run(Graph().connect(Player(ours), Discard()))

        for name, works in (("Recording", (record, write)), ("Replay", (play, read))):
            own, plain = alternate(*works)
            detail = f"{frames.nbytes / own / 1e9:.2f} and {frames.nbytes / plain / 1e9:.2f} GB/s"
            yield Row(name, plain / own, "x plain h5py's rate", detail, at_least=0.5)


def write_recording(path: Path, size: int) -> int:
    """Write at least `size` bytes of the paper's signal, and return how many frames they are."""
    link = Link.paper(delay_model="centered")
    samples = link.waveform.modulate(link.simulate(SCENE, 1000)[1], 10).astype(np.complex64)
    repeats = -(-size // samples.nbytes)
    with path.open("wb") as file:
        for _ in range(repeats):
            samples.tofile(file)
    return repeats * len(samples)


def receiver() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        frames = write_recording(Path(folder, "long.cf32"), 4 * 10**9)
        line = command(f"run receiver --set source={folder}/long.cf32 -o {folder}/out.h5")
        peaks = []
        elapsed = seconds(lambda: peaks.append(quietly(line)))
        with afdmkit.Capture(Path(folder, "out.h5")) as capture:
            found = len(capture.stream("estimates"))
    detail = f"{found / elapsed:,.0f} of {REAL_TIME:,.0f} frames/s"
    yield Row("`receiver`", found / elapsed / REAL_TIME, "x real time", detail)
    detail = f"{found:,} of {frames:,} frames found"
    yield Row("`receiver` on 4 GB", peaks[0], "MB", detail, at_most=500)
