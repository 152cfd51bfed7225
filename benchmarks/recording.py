"""Captures against plain h5py, and the receiver against real time."""

import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from scipy import signal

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

        def write_and_flush() -> None:
            """As a run does before a capture gets its name, so that a power cut cannot lose it."""
            write()
            with theirs.open("r+b") as file:
                os.fsync(file.fileno())

        def read() -> None:
            with h5py.File(theirs) as file:
                for start in range(0, len(frames), 4096):
                    file["y"][start : start + 4096]

        def play() -> None:
            afdmkit.run(Graph().connect(Player(ours), Discard()))

        pairs = {
            "Recording": (record, write),
            "Recording, with h5py waiting for the disk too": (record, write_and_flush),
            "Replay": (play, read),
        }
        for name, works in pairs.items():
            own, plain = alternate(*works)
            detail = f"{frames.nbytes / own / 1e9:.2f} and {frames.nbytes / plain / 1e9:.2f} GB/s"
            yield Row(name, plain / own, "x plain h5py's rate", detail, at_least=0.5)


def write_recording(path: Path, size: int, *, faults: bool = False) -> int:
    """Write at least `size` bytes of the paper's signal, and return how many frames they are.

    With `faults`, the radio's clock is 19 ppm off and its carrier 5.8 kHz.
    """
    link = Link.paper(delay_model="centered")
    frames = link.waveform.modulate(link.simulate(SCENE, 1000)[1], 10)
    samples = frames.ravel()
    if faults:
        samples = signal.resample(samples, len(samples) + 5)
        samples *= np.exp(2j * np.pi * 100 * np.arange(len(samples)) / len(samples))
    stored = samples.astype(np.complex64)
    repeats = -(-size // stored.nbytes)
    with path.open("wb") as file:
        for _ in range(repeats):
            stored.tofile(file)
    return repeats * len(frames)


def receiver() -> Iterator[Row]:
    """The whole command, from its start to the finished capture, with its kernels compiled."""
    with TemporaryDirectory() as folder:
        recording, output = Path(folder, "long.cf32"), Path(folder, "out.h5")
        peaks = []

        def receive(settings: str) -> None:
            line = f"run receiver --set source={recording} {settings} --force -o {output}"
            peaks.append(quietly(command(line)))

        def rate(name: str, settings: str, target: float | None = None) -> Row:
            elapsed = seconds(lambda: receive(settings))
            with afdmkit.Capture(output) as capture:
                found = len(capture.stream("estimates"))
            detail = (
                f"{found:,} of {frames:,} frames in {elapsed:.1f} s, of which {start:.1f} s start"
            )
            return Row(name, found / elapsed / REAL_TIME, "x real time", detail, at_least=target)

        write_recording(recording, 1)
        _, start = alternate(
            lambda: receive("--set estimator=joint"), lambda: receive(""), rounds=1
        )
        frames = write_recording(recording, 4 * 10**9)
        yield rate("`receiver` with `sequential`", "", 1)
        yield Row("`receiver` on 4 GB", peaks[-1], "MB", at_most=500)
        yield rate("`receiver` with `joint`", "--set estimator=joint", 0.33)
        frames = write_recording(recording, 4 * 10**9, faults=True)
        name = "`receiver` with `sequential`, following a clock and a carrier"
        yield rate(name, "--set carrier_offset=auto")
