"""The matched filter of a whole burst, on a grid of velocities and ranges."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Array, Indices, Real
from afdmkit._errors import InputError
from afdmkit.maps._windows import Window, main_lobe, weights
from afdmkit.model import Link, bin_sizes
from afdmkit.model._link import band_of
from afdmkit.model._ramps import Band, doppler_ramp

MAX_PADDING = 16
_MAX_VALUES = 2**26
_CACHED_VALUES = 2**15
# Ramps within a frame are kept to this accuracy. The error in a peak's height is about its square.
_RAMP_TOLERANCE = 2e-3
# Up to this many delays, a matrix product is faster than an inverse FFT that gives them all.
_FEW_DELAYS = 64
# Up to this N, the pilot's whole filter bank is a matrix that stays in the cache.
_SHORT_FRAME = 1024


@dataclass(frozen=True)
class RangeDoppler:
    """Turns each burst of a link into a map of complex gains over velocity and range.

        z(k, l) = sum over frames m of  w_m exp(j 2 pi k T_m / N) (D(k) P(l) W s_m)^H r_m

    s_m is the pilot or, with `known_data`, the whole sent frame. w is the `doppler_window`, and
    W the `range_window` on the spectrum. z is scaled so that a lone target's peak is its gain h.
    D(k) is the Doppler shift within a frame, which tells apart velocities that a plain FFT over
    the frames would alias. `padding` is the number of grid points in a resolution cell.

    `remove_clutter` first fits a channel that stands still to the burst, and subtracts its echo.
    `bistatic` makes the axes the path's length and its rate of growth.

    >>> link = Link.paper(burst=32, sample_rate=15.36e6, carrier=50e9)
    >>> mapper = RangeDoppler(link)
    >>> (cells,) = abs(mapper(link.simulate([[1, 0, 0.6, 4]], 32)[1]))
    >>> row, column = np.unravel_index(cells.argmax(), cells.shape)
    >>> print(f"{mapper.velocities[row]:.0f} m/s at {mapper.ranges[column]:.0f} m")
    108 m/s at 39 m
    """

    link: Link
    _: KW_ONLY
    known_data: bool = False
    range_window: Window = "hann"
    doppler_window: Window = "hann"
    padding: int = 2
    remove_clutter: bool = False
    bistatic: bool = False

    def __post_init__(self) -> None:
        link = self.link
        link.waveform.require_cyclic("a range-Doppler map")
        main_lobe(self.range_window)
        main_lobe(self.doppler_window)
        if not isinstance(self.padding, int | np.integer) or not 1 <= self.padding <= MAX_PADDING:
            raise InputError(
                f"padding must be a whole number from 1 to {MAX_PADDING}, not {self.padding!r}."
            )
        if link.burst < 2:
            raise InputError(
                "a map needs a burst of frames whose phase is continuous. Set burst, to 64 say."
            )
        if not (self.known_data or link.layout.pilot.any()):
            raise InputError("these frames have no pilot. Make the map from the known data.")
        ramps = 2 * math.ceil(link.k_max) + 6
        rows = (2 * max(link.k_max, 1) * link.period * link.burst + 4) * self.padding
        values = ramps * max(rows * len(self.delays) * link.antennas, 4 * link.n, rows)
        if values > _MAX_VALUES:
            raise InputError(
                f"this map needs {values:.3g} values at once, and the limit is {_MAX_VALUES:.3g}. "
                "Lower burst, padding, k_max or l_max."
            )

    @cached_property
    def dopplers(self) -> Real:
        """Each row's k, (K,). They pass +-k_max, and span all that a slow-time FFT tells apart."""
        return self._rows / (self.padding * self.link.burst * self.link.period)

    @cached_property
    def delays(self) -> Real:
        """Each column's l, (L,): from one sample before 0 to one after l_max."""
        return self._columns / self.padding

    @property
    def velocities(self) -> Real:
        """Each row's radial velocity in m/s, (K,). A receding target's is positive."""
        return self.dopplers * self._bin_sizes[0]

    @property
    def ranges(self) -> Real:
        """Each column's range in metres, (L,)."""
        return self.delays * self._bin_sizes[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one map: (K, L), or (antennas, K, L)."""
        return (*self.link.frame_shape[:-1], len(self._rows), len(self._columns))

    def __call__(self, frames: ArrayLike, sent: ArrayLike | None = None) -> Array:
        """Demodulated frames (F, [antennas,] N) to maps (F / burst, *shape) of complex64.

        `sent` (F, N) is needed with `known_data`. A burst that holds NaN gives a map of NaN.
        """
        link, received = self.link, np.asarray(frames)
        if received.shape[1:] != link.frame_shape or len(received) % link.burst:
            raise InputError(
                f"expected whole bursts of {link.burst} frames, each of shape {link.frame_shape}; "
                f"got {received.shape}."
            )
        if self.known_data != (sent is not None):
            raise InputError("give the sent frames if, and only if, known_data is set.")
        if sent is not None and np.shape(sent) != (len(received), link.n):
            raise InputError(f"sent must be {(len(received), link.n)}, not {np.shape(sent)}.")
        bursts = received.reshape(-1, link.burst, link.antennas, link.n)
        maps = np.empty((len(bursts), *self.shape), np.complex64)
        with np.errstate(invalid="ignore", divide="ignore"):
            if sent is None:
                lags = map(self._pilot_lags, bursts)
            else:
                lags = map(self._known_lags, bursts, np.reshape(sent, (-1, link.burst, link.n)))
            for cells, by_frame in zip(maps, lags, strict=True):
                cells[:] = self._over_frames(by_frame).reshape(self.shape)
        return maps

    def _pilot_lags(self, burst: Array) -> Array:
        """`_lags` of a burst (B, A, N) with the pilot, and the window over the frames."""
        symbols, slow = burst.astype(np.complex64), self._slow_weights
        if self.remove_clutter:
            symbols -= np.tensordot(slow / slow.sum(), symbols, 1)
        if self._bank is None:
            lags = self._lags(self.link.waveform.to_time(symbols), self._pilot_filter)
        else:
            lags = symbols.reshape(-1, self.link.n) @ self._bank
            lags = lags.reshape(*burst.shape[:2], -1, len(self._columns))
        lags *= (slow / slow.sum())[:, None, None, None]
        return lags

    def _known_lags(self, burst: Array, sent: Array) -> Array:
        """`_lags` of a burst (B, A, N) with the frames sent (B, N), and the window over them."""
        waveform, slow = self.link.waveform, self._slow_weights[:, None]
        samples = waveform.to_time(burst)
        spectra = fft.fft(waveform.to_time(sent), overwrite_x=True).astype(np.complex64)
        matched = slow * spectra.conj()
        energy = (matched * spectra).real.sum(axis=0)
        if self.remove_clutter:
            samples = _without_clutter(samples, spectra, matched, energy)
        return self._lags(samples, matched * (self._fast_weights / (self._fast_weights @ energy)))

    def _lags(self, samples: Array, matched: Array) -> Array:
        """Time frames (F, A, N) through each ramp and the filter ([F,] N), to (F, A, Q, L)."""
        ramps = self._ramps[1]
        matched = np.broadcast_to(matched, (len(samples), self.link.n))
        lags = np.empty((*samples.shape[:2], len(ramps), len(self._columns)), np.complex64)
        step = max(_CACHED_VALUES // (samples.shape[1] * ramps.size), 1)
        for first in range(0, len(samples), step):
            part = slice(first, first + step)
            turned = samples[part, :, None].astype(np.complex64) * ramps
            products = fft.fft(turned, overwrite_x=True)
            products *= matched[part, None, None]
            lags[part] = self._correlate(products)
        return lags

    def _over_frames(self, lags: Array) -> Array:
        """The slow-time FFT, then each row's own mixture of ramps: (B, A, Q, L) to (A, K, L)."""
        turned = fft.ifft(lags, self.padding * self.link.burst, axis=0, norm="forward")
        cells = self._ramps[0][:, None, None] @ turned.take(self._rows, axis=0, mode="wrap")
        return np.asarray(cells[:, :, 0].swapaxes(0, 1))

    def _correlate(self, products: Array) -> Array:
        """The sum over bins of `products` conj(G(l)), at every delay: (..., N) to (..., L)."""
        if len(self._columns) > _FEW_DELAYS:
            every = correlations(products, band_of(self.link), self.padding)
            return every.take(self._columns, axis=-1, mode="wrap")
        lags: Array = products.reshape(-1, self.link.n) @ self._responses
        return lags.reshape(*products.shape[:-1], -1)

    @cached_property
    def _pilot_filter(self) -> Array:
        spectrum = fft.fft(self.link.waveform.to_time(self.link.layout.pilot))
        windowed = spectrum * self._fast_weights
        return np.asarray(windowed.conj() / np.vdot(spectrum, windowed).real, np.complex64)

    @cached_property
    def _bank(self) -> Array | None:
        """The pilot's `_lags` as one matrix (N, Q L) on demodulated frames, if that is faster."""
        if len(self._columns) > _FEW_DELAYS or self.link.n > _SHORT_FRAME:
            return None
        carriers = self.link.waveform.to_time(np.eye(self.link.n)[:, None])
        return self._lags(carriers, self._pilot_filter).reshape(self.link.n, -1)

    @cached_property
    def _rows(self) -> Indices:
        link, repeat = self.link, self.padding * self.link.burst
        last = max(math.ceil(link.k_max * link.period * repeat), repeat // 2) + self.padding
        return np.arange(-last, last + 1)

    @cached_property
    def _columns(self) -> Indices:
        return np.arange(-self.padding, (math.ceil(self.link.l_max) + 1) * self.padding + 1)

    @cached_property
    def _slow_weights(self) -> Array:
        return slow_weights(self).astype(np.float32)

    @cached_property
    def _fast_weights(self) -> Array:
        return fast_weights(self).astype(np.float32)

    @cached_property
    def _responses(self) -> Array:
        return band_of(self.link).response(self.delays).conj().T.astype(np.complex64, order="C")

    @cached_property
    def _ramps(self) -> tuple[Array, Array]:
        """Mixtures (K, Q) of a few ramps (Q, N) that give exp(j 2 pi k n / N) for every row.

        So a frame is filtered Q times, where it would be K times.
        """
        n, last = self.link.n, self.dopplers[-1]
        probes = doppler_ramp(np.linspace(-last, last, math.ceil(8 * last) + 8), n)
        _, strengths, ramps = np.linalg.svd(probes, full_matrices=False)
        ramps = ramps[strengths > _RAMP_TOLERANCE * strengths[0]]
        pieces = np.array_split(-self.dopplers, 1 + len(self.dopplers) * n // _CACHED_VALUES)
        mixtures = np.concatenate([doppler_ramp(piece, n) @ ramps.conj().T for piece in pieces])
        return mixtures.astype(np.complex64), ramps.astype(np.complex64)

    @property
    def _bin_sizes(self) -> tuple[float, float]:
        link = self.link
        if not (link.sample_rate and link.carrier):
            raise InputError("metres need the link's sample_rate and carrier. Set both.")
        return bin_sizes(link.n, link.sample_rate, link.carrier, bistatic=self.bistatic)


def range_angle(maps: ArrayLike, link: Link, angles: ArrayLike) -> Real:
    """The power of a beam towards each of `angles` (G,), in degrees, at its strongest velocity.

    Maps (..., antennas, K, L) give (..., G, L). A lone target's peak is its |h|^2.

    >>> link = Link.paper(burst=8, antennas=4)
    >>> maps = RangeDoppler(link)(link.simulate([[1, 0, 0.2, 4, 30]], 8)[1])
    >>> int(range_angle(maps[0], link, [-30, 0, 30]).max(axis=1).argmax())
    2
    """
    cells = np.asarray(maps)
    if link.antennas < 2 or cells.shape[-3:-2] != (link.antennas,):
        raise InputError(
            f"angles need maps (..., antennas, K, L) from several antennas. The link has "
            f"{link.antennas}, and the maps are {cells.shape}."
        )
    beams = link.steering(np.ravel(angles)).conj() / link.antennas
    heights = [abs(np.tensordot(beam, cells, (0, -3))).max(axis=-2) for beam in beams]
    return np.asarray(np.stack(heights, axis=-2) ** 2)


def slow_weights(mapper: RangeDoppler) -> Real:
    """The window over a burst's frames, (B,)."""
    burst = mapper.link.burst
    return weights(mapper.doppler_window, (np.arange(burst) + 0.5) / burst - 0.5)


def fast_weights(mapper: RangeDoppler) -> Real:
    """The window over a frame's FFT bins, (N,). It falls towards the edges of the band."""
    band = band_of(mapper.link)
    return weights(mapper.range_window, (np.arange(band.n) - band.centre) / band.n)


def correlations(products: Array, band: Band, per_sample: int) -> Array:
    """The sum over bins of `products` conj(G(i / per_sample)): (..., N) to (..., per_sample N)."""
    padded = np.zeros((*products.shape[:-1], per_sample * band.n), products.dtype)
    for frequencies, shares in zip(band.frequencies.astype(int), band.shares, strict=True):
        padded[..., frequencies] += shares * products
    return np.asarray(fft.ifft(padded, norm="forward", overwrite_x=True))


def _without_clutter(samples: Array, spectra: Array, matched: Array, energy: Array) -> Array:
    """Subtract H S_m in each FFT bin, with H = sum of w_m conj(S_m) R_m / sum of w_m |S_m|^2.

    For a frame that is always the same, that is the frames' weighted mean.
    """
    received = fft.fft(samples, overwrite_x=True)
    static = (matched[:, None] * received).sum(axis=0) / np.where(energy > 0, energy, 1)
    received -= static * spectra[:, None]
    return np.asarray(fft.ifft(received, overwrite_x=True))
