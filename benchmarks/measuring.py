"""Timing side by side, and the rows of the report."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

SCENE = [[0.62, -0.31, 0.35, 2], [-0.18, 0.44, -0.72, 5], [0.21, 0.19, 0.08, 9]]
PILOT_LENGTHS = sorted({256 // (256 // length) for length in range(1, 65)})


@dataclass
class Row:
    work: str
    value: float | None
    unit: str
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        limits = (("at least", self.at_least), ("at most", self.at_most))
        target = "".join(f"{words} {limit:g}" for words, limit in limits if limit)
        if self.value is None:
            return f"| {self.work} | not measured | {target} | | {self.detail} |"
        met = (self.at_least or 0) <= self.value <= (self.at_most or self.value)
        verdict = ("yes" if met else "no") if target else ""
        shown = f"{self.value:.3g}" if self.value < 1000 else f"{self.value:,.0f}"
        return f"| {self.work} | {shown} {self.unit} | {target} | {verdict} | {self.detail} |"


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def repeated(work: Callable[[], object], times: int) -> None:
    """Results are dropped at once, or fresh memory would slow a baseline down."""
    for _ in range(times):
        work()


def alternate(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """The median time of each, over rounds in which they take turns, after one round to warm up."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)]
    return [median(column) for column in zip(*times[1:], strict=True)]


def command(line: str) -> list[str]:
    return [sys.executable, "-m", "afdmkit", *line.split()]


def quietly(arguments: list[str]) -> float:
    """Run a command. Returns the peak memory of its largest process, in MB."""
    # A child's peak starts from its parent's size, so a small interpreter is put in between.
    starter = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-S", "-c", starter, *arguments], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed:\n{done.stderr}")
    return int(done.stdout) / (1e6 if os.uname().sysname == "Darwin" else 1e6 / 1024)
