"""How high a target's own response stands elsewhere in a map."""

import math

import numpy as np
from scipy import fft, ndimage

from afdmkit._arrays import Array, Indices, Mask, Real
from afdmkit._compiled import compiled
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
        spans = np.ptp(mapper.dopplers), np.ptp(mapper.delays)
        reaches = [math.ceil(_PER_CELL * span) + 2 * _DOUBT for span in spans]
        within = _ambiguity(mapper, *(np.arange(-reach, reach + 1) for reach in reaches))
        # A cell of the map is far narrower in k than one of this table.
        self._fast = ndimage.maximum_filter(within, (3, 2 * _DOUBT + 1), mode="nearest")

    def own_peaks(
        self, points: Real, spills: Real, margins: Real, most: int, listed: Mask
    ) -> Indices:
        """The first `most` of the `listed` (P,) peaks that are no sidelobes of higher ones.

        The peaks come highest first, at `points` (P, 2) in k and l, and stand `margins` (P,) above
        their thresholds. Each that holds lowers the later margins by its own response there, with
        `spills` (P,) as its height.
        """
        steps = np.ascontiguousarray(points * _PER_CELL)
        tables = self._fast, self._slow, self._cells_per_bin
        return _own_peaks(steps, spills, margins.copy(), listed, most, *tables)


@compiled
def _own_peaks(
    steps: Real,
    spills: Real,
    margins: Real,
    listed: Mask,
    most: int,
    fast: Real,
    slow: Real,
    cells_per_bin: float,
) -> Indices:
    """`Sidelobes.own_peaks`, with points in table steps. The middle of `fast` is the origin."""
    own, found = np.empty(most, np.int64), 0
    middle_row, middle_column = fast.shape[0] // 2, fast.shape[1] // 2
    for peak in range(len(steps)):
        if found == most:
            break
        if margins[peak] <= 0:
            continue
        if listed[peak]:
            own[found] = peak
            found += 1
        for later in range(peak + 1, len(steps)):
            doppler, delay = steps[later, 0] - steps[peak, 0], steps[later, 1] - steps[peak, 1]
            within_frame = fast[middle_row + round(doppler), middle_column + round(delay)]
            over_burst = slow[round(doppler * cells_per_bin) % len(slow)]
            margins[later] -= spills[peak] * within_frame * over_burst
    return own[:found]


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
