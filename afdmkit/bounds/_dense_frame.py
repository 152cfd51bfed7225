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

# A block of rows, for all derivatives, holds about this many values and stays in the cache.
_BLOCK_VALUES = 36 * 1024
# A target's three distinct derivatives share two ramps in time, and two in frequency.
_TIME_RAMP, _FREQUENCY_RAMP = [0, 1, 0], [0, 0, 1]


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
        """Undo the time ramp, transform, and undo the frequency ramp."""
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
        """See `FullFrame`. Each sums one matrix's entry (i, j) times another's (j, i)."""
        n, count = len(self.whitener), len(self.paths.gains)
        # Rows a power of two apart would evict each other from the cache when read by column.
        workspace = np.empty((2 * count, n, n + 4), complex)[..., :n]
        ramps = _Ramps(self.paths)
        symmetric, m0_columns = self._symmetric_trace(ramps, workspace)
        return self._hermitian_trace(ramps, m0_columns, workspace), symmetric

    def _symmetric_trace(self, ramps: "_Ramps", z0_g: Complex) -> tuple[Complex, Complex]:
        """tr(Z0 G_m Z0 G_n), and on the way M0 = Z0 H, with its columns as rows.

        `z0_g` (2P, N, N) is filled with conj(Z0 G) for each time ramp, short of a frequency ramp.
        """
        n, count = len(self.whitener), len(self.paths.gains)
        undo_channel = ramps.undo_frequency[::3] * self.paths.gains.conj()[:, None, None]
        m0_columns, upper = np.empty((n, n), complex), np.zeros((3 * count, 3 * count), complex)
        # Going backwards, each block of rows finds the columns that it pairs with already there.
        for rows in reversed(_blocks(n, count)):
            onwards = slice(rows.start, None)
            block = fft.fft(self.equaliser[rows] * ramps.undo_time, overwrite_x=True)
            z0_g[:, rows] = block
            np.sum(block[::2] * undo_channel, axis=0, out=m0_columns[rows])
            left = block[ramps.time_of, :, onwards]
            left *= ramps.undo_frequency[..., onwards]
            # The terms left of the diagonal are the transposes of those right of it. They are added
            # at the end, which counts the block on the diagonal twice.
            left[..., : left.shape[1]] *= 0.5
            right = z0_g[:, onwards, rows]
            upper += _pair(left, right, ramps.time_of, ramps.undo_frequency[..., rows])
        return (upper + upper.T).conj(), m0_columns

    def _hermitian_trace(self, ramps: "_Ramps", m0_columns: Complex, g_m0: Complex) -> Complex:
        """tr(G_m^H W0 G_n M0).

        `g_m0` (2P, N, N) is filled with the columns of G M0 for each frequency ramp, short of a
        time ramp.
        """
        n, count = len(self.whitener), len(self.paths.gains)
        for rows in _blocks(n, count):
            g_m0[:, rows] = fft.ifft(m0_columns[rows] * ramps.frequency, overwrite_x=True)
        w0_columns = self._unwhiten(self.whitener)
        trace = np.zeros((3 * count, 3 * count), complex)
        for rows in _blocks(n, count):
            gh_w0 = fft.fft(w0_columns[rows] * ramps.undo_time, overwrite_x=True)[ramps.time_of]
            gh_w0 *= ramps.undo_frequency
            trace += _pair(gh_w0, g_m0[:, :, rows], ramps.frequency_of, ramps.time[..., rows])
        return trace


class _Ramps:
    """The ramps of the 3P derivatives, arranged so that 2P transforms serve them all.

        G_m v = ifft(v frequency[frequency_of[m]]) time[m],
        G_m^H r = fft(r undo_time[time_of[m]]) undo_frequency[m].

    Every ramp is (1, N), and those that come before a transform hold its scale.
    """

    def __init__(self, paths: PathDerivatives) -> None:
        time, frequency = paths.factors()
        count, _, n = time.shape
        firsts = 2 * np.arange(count)[:, None]
        self.time_of = (firsts + _TIME_RAMP).ravel()
        self.frequency_of = (firsts + _FREQUENCY_RAMP).ravel()
        self.time = time.reshape(-1, 1, n)
        self.frequency = frequency[:, 1:].reshape(-1, 1, n) * np.sqrt(n)
        self.undo_time = time[:, :2].reshape(-1, 1, n).conj() / np.sqrt(n)
        self.undo_frequency = frequency.reshape(-1, 1, n).conj()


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
