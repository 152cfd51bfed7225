"""The memory of a run and its workers together: its peak, and whether it stays flat."""

import math
import subprocess
import time
from contextlib import suppress

import psutil

import afdmkit


def sizes_over(run: afdmkit.Run, end: float = math.inf, without: int | None = None) -> list[float]:
    """The MB that a run and its workers take, second by second. `without` is another process."""
    sizes = []
    while run.running and time.time() < end:
        time.sleep(1)
        sizes.append(_family_size(psutil.Process(), without))
    return sizes


def peak_of_all_processes(arguments: list[str]) -> float:
    """Run a command. Returns the peak MB of it and its workers, sampled ten times a second."""
    process, peak = psutil.Popen(arguments, stdout=subprocess.DEVNULL), 0.0
    while process.poll() is None:
        # A process may end between being listed and being asked.
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, _family_size(process))
        time.sleep(0.1)
    if process.returncode:
        raise RuntimeError(f"{' '.join(arguments)[:200]} failed.")
    return peak


def _family_size(parent: psutil.Process, without: int | None = None) -> float:
    family = [parent, *parent.children(recursive=True)]
    return float(sum(one.memory_info().rss for one in family if one.pid != without) / 1e6)


def second_and_last_fifth(sizes: list[float]) -> tuple[float, float]:
    """The peak of each. The first fifth is left for warming up."""
    fifth = max(len(sizes) // 5, 1)
    return max(sizes[fifth : 2 * fifth]), max(sizes[-fifth:])
