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

from afdmkit._arrays import Complex, Real
from afdmkit.bounds._derivatives import Paths, carrier_spectra, spectra_of
from afdmkit.model import Link

_SCENES_KEPT = 8
_LARGEST_KEPT = 512
_BLOCK_VALUES = 2**16


def circular_fisher(targets: Real, link: Link, noise_variance: float) -> Real:
    """The Fisher matrix (4P, 4P) of one scene (P, 4)."""
    build = _kept_scene if link.n <= _LARGEST_KEPT else _FullFrame
    scene = build(targets.tobytes(), link.n, link.delay_model, noise_variance)
    without_data = carrier_spectra(link, np.flatnonzero(~link.layout.data))
    return scene.fisher(spectra_of(link, link.layout.pilot), without_data)


class _FullFrame:
    """One scene's matrices and traces when every subcarrier carries data."""

    def __init__(self, targets: bytes, n: int, delay_model: str, noise_variance: float) -> None:
        self.paths = Paths(np.frombuffer(targets).reshape(-1, 4), n, delay_model)
        ramps = self.paths.delay.T @ (self.paths.gains[:, None] * self.paths.doppler)
        channel = (ramps * _inverse_dft(n)).T
        self.whitener = _inverse_factor(blas.zherk(1, channel, lower=1), noise_variance)
        self.whitened = blas.ztrmm(1, self.whitener, channel, lower=1)
        # Q = s (H^H H + s)^-1. As I - M0 it would lose a digit for every 10 dB of SNR.
        factor = _inverse_factor(blas.zherk(1, channel, trans=2, lower=1), noise_variance)
        self.unexplained = _gram(factor * np.sqrt(noise_variance))
        self.symmetric, self.hermitian = self._traces()

    def fisher(self, pilot: Complex, without_data: Complex) -> Real:
        """The Fisher matrix for the spectra x (N,) and U^T (r, N). Thin matrices are transposed."""
        rank, n = without_data.shape
        e, b = self._corrections(without_data)
        forward = self.paths.echoes(np.vstack([e, without_data, pilot])).reshape(-1, n)
        shape = (2 * rank + 1, len(self.symmetric), -1)
        small = (forward @ b.conj().T).reshape(shape).swapaxes(0, 1)
        whitened = blas.ztrmm(1, self.whitener, forward.T, lower=1, overwrite_b=1).T
        whitened = whitened.reshape(shape)

        # Every column of E, U and x gives a term of (G_m .)^H W (G_n .); those of U count against.
        signs = np.repeat([1, -1, 1], [rank, rank, 1])
        terms = whitened.conj() @ whitened.mT + np.vecdot(small[:, None], small).transpose(2, 0, 1)
        hermitian = self.hermitian + np.tensordot(signs, terms, 1)

        backward = (self._adjoints(b).reshape(-1, n) @ self.whitened.T).conj()
        backward = backward.reshape(rank, shape[1], n)
        hermitian += (backward @ backward.conj().mT).sum(axis=0).T
        crossed = (backward @ whitened[:rank].mT).sum(axis=0)
        blocks = small[:, :rank]
        paired = blocks.reshape(shape[1], -1) @ blocks.mT.reshape(shape[1], -1).T
        symmetric = self.symmetric - crossed - crossed.T + paired
        return 2 * self.paths.by_parameter(hermitian, symmetric)

    def _corrections(self, without_data: Complex) -> tuple[Complex, Complex]:
        """E^T and B^T, both (r, N)."""
        left_over = without_data @ self.unexplained.T
        mixing = np.linalg.inv(np.linalg.cholesky(without_data.conj() @ left_over.T)).conj()
        echoes = self.whitened @ (mixing @ without_data).T
        return mixing @ left_over, blas.ztrmm(1, self.whitener, echoes, lower=1, trans_a=2).T

    def _adjoints(self, frames: Complex) -> Complex:
        """G^H applied to time frames (r, N), for each distinct derivative: (r, P, 3, N)."""
        paths = self.paths
        undone = frames[:, None] * paths.doppler.conj()
        spectra = np.empty((*undone.shape[:2], 3, undone.shape[-1]), complex)
        sloped = fft.fft(undone * paths.doppler_rate.conj(), norm="ortho", overwrite_x=True)
        np.multiply(sloped, paths.delay.conj(), out=spectra[:, :, 1])
        undone = fft.fft(undone, norm="ortho", overwrite_x=True)
        np.multiply(undone, paths.delay.conj(), out=spectra[:, :, 0])
        np.multiply(spectra[:, :, 0], paths.delay_rate.conj(), out=spectra[:, :, 2])
        return spectra

    def _traces(self) -> tuple[Complex, Complex]:
        """tr(Z0 G_m Z0 G_n) and tr(G_m^H W0 G_n M0), both (3P, 3P)."""
        n, size = len(self.whitener), 3 * len(self.paths.gains)
        gain = blas.ztrmm(1, self.whitener, self.whitened, lower=1, trans_a=2).T
        products = self._adjoints(gain).reshape(n, size, n)
        symmetric = np.zeros((size, size), complex)
        for rows in _blocks(n, size):
            mirrored = np.ascontiguousarray(products[:, :, rows].transpose(2, 0, 1))
            symmetric += (products[rows] @ mirrored).sum(axis=0).conj()
        del products

        # Column by column, tr(G_m^H W0 G_n M0) is the inner product of W0 G_m with G_n M0.
        explained = np.eye(n) - self.unexplained.T
        right = self.paths.echoes(explained).reshape(n, size, n)
        precision = _gram(self.whitener).T
        hermitian = np.zeros((size, size), complex)
        for rows in _blocks(n, size):
            left = self._adjoints(precision[rows]).reshape(-1, size, n)
            mirrored = np.ascontiguousarray(right[:, :, rows].transpose(2, 0, 1))
            hermitian += (left @ mirrored).sum(axis=0)
        return symmetric, hermitian


_kept_scene = lru_cache(maxsize=_SCENES_KEPT)(_FullFrame)


@lru_cache(maxsize=1)
def _inverse_dft(n: int) -> Complex:
    steps = np.arange(n)
    matrix: Complex = np.exp(2j * np.pi / n * steps)[np.outer(steps, steps) % n] / np.sqrt(n)
    return matrix


def _blocks(n: int, size: int) -> list[slice]:
    rows = max(_BLOCK_VALUES // (size * n), 4)
    return [slice(first, first + rows) for first in range(0, n, rows)]


def _inverse_factor(matrix: Complex, noise_variance: float) -> Complex:
    """The lower triangular T with T^H T = (matrix + s)^-1, from `matrix`'s lower half."""
    matrix[np.diag_indices_from(matrix)] += noise_variance
    factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    inverse: Complex = lapack.ztrtri(factor, lower=1, overwrite_c=1)[0]
    return inverse


def _gram(factor: Complex) -> Complex:
    """T^H T for a lower triangular T."""
    half = lapack.zlauum(factor, lower=1)[0]
    whole: Complex = half + half.conj().T
    np.fill_diagonal(whole, half.diagonal())
    return whole
