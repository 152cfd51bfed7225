"""How high a target's own response stands elsewhere in a map."""

import math

import numpy as np
from scipy import fft, ndimage

from afdmkit._arrays import Array, Real
from afdmkit.maps._map import RangeDoppler
from afdmkit.maps._windows import fast_weights, slow_weights
from afdmkit.model._link import band_of
from afdmkit.model._ramps import doppler_ramp

# Table points in a resolution cell, which is enough to catch the top of every sidelobe.
_PER_CELL = 8
# A peak's place is not exact, so a null must not be relied on. Each point of the table holds the
# highest value within this many points of it.
_DOUBT = 2


class Sidelobes:
    """The response to a lone target, as a share of its peak, at offsets in k and l.

    It is the window's spectrum over the burst times one frame's ambiguity function. Known data
    enter with their mean; what they add at random is like noise, and CFAR measures it.
    """

    def __init__(self, mapper: RangeDoppler) -> None:
        link = mapper.link
        self._cells_per_bin = link.burst * link.period
        over_burst = abs(fft.fft(slow_weights(link, mapper.doppler_window), _PER_CELL * link.burst))
        self._slow = ndimage.maximum_filter(over_burst / over_burst[0], 2 * _DOUBT + 1, mode="wrap")
        self._reach = [
            math.ceil(_PER_CELL * np.ptp(axis)) + 2 * _DOUBT
            for axis in (mapper.dopplers, mapper.delays)
        ]
        within = _ambiguity(mapper, *(np.arange(-reach, reach + 1) for reach in self._reach))
        # A cell of the map is far narrower in k than one of this table.
        self._fast = ndimage.maximum_filter(within, (3, 2 * _DOUBT + 1), mode="nearest")

    def __call__(self, doppler: Real, delay: Real) -> Real:
        """The response at offsets (P,) from the target, in bins."""
        fast = self._fast[_steps(doppler) + self._reach[0], _steps(delay) + self._reach[1]]
        slow = self._slow.take(_steps(doppler * self._cells_per_bin), mode="wrap")
        return np.asarray(slow * fast)


def _ambiguity(mapper: RangeDoppler, doppler_steps: Array, delay_steps: Array) -> Real:
    """One frame's response to a target at the origin, over the steps of the table."""
    link, band = mapper.link, band_of(mapper.link)
    window = fast_weights(link, mapper.range_window)
    pilot = link.waveform.to_time(link.layout.pilot)
    matched = fft.fft(pilot).conj() * window
    data = link.layout.data_count * mapper.known_data * window
    heights = np.empty((len(doppler_steps), len(delay_steps)))
    for row, step in zip(heights, doppler_steps, strict=True):
        ramp = doppler_ramp(-step / _PER_CELL, link.n)
        products = fft.fft(pilot * ramp) * matched + ramp.mean() * data
        row[:] = abs(band.correlate(products, _PER_CELL).take(delay_steps, mode="wrap"))
    return np.asarray(heights / heights.max())


def _steps(cells: Real) -> Array:
    return np.asarray(np.rint(cells * _PER_CELL).astype(int))
