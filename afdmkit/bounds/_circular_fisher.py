"""The Fisher matrix for circular data and a whole frame, as a correction to a frame of data only.

H and its derivatives G take a spectrum to a time frame, so each is the inverse DFT matrix times
a low-rank matrix, entry by entry. With R = I - U U^H the data's covariance and s the noise's,
W = (H R H^H + s)^-1, Z = R H^H W and M = Z H R, entry (m, n) is twice the real part of

    (G_m x)^H W G_n x + tr(Z G_m Z G_n) + tr(G_m^H W G_n M).

U spans the subcarriers without data. For R = I, call the matrices W0 = T^H T, Z0 and M0; then

    W = W0 + B B^H,    Z = Z0 - E B^H,    M = M0 - U U^H + E E^H,

where Q = I - M0, U^H Q U = L L^H, E = Q U L^-H and B = Z0^H U L^-H. Only these thin matrices
depend on the layout, so a scene's N x N work serves every layout.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.linalg import blas, cholesky, lapack

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.bounds._derivatives import PathDerivatives, carrier_spectra, spectra_of
from afdmkit.model import Link
from afdmkit.model._link import band_of
from afdmkit.model._ramps import Band

_SCENES_KEPT = 8
_LARGEST_KEPT = 512
_BLOCK_VALUES = 36 * 1024

_DataTerms = tuple[Complex, Complex, Complex]
"""B^T, tr(G_m^H W G_n M) and tr(Z G_m Z G_n)."""


def circular_terms(targets: Real, link: Link, noise_variance: float) -> tuple[Complex, Complex]:
    """The Hermitian terms and the symmetric one, both (3P, 3P), for a frame's targets (P, 4)."""
    build = _kept_scene if link.n <= _LARGEST_KEPT else _FullFrame
    scene = build(targets.tobytes(), band_of(link), noise_variance)
    without_data = carrier_spectra(link, np.flatnonzero(~link.layout.data))
    return scene.terms(spectra_of(link, link.layout.pilot), without_data)


