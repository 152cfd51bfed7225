"""Windows, as sums of cosines."""

from typing import Literal

import numpy as np

from afdmkit._arrays import Real
from afdmkit._errors import unknown
from afdmkit.model import Link
from afdmkit.model._link import band_of

Window = Literal["none", "hann", "hamming", "blackman"]

_COSINES = {
    "none": (1.0,),
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
}


def main_lobe(window: str) -> int:
    """The cells from a peak to its first null.

    Noise in cells a multiple of this apart is nearly independent: its correlation is at most 1/6.
    """
    return len(_cosines(window))


def slow_weights(link: Link, window: str) -> Real:
    """The window over a burst's frames, (B,)."""
    return _weights(window, (np.arange(link.burst) + 0.5) / link.burst - 0.5)


def fast_weights(link: Link, window: str) -> Real:
    """The window over a frame's FFT bins, (N,). It falls towards the edges of the band."""
    return _weights(window, (np.arange(link.n) - band_of(link).centre) / link.n)


def _weights(window: str, places: Real) -> Real:
    """The sum over i of a_i cos(2 pi i t), at `places` t from -1/2 to 1/2."""
    cosines = _cosines(window)
    return np.asarray(np.cos(2 * np.pi * np.outer(places, range(len(cosines)))) @ cosines)


def _cosines(window: str) -> tuple[float, ...]:
    if window not in _COSINES:
        raise unknown("window", window, _COSINES)
    return _COSINES[window]
