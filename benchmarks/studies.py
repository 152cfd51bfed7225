"""Whole commands: starting up, sharing work between processes, and the paper."""

import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import afdmkit
from afdmkit.model import Link, random_targets
from benchmarks.measuring import PILOT_LENGTHS, Row, alternate, command, quietly, seconds


def start_up() -> Iterator[Row]:
    lines = command("--help"), [sys.executable, "-c", "import numpy, scipy.fft"]
    works = [partial(subprocess.run, line, check=True, capture_output=True) for line in lines]
    ours, imports = alternate(*works, rounds=15)
    detail = f"{1000 * ours:.0f} and {1000 * imports:.0f} ms"
    yield Row(
        "`afdmkit --help`", ours / imports, "x importing NumPy and SciPy's FFT", detail, at_most=1
    )


def workers() -> Iterator[Row]:
    with TemporaryDirectory() as folder, ThreadPoolExecutor(2) as threads:

        def study(name: str, settings: str) -> float:
            return quietly(
                command(f"run isac --sweep snr_db=0,20 {settings} --force -o {folder}/{name}.h5")
            )

        together, apart = alternate(
            lambda: study("both", "--set scenes=600 --workers 2"),
            lambda: list(threads.map(study, "ab", ["--set scenes=300 --workers 1"] * 2)),
            rounds=3,
        )
        detail = f"{together:.0f} and {apart:.0f} s"
        yield Row("Two workers", apart / together, "x two separate runs", detail, at_least=0.9)
        few, many = (
            study("memory", f"--set frames={frames} --workers 1") for frames in (1000, 10_000)
        )
        yield Row(
            "Ten times the frames", many / few, "x the memory", f"{many:.0f} and {few:.0f} MB"
        )


def reproduce() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        before = _dense_seconds_per_scene()
        elapsed = seconds(lambda: quietly(command(f"reproduce -o {folder}/paper")))
        per_scene = (before + _dense_seconds_per_scene()) / 2
        scenes = 0
        for path in Path(folder, "paper").glob("*pilot*.h5"):
            with afdmkit.Capture(path) as capture:
                scenes += capture.metric("crb.total").size
    dense = scenes * per_scene / (os.cpu_count() or 1)
    detail = f"{elapsed:.0f} s; {dense / 60:.0f} min for the {scenes:,} scenes' bounds alone"
    yield Row("`afdmkit reproduce`", dense / elapsed, "x the dense equations", detail, at_least=25)


def dense_models() -> list[Any]:
    """The tests' dense equations, for a sample of the pilot-length study."""
    # The tests' modules import each other by their bare names.
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    dense = import_module("dense").Dense
    return [dense(Link.paper(pilot_length=length)) for length in PILOT_LENGTHS[::3]]


def _dense_seconds_per_scene() -> float:
    """The time of a dense CRB and both MCRBs."""
    models = dense_models()
    scenes = random_targets(np.random.default_rng(0), len(models))
    works = [
        partial(bound, targets)
        for model, targets in zip(models, scenes, strict=True)
        for bound in (model.crb, model.mcrb, model.sequential)
    ]
    return sum(map(seconds, works)) / len(models)
