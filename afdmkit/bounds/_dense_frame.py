"""A frame of data only, for any delays.

H and its derivatives G take a spectrum to a time frame, so each is the inverse DFT matrix times
a low-rank matrix, entry by entry.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.linalg import blas, cholesky, lapack

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.bounds._derivatives import PathDerivatives
from afdmkit.model._ramps import Band

_BLOCK_VALUES = 36 * 1024


class DenseFrame:
    """A `FullFrame`: `channel` is H, `whitener` T, `whitened` T H, and `equaliser` conj(Z0)."""

    def __init__(self, targets: Real, band: Band, noise_variance: float) -> None:
        n = band.n
        self.paths = PathDerivatives(targets, band)
        ramps = self.paths.delay.T @ (self.paths.gains[:, None] * self.paths.doppler)
        self.channel = (ramps * _inverse_dft(n)).T
        covariance = blas.zherk(1, self.channel, lower=1)
        covariance[np.diag_indices(n)] += noise_variance
        factor = cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        self.whitener = lapack.ztrtri(factor, lower=1, overwrite_c=1)[0]
        self.whitened = blas.ztrmm(1, self.whitener, self.channel, lower=1)
        self.equaliser = self._unwhiten(self.whitened)

    def inputs(self, frames: Complex) -> Complex:
        spectra: Complex = fft.fft(frames, axis=0, norm="ortho")
        return spectra

    def equalise(self, inputs: Complex) -> tuple[Complex, Complex]:
        taps = self.equaliser.T @ inputs
        return taps, inputs - (self.channel.T @ taps.conj()).conj()

    def echoes(self, inputs: Complex) -> Complex:
        return _as_columns(self.paths.echoes(inputs.T))

    def adjoints(self, frames: Complex) -> Complex:
        paths = self.paths
        undone = frames.T[:, None] * paths.doppler.conj()
        spectra = np.empty((*undone.shape[:2], 3, undone.shape[-1]), complex)
        sloped = fft.fft(undone * paths.doppler_rate.conj(), norm="ortho", overwrite_x=True)
        np.multiply(sloped, paths.delay.conj(), out=spectra[:, :, 1])
        undone = fft.fft(undone, norm="ortho", overwrite_x=True)
        np.multiply(undone, paths.delay.conj(), out=spectra[:, :, 0])
        np.multiply(undone, paths.delay_slope.conj(), out=spectra[:, :, 2])
        return _as_columns(spectra)

    def whiten(self, frames: Complex) -> Complex:
        rows = np.ascontiguousarray(_as_matrix(frames)).T
        whitened = blas.ztrmm(1, self.whitener, rows, side=1, lower=1, trans_a=1, overwrite_b=1)
        return np.reshape(whitened.T, frames.shape)

    def receive(self, inputs: Complex) -> Complex:
        return np.reshape(self.whitened @ _as_matrix(inputs), inputs.shape)

    def _unwhiten(self, matrix: Complex) -> Complex:
        """The transpose of T^H `matrix`, so that its columns are rows."""
        product: Complex = blas.ztrmm(1, self.whitener, matrix, lower=1, trans_a=2).T
        return product

    def traces(self) -> tuple[Complex, Complex]:
        """See `FullFrame`.

        Each trace sums, over i and j, one matrix's entry (i, j) times another's (j, i). Two of
        a target's three derivatives share a ramp, so 2P transforms serve for all 3P.
        """
        n, count = len(self.whitener), len(self.paths.gains)
        time, frequency = (ramps.reshape(-1, n) for ramps in self.paths.factors())
        by_time, by_frequency = (
            (2 * np.arange(count)[:, None] + shared).ravel() for shared in ([0, 1, 0], [0, 0, 1])
        )
        # With the transforms' scale in the ramps, G^H r = fft(r * undo_time) * undo_frequency.
        undo_time = np.delete(time, np.s_[2::3], axis=0).conj()[:, None] / np.sqrt(n)
        undo_frequency = frequency.conj()[:, None]
        undo_channel = undo_frequency[::3] * self.paths.gains.conj()[:, None, None]
        # Rows a power of two apart would evict each other from the cache when read by column.
        stored = np.empty((2 * count, n, n + 4), complex)[..., :n]
        explained = np.empty((n, n), complex)
        symmetric, hermitian = np.zeros((2, 3 * count, 3 * count), complex)

        # Z0 G gives the symmetric trace, and M0 = Z0 H on the way.
        # Going backwards, each block of rows finds the columns that it pairs with already there.
        for rows in reversed(_blocks(n, count)):
            stored[:, rows] = block = fft.fft(self.equaliser[rows] * undo_time, overwrite_x=True)
            np.sum(block[::2] * undo_channel, axis=0, out=explained[rows])
            left = block[by_time, :, rows.start :]
            left *= undo_frequency[..., rows.start :]
            # The terms left of the diagonal are the transposes of those right of it.
            left[..., : left.shape[1]] *= 0.5
            right = stored[:, rows.start :, rows]
            symmetric += _pair(left, right, by_time, undo_frequency[..., rows])

        # The Hermitian trace pairs G_m^H W0 with G_n M0.
        delays = np.delete(frequency, np.s_[1::3], axis=0)[:, None] * np.sqrt(n)
        for rows in _blocks(n, count):
            stored[:, rows] = fft.ifft(explained[rows] * delays, overwrite_x=True)
        precision = self._unwhiten(self.whitener)
        for rows in _blocks(n, count):
            left = fft.fft(precision[rows] * undo_time, overwrite_x=True)[by_time]
            left *= undo_frequency
            hermitian += _pair(left, stored[:, :, rows], by_frequency, time[:, None, rows])
        return hermitian, (symmetric + symmetric.T).conj()


def _as_matrix(columns: Complex) -> Complex:
    return columns.reshape(len(columns), -1)


def _as_columns(rows: Complex) -> Complex:
    """(r, P, 3, N) as (N, r, 3P), with no copy."""
    frames, count, _, n = rows.shape
    return rows.reshape(frames, 3 * count, n).transpose(2, 0, 1)


@lru_cache(maxsize=1)
def _inverse_dft(n: int) -> Complex:
    steps = np.arange(n)
    matrix: Complex = np.exp(2j * np.pi / n * steps)[np.outer(steps, steps) % n] / np.sqrt(n)
    return matrix


def _blocks(n: int, count: int) -> list[slice]:
    rows = max(_BLOCK_VALUES // (3 * count * n), 4)
    return [slice(first, first + rows) for first in range(0, n, rows)]


def _pair(left: Complex, right: Complex, picks: Indices, ramps: Complex) -> Complex:
    """The sum over i and j of left[m, i, j] right[picks[n], j, i] ramps[n, 0, i]."""
    by_row = left.swapaxes(0, 1) @ np.ascontiguousarray(right.mT).transpose(1, 2, 0)
    total: Complex = (by_row[:, :, picks] * ramps.T).sum(axis=0)
    return total
