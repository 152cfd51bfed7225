"""The error variances of all N symbols of a long frame, interpolated from those of a few.

A symbol's error variance is the mean of 1 / (|channel|^2 + noise) over the times and frequencies
that it occupies, so it changes smoothly from one symbol to the next. It is measured at a few, and
then halfway between them wherever a spline through those was wrong. A waveform without that
smoothness ends with every symbol measured.
"""

from collections.abc import Callable

import numpy as np
import scipy

from afdmkit._arrays import Indices, Real
from afdmkit.model import Otfs, Waveform

Measure = Callable[[Indices], Real]

# The first measurements: about as many on OTFS's grid, 6 x 6, as on another waveform's line.
_FIRST_ON_A_LINE = 32
_FIRST_ON_A_GRID_AXIS = 6
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def across_symbols(measure: Measure, waveform: Waveform, tolerance: float) -> Real:
    """The values (N,) that `measure` would give for the symbol numbers 0 to N - 1.

    `tolerance` is the relative error of a spline that calls for more measurements.
    """
    if not isinstance(waveform, Otfs):
        return _interpolate(measure, waveform.n, _FIRST_ON_A_LINE, tolerance)
    width = waveform.delay_bins

    def row(doppler: int) -> Real:
        return _interpolate(
            lambda at: measure(doppler * width + at), width, _FIRST_ON_A_GRID_AXIS, tolerance
        )

    def rows(dopplers: Indices) -> Real:
        return np.array([row(doppler) for doppler in dopplers])

    return _interpolate(rows, waveform.n // width, _FIRST_ON_A_GRID_AXIS, tolerance).ravel()


def _interpolate(measure: Measure, count: int, first: int, tolerance: float) -> Real:
    """The values (count, ...) at 0 to count - 1, starting from `first` measurements."""
    if count <= 2 * first:
        return measure(np.arange(count))
    # Uneven steps cannot keep time with a periodic channel, which would then look flat.
    uneven = (np.arange(1, first - 1) * _GOLDEN_RATIO % 1 * count).astype(int)
    known = np.unique([0, *uneven, count - 1])
    logs = np.log(measure(known))
    doubted = np.ones(len(known) - 1, bool)
    while (gaps := np.flatnonzero(doubted & (np.diff(known) > 1))).size:
        middles = (known[gaps] + known[gaps + 1]) // 2
        found = np.log(measure(middles))
        misses = (
            abs(scipy.interpolate.CubicSpline(known, logs)(middles) - found)
            .reshape(len(gaps), -1)
            .max(axis=1)
        )
        wrong = np.zeros(len(doubted), bool)
        wrong[gaps] = misses > tolerance
        # A gap beside a wrong one may have been right by luck.
        doubted = wrong | np.append(wrong[1:], False) | np.append(False, wrong[:-1])
        # Each measured gap becomes two, which inherit its doubt.
        doubted = np.insert(doubted, gaps, doubted[gaps])
        known, logs = np.insert(known, gaps + 1, middles), np.insert(logs, gaps + 1, found, axis=0)
    values: Real = np.exp(scipy.interpolate.CubicSpline(known, logs)(np.arange(count)))
    return values
