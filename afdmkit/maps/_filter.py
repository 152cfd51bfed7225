"""How a map is computed: a few filters on each frame, and an FFT over the frames."""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Indices, Real
from afdmkit.model import Link
from afdmkit.model._link import band_of
from afdmkit.model._ramps import Band, doppler_ramp

_CACHED_VALUES = 2**15
# Ramps within a frame are kept to this accuracy. The error in a peak's height is about its square.
_RAMP_TOLERANCE = 2e-3
# Up to this many delays, a matrix product is faster than an inverse FFT that gives them all.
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
        self._slow_weights, self._fast_weights = slow.astype(np.float32), fast.astype(np.float32)
        self._remove_clutter = remove_clutter

    def __call__(self, burst: Array, sent: Array | None) -> Array:
        """A burst (B, A, N) and the frames sent (B, N), or None for the pilot, to (A, K, L)."""
        lags = self._pilot_lags(burst) if sent is None else self._known_lags(burst, sent)
        return self._over_frames(lags)

    def _pilot_lags(self, burst: Array) -> Array:
        """`_lags` of a burst (B, A, N) with the pilot, and the window over the frames."""
        symbols, slow = burst.astype(np.complex64), self._slow_weights
        if self._remove_clutter:
            symbols -= np.tensordot(slow / slow.sum(), symbols, 1)
        if self._bank is None:
            lags = self._lags(self._link.waveform.to_time(symbols), self._pilot_filter)
        else:
            lags = symbols.reshape(-1, self._link.n) @ self._bank
            lags = lags.reshape(*burst.shape[:2], -1, len(self._columns))
        lags *= (slow / slow.sum())[:, None, None, None]
        return lags

    def _known_lags(self, burst: Array, sent: Array) -> Array:
        """`_lags` of a burst (B, A, N) with the frames sent (B, N), and the window over them."""
        waveform, slow = self._link.waveform, self._slow_weights[:, None]
        samples = waveform.to_time(burst)
        spectra = fft.fft(waveform.to_time(sent), overwrite_x=True).astype(np.complex64)
        matched = slow * spectra.conj()
        energy = (matched * spectra).real.sum(axis=0)
        if self._remove_clutter:
            samples = _without_clutter(samples, spectra, matched, energy)
        return self._lags(samples, matched * (self._fast_weights / (self._fast_weights @ energy)))

    def _lags(self, samples: Array, matched: Array) -> Array:
        """Time frames (F, A, N) through each ramp and the filter ([F,] N), to (F, A, Q, L)."""
        ramps = self._ramps[1]
        matched = np.broadcast_to(matched, (len(samples), self._link.n))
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
        turned = fft.ifft(lags, self._padding * self._link.burst, axis=0, norm="forward")
        cells = self._ramps[0][:, None, None] @ turned.take(self._rows, axis=0, mode="wrap")
        return np.asarray(cells[:, :, 0].swapaxes(0, 1))

    def _correlate(self, products: Array) -> Array:
        """The sum over bins of `products` conj(G(l)), at every delay: (..., N) to (..., L)."""
        if len(self._columns) > _FEW_DELAYS:
            every = correlations(products, band_of(self._link), self._padding)
            return every.take(self._columns, axis=-1, mode="wrap")
        lags: Array = products.reshape(-1, self._link.n) @ self._responses
        return lags.reshape(*products.shape[:-1], -1)

    @cached_property
    def _pilot_filter(self) -> Array:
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
    def _responses(self) -> Array:
        return (
            band_of(self._link)
            .response(self._columns / self._padding)
            .conj()
            .T.astype(np.complex64, order="C")
        )

    @cached_property
    def _ramps(self) -> tuple[Array, Array]:
        """Mixtures (K, Q) of a few ramps (Q, N) that give exp(j 2 pi k n / N) for every row.

        So a frame is filtered Q times, where it would be K times.
        """
        n, last = self._link.n, self._dopplers[-1]
        probes = doppler_ramp(np.linspace(-last, last, math.ceil(8 * last) + 8), n)
        _, strengths, ramps = np.linalg.svd(probes, full_matrices=False)
        ramps = ramps[strengths > _RAMP_TOLERANCE * strengths[0]]
        pieces = np.array_split(-self._dopplers, 1 + len(self._dopplers) * n // _CACHED_VALUES)
        mixtures = np.concatenate([doppler_ramp(piece, n) @ ramps.conj().T for piece in pieces])
        return mixtures.astype(np.complex64), ramps.astype(np.complex64)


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
