"""Peaks on a grid: which pass CFAR's threshold, and where they lie between the grid's points.

A threshold is `factor` times a level: the power of the training cell of this `rank`, counted from
1 at the lowest, or for a `rank` of 0 the cells' mean power. Row k's training cells are those of
the rows `training[k]`, in the same column.
"""

import math

import numpy as np

from afdmkit._arrays import Array, Indices, Real
from afdmkit._compiled import compiled, kernel_part

# A neighbour under this share of a peak lies in a null, and says nothing of the peak's shape.
_LOWEST_NEIGHBOUR = 0.1
# A level top has no vertex. This much curvature leaves it on its grid point.
_LEAST_CURVATURE = 1e-12


@compiled
def thresholds(heights: Array, training: Indices, rank: int, factor: float) -> Real:
    """The threshold on |z|^2 in every cell of maps of |z|: (M, K, L) to (M, K, L)."""
    levels, powers = np.empty(heights.shape), np.empty(training.shape[1])
    for one, row, column in np.ndindex(heights.shape):
        _gather(heights[one], training[row], column, powers)
        levels[one, row, column] = factor * _level(powers, rank)
    return levels


@compiled
def passing_peaks(
    beams: Array, heights: Array, training: Indices, rank: int, factor: float
) -> tuple[Indices, Indices, Real]:
    """The row, column and threshold on |z| of each peak that is above its threshold.

    `beams` (beams, K, L) holds |z|, and `heights` (K, L) the largest of them in each cell. A peak
    is tested in its own beam.
    """
    rows, columns = np.empty(heights.size, np.int64), np.empty(heights.size, np.int64)
    floors, powers, found = np.empty(heights.size), np.empty(training.shape[1]), 0
    highest = np.empty(heights.shape[1] + 2, heights.dtype)
    for row in range(len(heights)):
        _highest_of_three_rows(heights, row, highest)
        for column in range(heights.shape[1]):
            peak = heights[row, column]
            if peak < max(highest[column], highest[column + 1], highest[column + 2]):
                continue
            beam = 0
            while beams[beam, row, column] < peak:
                beam += 1
            _gather(beams[beam], training[row], column, powers)
            if _level_is_below(powers, rank, float(peak) ** 2 / factor):
                rows[found], columns[found] = row, column
                floors[found] = math.sqrt(factor * _level(powers, rank))
                found += 1
    return rows[:found], columns[:found], floors[:found]


@compiled
def vertices(heights: Array, rows: Indices, columns: Indices) -> tuple[Real, Real]:
    """The top of a parabola through the logarithms of each peak and the rows next to it.

        offset = (a - b) / (2 (a + b)),    rise = exp(offset (b - a) / 4)

    a and b are the logarithms of the heights before and after, over the peak's. Returns the
    offsets (P,) in rows, and the rises (P,) that multiply the heights. A peak in the first or
    last row stays there.
    """
    offsets, rises = np.zeros(len(rows)), np.ones(len(rows))
    for peak in range(len(rows)):
        row, column = rows[peak], columns[peak]
        if 0 < row < len(heights) - 1:
            top = float(heights[row, column])
            before = math.log(max(heights[row - 1, column] / top, _LOWEST_NEIGHBOUR))
            after = math.log(max(heights[row + 1, column] / top, _LOWEST_NEIGHBOUR))
            offsets[peak] = (before - after) / min(2 * (before + after), -_LEAST_CURVATURE)
            rises[peak] = math.exp(offsets[peak] * (after - before) / 4)
    return offsets, rises


@kernel_part
def _highest_of_three_rows(heights: Array, row: int, highest: Array) -> None:
    """Fill `highest` (L + 2,) with each column's maximum around `row`, between two zeros."""
    above, below = max(row - 1, 0), min(row + 1, len(heights) - 1)
    highest[0] = highest[-1] = 0
    for column in range(heights.shape[1]):
        highest[column + 1] = max(
            heights[above, column], heights[row, column], heights[below, column]
        )


@kernel_part
def _gather(heights: Array, rows: Indices, column: int, powers: Real) -> None:
    for cell in range(len(rows)):
        powers[cell] = float(heights[rows[cell], column]) ** 2


@kernel_part
def _level(powers: Real, rank: int) -> float:
    """The highest power with fewer than `rank` below it, or the mean.

    For so few powers, counting vectorises and is faster than sorting.
    """
    if not rank:
        return float(powers.sum() / len(powers))
    level = 0.0
    for power in powers:
        if power > level and _count_below(powers, power) < rank:
            level = power
    return level


@kernel_part
def _level_is_below(powers: Real, rank: int, limit: float) -> bool:
    """Counting answers this without ranking the powers."""
    return _count_below(powers, limit) >= rank if rank else _level(powers, rank) < limit


@kernel_part
def _count_below(powers: Real, limit: float) -> int:
    count = 0
    for cell in range(len(powers)):
        count += powers[cell] < limit
    return count