class _FullFrame:
    """One scene's matrices and traces when every subcarrier carries data.

    `channel` is H, `whitener` T, `whitened` T H, and `equaliser` the conjugate of Z0.
    """

    def __init__(self, targets: bytes, band: Band, noise_variance: float) -> None:
        n = band.n
        self.paths = PathDerivatives(np.frombuffer(targets).reshape(-1, 4), band)
        ramps = self.paths.delay.T @ (self.paths.gains[:, None] * self.paths.doppler)
        self.channel = (ramps * _inverse_dft(n)).T
        covariance = blas.zherk(1, self.channel, lower=1)
        covariance[np.diag_indices(n)] += noise_variance
        factor = cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        self.noise_variance = noise_variance
        self.whitener = lapack.ztrtri(factor, lower=1, overwrite_c=1)[0]
        self.whitened = blas.ztrmm(1, self.whitener, self.channel, lower=1)
        self.equaliser = self._unwhiten(self.whitened)
        self.symmetric, self.hermitian = self._traces()
        self._last_layout: tuple[Complex, _DataTerms] | None = None

    def terms(self, pilot: Complex, without_data: Complex) -> tuple[Complex, Complex]:
        """`circular_terms` for the spectra x (N,) and U^T (r, N). Thin matrices are transposed."""
        # Pilots of any value and power on the same subcarriers share the data's terms.
        last = self._last_layout
        if last is None or not np.array_equal(last[0], without_data):
            last = self._last_layout = without_data, self._data_terms(without_data)
        b, hermitian, symmetric = last[1]
        mean = self._weighted(pilot[None], b)[0][0]
        return hermitian + mean, symmetric

    def _weighted(self, spectra: Complex, b: Complex) -> tuple[Complex, Complex, Complex]:
        """For each spectrum v: (G_m v)^H W G_n v, T G v, and B^H G v with G's axis first."""
        forward = self.paths.echoes(spectra).reshape(-1, spectra.shape[1])
        shape = len(spectra), len(self.symmetric)
        small = (forward @ b.conj().T).reshape(*shape, len(b)).swapaxes(0, 1)
        whitened = blas.ztrmm(1, self.whitener, forward.T, lower=1, overwrite_b=1).T
        whitened = whitened.reshape(*shape, spectra.shape[1])
        terms = whitened.conj() @ whitened.mT + np.vecdot(small[:, None], small).transpose(2, 0, 1)
        return terms, whitened, small

    def _data_terms(self, without_data: Complex) -> _DataTerms:
        (rank, n), count = without_data.shape, len(self.symmetric)
        e, b = self._corrections(without_data)
        terms, whitened, small = self._weighted(np.vstack([e, without_data]), b)
        hermitian = self.hermitian + terms[:rank].sum(axis=0) - terms[rank:].sum(axis=0)

        backward = (self._adjoints(b).reshape(-1, n) @ self.whitened.T).conj()
        backward = backward.reshape(rank, count, n)
        hermitian += (backward @ backward.conj().mT).sum(axis=0).T
        crossed = (backward @ whitened[:rank].mT).sum(axis=0)
        blocks = small[:, :rank]
        paired = blocks.reshape(count, -1) @ blocks.mT.reshape(count, -1).T
        return b, hermitian, self.symmetric - crossed - crossed.T + paired

    def _corrections(self, without_data: Complex) -> tuple[Complex, Complex]:
        """E^T and B^T, both (r, N)."""
        taps = without_data @ self.equaliser
        left_over = without_data - (taps.conj() @ self.channel).conj()
        # Q = Q^2 + s Z0 Z0^H. As U^H Q U, this would lose a digit for every 10 dB of SNR.
        overlap = left_over.conj() @ left_over.T + self.noise_variance * (taps.conj() @ taps.T)
        mixing = np.linalg.inv(np.linalg.cholesky(overlap)).conj()
        return mixing @ left_over, mixing @ taps

    def _unwhiten(self, matrix: Complex) -> Complex:
        """The transpose of T^H `matrix`, so that its columns are rows."""
        product: Complex = blas.ztrmm(1, self.whitener, matrix, lower=1, trans_a=2).T
        return product

    def _adjoints(self, frames: Complex) -> Complex:
        """G^H applied to time frames (r, N), for each distinct derivative: (r, P, 3, N)."""
        paths = self.paths
        undone = frames[:, None] * paths.doppler.conj()
        spectra = np.empty((*undone.shape[:2], 3, undone.shape[-1]), complex)
        sloped = fft.fft(undone * paths.doppler_rate.conj(), norm="ortho", overwrite_x=True)
        np.multiply(sloped, paths.delay.conj(), out=spectra[:, :, 1])
        undone = fft.fft(undone, norm="ortho", overwrite_x=True)
        np.multiply(undone, paths.delay.conj(), out=spectra[:, :, 0])
        np.multiply(undone, paths.delay_slope.conj(), out=spectra[:, :, 2])
        return spectra

    def _traces(self) -> tuple[Complex, Complex]:
        """tr(Z0 G_m Z0 G_n) and tr(G_m^H W0 G_n M0), both (3P, 3P).

        Each sums, over i and j, one matrix's entry (i, j) times another's (j, i). Two of a
        target's three derivatives share a ramp, so 2P transforms serve for all 3P.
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

        # Z0 G gives the first trace, and M0 = Z0 H on the way.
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

        # The second trace pairs G_m^H W0 with G_n M0.
        delays = np.delete(frequency, np.s_[1::3], axis=0)[:, None] * np.sqrt(n)
        for rows in _blocks(n, count):
            stored[:, rows] = fft.ifft(explained[rows] * delays, overwrite_x=True)
        precision = self._unwhiten(self.whitener)
        for rows in _blocks(n, count):
            left = fft.fft(precision[rows] * undo_time, overwrite_x=True)[by_time]
            left *= undo_frequency
            hermitian += _pair(left, stored[:, :, rows], by_frequency, time[:, None, rows])
        return (symmetric + symmetric.T).conj(), hermitian


_kept_scene = lru_cache(maxsize=_SCENES_KEPT)(_FullFrame)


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
