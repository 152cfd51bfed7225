"""A frame of data only, for whole delays.

In time, a path is then a cyclic shift and a ramp, and the covariance H H^H + s is a cyclic band.
Its Cholesky factor is a band with a few full rows at the bottom, so whitening a frame takes some
tens of operations per sample in place of N. A derivative by l is the path after a filter, the
`slope`, which is the same for every whole delay.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.linalg import cholesky

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.bounds._band_kernels import add_rows, planes, row_sums, spread
from afdmkit.model._ramps import Band, doppler_ramp
from afdmkit.model._targets import gains

# With delays spread over more of the frame than this, dense matrices are as fast.
_WIDEST_BAND = 1 / 8


def is_banded(targets: Real, n: int) -> bool:
    """Whether the delays of targets (P, 4) are whole, and close enough to gain from a band."""
    delays = targets[:, 3]
    return bool((delays % 1 == 0).all() and np.ptp(delays) <= _WIDEST_BAND * n)


class _Group(NamedTuple):
    """The `derivatives` of one target that differ only in their time ramp t.

    They are the first two of its three, or the last, which is `sloped`.
    """

    derivatives: slice
    delay: int
    sloped: bool


class BandedFrame:
    """A `FullFrame` whose inputs are time frames. Its T is the inverse of the Cholesky factor."""

    def __init__(self, targets: Real, band: Band, noise_variance: float) -> None:
        n, count = band.n, len(targets)
        samples, self._delays = np.arange(n), targets[:, 3].astype(int)
        doppler = doppler_ramp(targets[:, 2], n).T
        self._slope = band.derivatives(0.0, 2)[1][:, None]
        # Derivative m takes sample i from sample `sources`[i, m], times `ramps`[i, m].
        sloped = doppler * (-2j * np.pi / n * samples)[:, None]
        self._ramps = np.stack([doppler, sloped, doppler], axis=-1).reshape(n, 3 * count)
        self._sources = (samples[:, None] - self._delays.repeat(3)) % n
        # The frame after the slope lies behind the plain one.
        self._sources[:, 2::3] += n
        # Its adjoint takes sample i from `destinations`[i, m], times `undoing`[i, m].
        self._destinations = (samples[:, None] + self._delays.repeat(3)) % n
        self._undoing = np.take_along_axis(self._ramps, self._destinations, axis=0).conj()

        # H is the sum of each gain times its target's first derivative.
        places = samples.repeat(count), self._sources[:, ::3].ravel()
        self._channel = sparse.csr_array(((doppler * gains(targets)).ravel(), places), (n, n))
        self._matched = self._channel.conj().T.tocsr()
        covariance = (self._channel @ self._matched).toarray(order="F")
        covariance[samples, samples] += noise_variance
        factor = cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        # Substitution solves y[i] = (r[i] - sum over j < i of L[i, j] y[j]) / L[i, i].
        self._scales = 1 / factor.diagonal().real
        factor[samples, samples] = 0
        self._lower = sparse.csr_array(-factor)
        self._upper = self._lower.conj().T.tocsr()

    def inputs(self, frames: Complex) -> Complex:
        return frames

    def equalise(self, inputs: Complex) -> tuple[Complex, Complex]:
        taps = self._unwhiten(self.receive(inputs))
        return taps, inputs - _multiply(self._matched, taps)

    def echoes(self, inputs: Complex) -> Complex:
        both = np.concatenate([inputs, _filtered(inputs, self._slope)])
        return spread(np.ascontiguousarray(both), self._sources, self._ramps)

    def adjoints(self, frames: Complex) -> Complex:
        adjoints = spread(np.array(frames, order="C"), self._destinations, self._undoing)
        adjoints[..., 2::3] = _filtered(adjoints[..., 2::3], self._slope.conj()[..., None])
        return adjoints

    def whiten(self, frames: Complex) -> Complex:
        return self._solve(self._lower, np.arange(len(frames)), frames)

    def receive(self, inputs: Complex) -> Complex:
        return self.whiten(_multiply(self._channel, inputs))

    def traces(self) -> tuple[Complex, Complex]:
        """See `FullFrame`. With G = diag(t) (a shift by l) F, where F is the slope or nothing,

        tr(G_m^H W G_n M) = sum of conj(t_m[i]) W[i, j] t_n[j] (F_n M F_m^H)[j - l_n, i - l_m],
        tr(Z G_m Z G_n) = sum of t_m[i] (F_m Z)[i - l_m, j] t_n[j] (F_n Z)[j - l_n, i].
        """
        n, size = self._ramps.shape
        w = planes(self._unwhiten(self.whiten(np.eye(n, dtype=complex))))
        fz, fz_transposed, fmf_transposed = self._filtered_operators()
        # A row of zeros gives the last derivative, which is a group by itself, a second ramp.
        ramps = np.vstack([self._ramps.T, np.zeros(n)])
        hermitian, symmetric = np.zeros((2, size, size), complex)
        for left, right in combinations_with_replacement(self._groups(), 2):
            m, k = left.derivatives, right.derivatives
            two_ramps, wanted = planes(ramps[k.start : k.start + 2]), k.stop - k.start

            fmf = fmf_transposed[left.sloped][right.sloped]
            over_j = row_sums(w, fmf, (0, left.delay, right.delay), two_ramps)
            hermitian[m, k] = ramps[m].conj() @ over_j[:, :wanted]
            hermitian[k, m] = hermitian[m, k].conj().T

            pair = fz[left.sloped], fz_transposed[right.sloped]
            over_j = row_sums(*pair, (left.delay, 0, right.delay), two_ramps)
            symmetric[m, k] = ramps[m] @ over_j[:, :wanted]
            symmetric[k, m] = symmetric[m, k].T
        return hermitian, symmetric

    def _groups(self) -> list[_Group]:
        targets = list(enumerate(self._delays.tolist()))
        plain = [_Group(slice(3 * p, 3 * p + 2), delay, False) for p, delay in targets]
        sloped = [_Group(slice(3 * p + 2, 3 * p + 3), delay, True) for p, delay in targets]
        return plain + sloped

    def _filtered_operators(self) -> tuple[list[Real], list[Real], list[list[Real]]]:
        """F Z, its transpose, and that of F_n M F_m^H at [m][n], as `planes`.

        Each list holds the matrix without the slope, and then with it.
        """
        slope, channel_transposed = self._slope[:, 0], self._channel.T.tocsr()
        z_transposed = self._unwhiten(self.whiten(self._channel.toarray())).conj()
        fz_transposed = [z_transposed, _filtered(z_transposed, slope, axis=1)]
        # M = Z H is Hermitian, so M F^H is the adjoint of F M. These four are transposes too.
        m, fm = (_multiply(channel_transposed, matrix) for matrix in fz_transposed)
        mf = np.ascontiguousarray(fm.conj().T)
        fmf = _filtered(mf, slope, axis=1)
        return (
            [planes(matrix.T) for matrix in fz_transposed],
            [planes(matrix) for matrix in fz_transposed],
            [[planes(m), planes(fm)], [planes(mf), planes(fmf)]],
        )

    def _unwhiten(self, frames: Complex) -> Complex:
        """T^H y, overwriting y."""
        return self._solve(self._upper, np.arange(len(frames) - 1, -1, -1), frames)

    def _solve(self, triangle: sparse.csr_array, order: Indices, frames: Complex) -> Complex:
        parts = _parts(frames)
        add_rows(
            triangle.indptr, triangle.indices, triangle.data, parts, parts, order, self._scales
        )
        return parts.view(complex).reshape(frames.shape)


def _multiply(matrix: sparse.csr_array, frames: Complex) -> Complex:
    n, parts = len(frames), _parts(frames)
    product = np.zeros_like(parts)
    add_rows(matrix.indptr, matrix.indices, matrix.data, parts, product, np.arange(n), np.ones(n))
    return product.view(complex).reshape(frames.shape)


def _parts(frames: Complex) -> Real:
    return np.ascontiguousarray(frames).reshape(len(frames), -1).view(float)


def _filtered(frames: Complex, response: Complex, axis: int = 0) -> Complex:
    spectra = fft.fft(frames, axis=axis)
    spectra *= response
    filtered: Complex = fft.ifft(spectra, axis=axis, overwrite_x=True)
    return filtered
