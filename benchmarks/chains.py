"""The engine against GNU Radio, and against a plain loop."""

import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import afdmkit
from afdmkit import Block, Graph
from afdmkit.engine._graph import configure
from afdmkit.model import Link, complex_normal, propagate, random_targets, weakest_path
from afdmkit.runner._run import Options, execute
from afdmkit.runner._study import prepare
from afdmkit_blocks import ArraySource, Head
from benchmarks.measuring import Row, alternate, seconds

SYSTEM_PYTHON = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")


class PassThrough(Block):
    def work(self, frames: Any) -> Any:
        return frames.copy()


class Discard(Block):
    outputs = ()

    def work(self, frames: Any) -> None:
        return None


def measure() -> Iterator[Row]:
    yield _against_gnuradio(
        "`link`, all cores", "link", 200_000, 2, lambda: _link(5000, None), 10**6
    )
    yield _against_gnuradio("Ten pass-through blocks", "pass", 30_000, 50, _pass_through, 10**6)
    engine, loop = alternate(lambda: _link(500, 1), lambda: _plain_loop(500), rounds=11)
    detail = f"{1e5 / engine:,.0f} and {1e5 / loop:,.0f} frames/s"
    yield Row("`link` in the engine", engine / loop, "x a plain loop's time", detail, at_most=1.1)


def _against_gnuradio(
    name: str, work: str, peer_frames: int, target: float, ours: Callable[[], object], frames: int
) -> Row:
    peer = [
        SYSTEM_PYTHON,
        str(Path(__file__).with_name("gnuradio_peer.py")),
        work,
        str(peer_frames),
    ]
    try:
        subprocess.run([SYSTEM_PYTHON, "-c", "import gnuradio.gr"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        detail = f"{frames / seconds(ours):,.0f} frames/s; {SYSTEM_PYTHON} has no GNU Radio"
        return Row(name, None, "", detail, at_least=target)
    rates = [
        (frames / seconds(ours), peer_frames / float(subprocess.check_output(peer).split()[-1]))
        for _ in range(5)
    ]
    our_rate, their_rate = (median(column) for column in zip(*rates, strict=True))
    detail = f"{our_rate:,.0f} and {their_rate:,.0f} frames/s"
    return Row(name, our_rate / their_rate, "x GNU Radio", detail, at_least=target)


def _link(scenes: int, workers: int | None) -> None:
    """As `afdmkit run link` with no output file: every frame is made, and none is kept."""
    study = prepare(configure("link", {"scenes": scenes}))
    study.discard_streams()
    execute(study, Options(workers=workers))


def _plain_loop(scenes: int) -> None:
    link, rng = Link.paper(), np.random.Generator(np.random.SFC64(0))
    layout, waveform = link.layout, link.waveform
    for targets in random_targets(rng, scenes):
        weakest_path(targets)
        words = rng.integers(2**64, size=200 * layout.data_count // 32 + 1, dtype=np.uint64)
        bits = np.unpackbits(words.view(np.uint8), count=400 * layout.data_count)
        sent = layout.frame(layout.constellation.map(bits).reshape(200, -1))
        echoes = propagate(waveform.modulate(sent, 10), targets, waveform)
        noisy = complex_normal(rng, echoes.shape, 0.01)
        noisy += echoes
        waveform.demodulate(noisy, 10)


def _pass_through() -> None:
    """Each block copies its frames, as GNU Radio's must."""
    source = ArraySource(np.broadcast_to(np.ones(256, np.complex64), (10**6, 256)))
    afdmkit.run(
        Graph().connect(source, Head(10**6), *(PassThrough() for _ in range(10)), Discard())
    )
