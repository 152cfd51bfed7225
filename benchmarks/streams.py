"""Graphs that run in order: their use of a second core, and their memory when they never end."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import afdmkit
from afdmkit.engine._graph import document_of
from afdmkit_blocks import FramesToSamples, Joint, SamplesToFrames
from benchmarks.measuring import Row, command, quietly, seconds
from benchmarks.memory import second_and_last_fifth, sizes_over
from benchmarks.recording import write_recording

ENDLESS_SECONDS = 300


def cores() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        recording = Path(folder, "long.cf32")
        line = f"run receiver --set source={recording} --force -o {folder}/"
        # A short run first, in which the kernels are compiled.
        write_recording(recording, 1)
        quietly(command(f"{line}one.h5"))
        frames = write_recording(recording, 2 * 10**9)
        one = seconds(lambda: quietly(command(f"{line}one.h5 --workers 1")))
        two = seconds(lambda: quietly(command(f"{line}two.h5")))
        found = [afdmkit.Capture(Path(folder, name))["estimates"] for name in ("one.h5", "two.h5")]
    same = "identical" if np.array_equal(found[0], found[1], equal_nan=True) else "DIFFERENT"
    detail = f"{frames / two:,.0f} and {frames / one:,.0f} frames/s, {same} estimates"
    yield Row("`receiver` on two cores", one / two, "x one core", detail, at_least=1.5)


def endless() -> Iterator[Row]:
    """Every frame is recorded with a tag, and an ordered block lies between two regions."""
    graph = afdmkit.Graph.load("link").with_settings({"scenes": "endless"})
    graph.connect("noise", FramesToSamples(), SamplesToFrames(), "demodulator", Joint())
    # The signals would fill tens of gigabytes.
    document_of(graph).record.clear()
    document_of(graph).signals = []
    graph.record("estimates", "joint")
    with TemporaryDirectory() as folder:
        output = Path(folder, "endless.h5")
        with afdmkit.start(graph, output=output, duration=ENDLESS_SECONDS) as run:
            sizes = sizes_over(run)
        with run.wait() as capture:
            frames, stored = len(capture.stream("estimates")), output.stat().st_size / 1e9
    second, last = second_and_last_fifth(sizes)
    detail = f"{last:.0f} and {second:.0f} MB in all processes; {frames:,} frames, {stored:.1f} GB"
    name = "Memory in the fifth minute of an endless run"
    yield Row(name, last / second, "x the second's", detail, at_most=1.1)
