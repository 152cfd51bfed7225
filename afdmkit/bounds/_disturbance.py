"""What noise and the echoes of unknown data do to the output of a filter.

Both are in the covariance of the observation r,

    C = H R H^H + s I        equation (8) of the paper

with H the true channel, R the covariance of the data and s the noise variance. C is never formed.
The deviation of Re(g^H r) from its mean is a weighted sum of Q independent real sources of unit
variance: the parts of each data symbol, and then those of each noise sample. The weights are the
filter's *row*, and the inner product of two rows is the covariance of their outputs,

    row(g) . row(g') = Re(g^H C g') / 2,

plus the pseudo-covariance's term if the symbols are real. A sandwich such as J^-1 K J^-1 that is
built from rows stays positive, and loses half as many digits as one that is built from K.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdmkit._arrays import Complex, Real
from afdmkit.model import Link
from afdmkit.model._aperture import sines_of
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._link import aperture_of, band_of
from afdmkit.model._ramps import doppler_ramp
from afdmkit.model._targets import gains


class Disturbance:
    """The noise, and the data's echoes from the targets `truth` (S, P, C) of each scene.

    With no targets, P = 0, there is only noise. `data_width` is the number of the data's sources.
    """

    def __init__(self, truth: Real, link: Link, noise_variance: float) -> None:
        self._truth, self._link, self._noise_variance = truth, link, noise_variance
        self._real = link.layout.constellation.real
        symbols = link.burst * link.layout.data_count if truth.shape[1] else 0
        self.data_width = symbols if self._real else 2 * symbols

    def rows(self, filters: Complex) -> Real:
        """The rows (S, M, Q) of filters g (S, M, B A N)."""
        rows = self._blank(filters.shape)
        self._fill(rows, self._leaks(filters), filters, 1)
        return rows

    def turned_rows(self, filters: Complex) -> Real:
        """The rows (S, 2, M, Q) of g and of j g, which give Re(g^H r) and Im(g^H r)."""
        scenes, count, samples = filters.shape
        rows, leaks = self._blank((scenes, 2, count, samples)), self._leaks(filters)
        self._fill(rows[:, 0], leaks, filters, 1)
        self._fill(rows[:, 1], leaks, filters, 1j)
        return rows

    def _blank(self, shape: tuple[int, ...]) -> Real:
        return np.empty((*shape[:-1], self.data_width + 2 * shape[-1]))

    def _leaks(self, filters: Complex) -> Complex:
        """H^H g on the subcarriers that carry data, frame by frame: (S, M, B D)."""
        if not self.data_width:
            return filters[..., :0]
        link = self._link
        symbols = link.waveform.from_time(self._sent_back(filters))
        leaks = symbols.compress(link.layout.data, axis=-1)
        return leaks.reshape(*filters.shape[:2], link.burst * link.layout.data_count)

    def _sent_back(self, filters: Complex) -> Complex:
        """H^H g in time, with the burst's frames on an axis of their own if there are several."""
        link, aperture, truth = self._link, aperture_of(self._link), self._truth
        if aperture.size == 1 and not (truth[..., 3] % 1).any():
            return _shifted_back(filters, truth)
        beams = filters.reshape(*filters.shape[:2], link.burst, link.antennas, link.n)
        if link.antennas > 1:
            beams = aperture.steering(sines_of(truth)).conj()[:, None, None] @ beams
        channel = CyclicChannel(aperture.by_frame(truth[:, None])[:, None], band_of(link))
        return channel.adjoint_of_beams(beams)

    def _fill(self, rows: Real, leaks: Complex, filters: Complex, turn: complex) -> None:
        """Write the rows of `turn` g. Each part of a complex source has half of its variance."""
        of_data, of_noise = rows[..., : self.data_width], rows[..., self.data_width :]
        if self._real:
            of_data[...] = (turn * leaks).real
        else:
            np.multiply(leaks, turn * np.sqrt(0.5), out=of_data.view(complex))
        np.multiply(filters, turn * np.sqrt(self._noise_variance / 2), out=of_noise.view(complex))


def _shifted_back(filters: Complex, truth: Real) -> Complex:
    """H^H g (S, M, N) for whole delays, which need no transform.

    (H^H g)[n] = sum over paths of conj(h exp(-j 2 pi k m / N)) g[m],    m = (n + l) mod N.
    """
    (scenes, count, _), n = truth.shape, filters.shape[-1]
    ramps = (gains(truth)[..., None] * doppler_ramp(truth[..., 2], n)).conj()
    scene, delays = np.arange(scenes), truth[..., 3].astype(int) % n
    advanced_filters, advanced_ramps = _advances(filters), _advances(ramps)

    def term(path: int) -> Complex:
        shifted = advanced_filters[scene, :, delays[:, path]]
        shifted *= advanced_ramps[scene, path, delays[:, path]][:, None]
        return shifted

    total = term(0)
    for path in range(1, count):
        total += term(path)
    return total


def _advances(frames: Complex) -> Complex:
    """A view (..., N + 1, N) of frames (..., N), whose entry [l, n] is sample (n + l) mod N."""
    return sliding_window_view(np.concatenate([frames, frames], axis=-1), frames.shape[-1], axis=-1)
