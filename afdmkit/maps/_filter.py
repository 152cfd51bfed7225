"""How a map is computed: a few filters on each frame, and an FFT over the frames.

Every row of a map has its own Doppler shift within a frame, but all those shifts are mixtures of
a few smooth ramps. So a frame is correlated under each of Q ramps, at each of L delays, which
gives its lags. After the FFT over the frames, each of the K rows takes its own mixture.
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Indices, Real
from afdmkit.maps._filter_kernels import correlate_in_time, mix_ramps
from afdmkit.model import Link
from afdmkit.model._echoes import blocks
from afdmkit.model._link import band_of
from afdmkit.model._ramps import doppler_ramp

# Ramps within a frame are kept to this accuracy. The error in a peak's height is about its square.
_RAMP_TOLERANCE = 2e-3
# The ramps are fitted to this many Doppler shifts for each bin of k_max, and as many more.
_PROBES = 8
# Up to this many delays, summing each in time is faster than an inverse FFT that gives them all.
_FEW_DELAYS = 64
# Up to this N, the pilot's whole filter bank is a matrix that stays in the cache.
_SHORT_FRAME = 1024


class BurstFilter:
    """The matched filter at `rows` (K,) and `columns` (L,), which count cells / `padding`.

    The windows are `slow` (B,) over the frames and `fast` (N,) over a frame's FFT bins.
    """

    def __init__(
        self,
        link: Link,
        rows: Indices,
        columns: Indices,
        padding: int,
        slow: Real,
        fast: Real,
        *,
        remove_clutter: bool,
    ) -> None:
        self._link, self._rows, self._columns, self._padding = link, rows, columns, padding
        self._dopplers = rows / (padding * link.burst * link.period)
        self._slow_weights = (slow / slow.sum()).astype(np.float32)
        self._fast_weights = fast.astype(np.float32)
        self._remove_clutter = remove_clutter

    def __call__(self, burst: Array, sent: Array | None) -> Array:
        """A burst (B, A, N) and the frames sent (B, N), or None for the pilot, to (A, K, L)."""
        lags = self._pilot_lags(burst) if sent is None else self._known_lags(burst, sent)
        spectra = fft.ifft(lags, self._padding * self._link.burst, axis=0, norm="forward")
        return mix_ramps(spectra, self._rows, self._mixtures)

    def _pilot_lags(self, burst: Array) -> Array:
        """`_lags` of a burst (B, A, N) with the pilot, and the window over the frames."""
        symbols = burst.astype(np.complex64)
        if self._remove_clutter:
            symbols -= np.tensordot(self._slow_weights, symbols, 1)
        if self._bank is None:
            lags = self._lags(self._link.waveform.to_time(symbols), self._pilot_filter)
        else:
            lags = symbols.reshape(-1, self._link.n) @ self._bank
            lags = lags.reshape(*burst.shape[:2], -1, len(self._columns))
        lags *= self._slow_weights[:, None, None, None]
        return lags

    def _known_lags(self, burst: Array, sent: Array) -> Array:
        """`_lags` of a burst (B, A, N) with the frames sent (B, N), and the window over them."""
        waveform = self._link.waveform
        samples = waveform.to_time(burst)
        spectra = fft.fft(waveform.to_time(sent).astype(np.complex64), overwrite_x=True)
        matched = spectra.conj()
        matched *= self._slow_weights[:, None]
        energy = (matched * spectra).sum(axis=0).real
        if self._remove_clutter:
            samples = _without_clutter(samples, spectra, matched, energy)
        matched *= self._fast_weights / (self._fast_weights @ energy)
        return self._lags(samples, matched)

    def _lags(self, samples: Array, matched: Array) -> Array:
        """Time frames (F, A, N) through each ramp and the filter M ([F,] N), to (F, A, Q, L).

        lag(q, l) = sum over FFT bins of  FFT(ramp_q r) M conj(G(l))
        """
        n, ramps = self._link.n, self._ramps
        samples = samples.astype(np.complex64, order="C")
        matched = np.broadcast_to(matched, (len(samples), n))
        if len(self._columns) <= _FEW_DELAYS:
            taps = fft.fft(matched[:, None] * self._fractional_delays, overwrite_x=True)
            return correlate_in_time(samples, np.ascontiguousarray(taps), self._columns, ramps)
        lags = np.empty((*samples.shape[:2], len(ramps), len(self._columns)), np.complex64)
        for part in blocks(len(samples), samples.shape[1] * ramps.size):
            products = fft.fft(samples[part, :, None] * ramps, overwrite_x=True)
            products *= n * matched[part, None, None]
            every_delay = band_of(self._link).correlate(products, self._padding)
            lags[part] = every_delay.take(self._columns, axis=-1, mode="wrap")
        return lags

    @cached_property
    def _pilot_filter(self) -> Array:
        """M = W conj(S) / (S^H W S), (N,), for the pilot's spectrum S."""
        spectrum = fft.fft(self._link.waveform.to_time(self._link.layout.pilot))
        windowed = spectrum * self._fast_weights
        return np.asarray(windowed.conj() / np.vdot(spectrum, windowed).real, np.complex64)

    @cached_property
    def _bank(self) -> Array | None:
        """The pilot's `_lags` as one matrix (N, Q L) on demodulated frames, if that is faster."""
        if len(self._columns) > _FEW_DELAYS or self._link.n > _SHORT_FRAME:
            return None
        carriers = self._link.waveform.to_time(np.eye(self._link.n)[:, None])
        return self._lags(carriers, self._pilot_filter).reshape(self._link.n, -1)

    @cached_property
    def _fractional_delays(self) -> Array:
        """conj(G(l)) at the grid's delays from 0 to under one sample, (padding, N)."""
        delays = np.arange(self._padding) / self._padding
        return band_of(self._link).response(delays).conj().astype(np.complex64)

    @cached_property
    def _ramps(self) -> Array:
        """Real, orthonormal ramps (Q, N) that span exp(j 2 pi k n / N) for every row's k."""
        n, last = self._link.n, self._dopplers[-1]
        probes = np.linspace(-last, last, math.ceil(_PROBES * last) + _PROBES)
        angles = 2 * np.pi * np.outer(probes, np.arange(n) - (n - 1) / 2) / n
        waves = np.concatenate([np.cos(angles), np.sin(angles)])
        _, strengths, ramps = np.linalg.svd(waves, full_matrices=False)
        return np.ascontiguousarray(ramps[strengths > _RAMP_TOLERANCE * strengths[0]], np.float32)

    @cached_property
    def _mixtures(self) -> Array:
        """How much of each ramp makes up each row's exp(j 2 pi k n / N), (K, Q)."""
        n, dopplers = self._link.n, self._dopplers
        mixtures = np.empty((len(dopplers), len(self._ramps)), np.complex64)
        for part in blocks(len(dopplers), n):
            mixtures[part] = doppler_ramp(-dopplers[part], n) @ self._ramps.T
        return mixtures


def _without_clutter(samples: Array, spectra: Array, matched: Array, energy: Array) -> Array:
    """Subtract H S_m in each FFT bin, with H = sum of w_m conj(S_m) R_m / sum of w_m |S_m|^2.

    For a frame that is always the same, that is the frames' weighted mean.
    """
    received = fft.fft(samples, overwrite_x=True)
    static = (matched[:, None] * received).sum(axis=0) / np.where(energy > 0, energy, 1)
    received -= static * spectra[:, None]
    return np.asarray(fft.ifft(received, overwrite_x=True))
