"""Whether a long run's memory stays flat."""

import math
import time

import psutil

import afdmkit


def sizes_over(run: afdmkit.Run, end: float = math.inf, without: int | None = None) -> list[float]:
    """The MB that a run and its workers take, second by second. `without` is another process."""
    sizes = []
    while run.running and time.time() < end:
        time.sleep(1)
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sizes.append(sum(one.memory_info().rss for one in family if one.pid != without) / 1e6)
    return sizes


def second_and_last_fifth(sizes: list[float]) -> tuple[float, float]:
    """The peak of each. The first fifth is left for warming up."""
    fifth = max(len(sizes) // 5, 1)
    return max(sizes[fifth : 2 * fifth]), max(sizes[-fifth:])
