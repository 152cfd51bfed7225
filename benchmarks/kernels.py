"""Estimators in FFTs, and the CRB in matrix products, on one thread."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from scipy import fft

from afdmkit import bounds, estimation
from afdmkit.model import Link, random_targets
from benchmarks.measuring import PILOT_LENGTHS, SCENE, Row, alternate, repeated, seconds


def estimators() -> Iterator[Row]:
    link, rng = Link.paper(), np.random.default_rng(0)
    scenes = [link.simulate(targets, 200, rng)[1] for targets in random_targets(rng, 21)]
    # The engine hands an estimator three scenes at a time.
    batches = [np.concatenate(scenes[first : first + 3]) for first in range(0, len(scenes), 3)]
    # The receiver hands it about 2,200 frames.
    cells = np.split(np.concatenate(scenes), 2)
    transforms, sequential, joint, quick_sequential, quick_joint = alternate(
        partial(repeated, lambda: fft.fft(scenes[0]), 50 * len(scenes)),
        lambda: [estimation.sequential(frames, link) for frames in batches],
        lambda: [estimation.joint(frames, link) for frames in batches],
        lambda: [estimation.sequential(frames, link, precision="single") for frames in cells],
        lambda: [estimation.joint(frames, link, precision="single") for frames in cells],
    )
    each = 1e6 / (200 * len(scenes))
    detail = f"{sequential * each:.0f} us a frame; an FFT takes {transforms * each / 50:.2f} us"
    yield Row("`sequential`", 50 * sequential / transforms, "FFTs a frame", detail, at_most=75)
    yield Row(
        "`joint`", joint / sequential, "x `sequential`", f"{joint * each:.0f} us a frame", at_most=4
    )
    for name, spent, target in (("sequential", quick_sequential, 20), ("joint", quick_joint, None)):
        work, detail = f"`{name}` in single precision", f"{spent * each:.1f} us a frame"
        yield Row(work, 50 * spent / transforms, "FFTs a frame", detail, at_most=target)


def compiling() -> Iterator[Row]:
    """A first run, with an empty cache, against a second. It uses every kernel of the search."""
    with TemporaryDirectory() as folder:
        program = (
            "from afdmkit import estimation, model; link = model.Link.paper(); "
            f"_, y = link.simulate({SCENE}, 9); estimation.joint(y, link, precision='single'); "
            f"estimation.sequential(y, link, prior='delay', truth={SCENE})"
        )
        run = partial(
            subprocess.run,
            [sys.executable, "-c", program],
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
            check=True,
            capture_output=True,
        )
        first, second = seconds(run), seconds(run)
    yield Row("Compiling", first - second, "s", f"{first:.1f} and {second:.1f} s", at_most=15)


def crbs() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    square = rng.standard_normal((256, 512)).view(complex)
    links = [Link.paper(pilot_length=length) for length in PILOT_LENGTHS]

    def new_scenes(chosen: list[Link]) -> None:
        """Four scenes that no cache has seen, over these layouts in turn, as a study goes."""
        scenes = random_targets(rng, 4)
        for link in chosen:
            bounds.crb(scenes, link)

    products, one, study = alternate(
        partial(repeated, lambda: square @ square, 40),
        partial(new_scenes, links[2:3]),
        partial(new_scenes, links),
    )
    matmul = products / 40
    detail = f"{250 * one:.0f} ms; a matmul takes {1000 * matmul:.1f} ms"
    yield Row("One CRB", one / 4 / matmul, "matmuls", detail, at_most=12)
    each = study / 4 / len(links)
    yield Row(
        "CRB over 28 pilot lengths",
        each / matmul,
        "matmuls each",
        f"{1000 * each:.1f} ms",
        at_most=4,
    )
