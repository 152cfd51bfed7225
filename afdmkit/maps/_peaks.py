"""Peaks on a grid, and their places between its points."""

import numpy as np

from afdmkit._arrays import Array, Indices, Real

# A neighbour under this share of a peak lies in a null, and says nothing of the peak's shape.
_LOWEST_NEIGHBOUR = 0.1
# A level top has no vertex. This much curvature leaves it on its grid point.
_LEAST_CURVATURE = 1e-12


def local_maxima(heights: Array) -> Indices:
    """The flat places of the cells of (K, L) that none of their eight neighbours tops."""
    framed = np.zeros((heights.shape[0] + 2, heights.shape[1] + 2), heights.dtype)
    framed[1:-1, 1:-1] = heights
    of_three = np.maximum(np.maximum(framed[:-2], framed[2:]), framed[1:-1])
    of_nine = np.maximum(np.maximum(of_three[:, :-2], of_three[:, 2:]), of_three[:, 1:-1])
    return np.flatnonzero(heights == of_nine)


def around(places: Indices, length: int) -> Indices:
    """Each of the `places` (P,) between its two neighbours on an axis of this `length`, (3, P).

    At an end the one neighbour stands on both sides, which leaves a peak there on its point.
    """
    last = length - 1
    return np.array([abs(places - 1), places, last - abs(last - places - 1)])


def vertex(heights: Array) -> tuple[Real, Real]:
    """The top of a parabola through the logarithms of three heights, (3, P).

        offset = (a - b) / (2 (a + b)),    rise = exp(offset (b - a) / 4)

    a and b are the logarithms of the heights before and after, over the middle one. The offset
    is in grid steps, and the rise multiplies the middle height.
    """
    before, _, after = np.log(np.maximum(heights / heights[1].astype(float), _LOWEST_NEIGHBOUR))
    offsets = (before - after) / np.minimum(2 * (before + after), -_LEAST_CURVATURE)
    return offsets, np.exp(offsets * (after - before) / 4)
