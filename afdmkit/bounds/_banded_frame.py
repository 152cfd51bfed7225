"""A frame of data only, for whole delays.

In time, a path is then a cyclic shift and a ramp, and the covariance H H^H + s is a cyclic band.
Its Cholesky factor is a band with a few full rows at the bottom, so whitening a frame takes some
tens of operations per sample in place of N. A derivative by l is the path after a filter, the
`slope`, which is the same for every whole delay.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, sparse
from scipy.linalg import cholesky

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit._compiled import compiled
from afdmkit.model._ramps import Band, doppler_ramp
from afdmkit.model._targets import gains

# With delays spread over more of the frame than this, dense matrices are as fast.
_WIDEST_BAND = 1 / 8


def is_banded(targets: Real, n: int) -> bool:
    """Whether the delays of targets (P, 4) are whole, and close enough to gain from a band."""
    delays = targets[:, 3]
    return bool((delays % 1 == 0).all() and np.ptp(delays) <= _WIDEST_BAND * n)


class BandedFrame:
    """A `FullFrame` whose inputs are time frames."""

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
        self._destinations = (samples[:, None] + self._delays.repeat(3)) % n
        self._undoing = np.take_along_axis(self._ramps, self._destinations, axis=0).conj()

        places = samples.repeat(count), self._sources[:, ::3].ravel()
        self._channel = sparse.csr_array(((doppler * gains(targets)).ravel(), places), (n, n))
        self._matched = self._channel.conj().T.tocsr()
        covariance = (self._channel @ self._matched).toarray(order="F")
        covariance[samples, samples] += noise_variance
        factor = cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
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
        return _spread(np.ascontiguousarray(both), self._sources, self._ramps)

    def adjoints(self, frames: Complex) -> Complex:
        adjoints = _spread(np.array(frames, order="C"), self._destinations, self._undoing)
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
        precision = _planes(self._unwhiten(self.whiten(np.eye(n, dtype=complex))))
        taps = self._unwhiten(self.whiten(self._channel.toarray()))
        # These hold the transposes of F Z, and of F M F^H, without the slope and with it.
        slope = self._slope[:, 0]
        transposed = [taps.conj(), _filtered(taps.conj(), slope, axis=1)]
        equalisers = [(_planes(matrix.T), _planes(matrix)) for matrix in transposed]
        plain, after = (_multiply(self._channel.T.tocsr(), matrix) for matrix in transposed)
        before = np.ascontiguousarray(after.conj().T)
        both = _filtered(before, slope, axis=1)
        explained = [(_planes(plain), _planes(after)), (_planes(before), _planes(both))]

        hermitian, symmetric = np.zeros((2, size, size), complex)
        # A target's first two derivatives differ only in t, so they share one sum over i and j.
        groups = [(first, 0) for first in range(0, size, 3)]
        groups += [(first + 2, 1) for first in range(0, size, 3)]
        ramps = np.vstack([self._ramps.T, np.zeros(n)])
        for (m, f), (k, g) in combinations_with_replacement(groups, 2):
            rows, columns = slice(m, m + 2 - f), slice(k, k + 2 - g)
            pair = _planes(ramps[k : k + 2])
            first, second = int(self._delays[m // 3]), int(self._delays[k // 3])
            sums = _row_sums(precision, explained[f][g], (0, first, second), pair)
            hermitian[rows, columns] = ramps[rows].conj() @ sums[:, : 2 - g]
            hermitian[columns, rows] = hermitian[rows, columns].conj().T
            sums = _row_sums(equalisers[f][0], equalisers[g][1], (first, 0, second), pair)
            symmetric[rows, columns] = ramps[rows] @ sums[:, : 2 - g]
            symmetric[columns, rows] = symmetric[rows, columns].T
        return hermitian, symmetric

    def _unwhiten(self, frames: Complex) -> Complex:
        """T^H y, overwriting y."""
        return self._solve(self._upper, np.arange(len(frames) - 1, -1, -1), frames)

    def _solve(self, triangle: sparse.csr_array, order: Indices, frames: Complex) -> Complex:
        parts = _parts(frames)
        _add_rows(
            triangle.indptr, triangle.indices, triangle.data, parts, parts, order, self._scales
        )
        return parts.view(complex).reshape(frames.shape)


def _multiply(matrix: sparse.csr_array, frames: Complex) -> Complex:
    n, parts = len(frames), _parts(frames)
    product = np.zeros_like(parts)
    _add_rows(matrix.indptr, matrix.indices, matrix.data, parts, product, np.arange(n), np.ones(n))
    return product.view(complex).reshape(frames.shape)


def _parts(frames: Complex) -> Real:
    return np.ascontiguousarray(frames).reshape(len(frames), -1).view(float)


def _planes(matrix: Complex) -> Real:
    """Each row's real and imaginary parts apart, (M, 2, N), so that loops over them vectorise."""
    planes = np.empty((len(matrix), 2, matrix.shape[1]))
    planes[:, 0], planes[:, 1] = matrix.real, matrix.imag
    return planes


def _filtered(frames: Complex, response: Complex, axis: int = 0) -> Complex:
    spectra = fft.fft(frames, axis=axis)
    spectra *= response
    filtered: Complex = fft.ifft(spectra, axis=axis, overwrite_x=True)
    return filtered


@compiled
def _spread(frames: Complex, sources: Indices, ramps: Complex) -> Complex:
    """ramps[i, m] frames[sources[i, m], j], at [i, j, m]."""
    spread = np.empty((len(ramps), frames.shape[1], ramps.shape[1]), np.complex128)
    for i in range(len(ramps)):
        for m in range(ramps.shape[1]):
            ramp, source = ramps[i, m], frames[sources[i, m]]
            for j in range(len(source)):
                spread[i, j, m] = ramp * source[j]
    return spread


@compiled
def _add_rows(
    starts: Array,
    columns: Array,
    entries: Complex,
    parts: Real,
    out: Real,
    order: Indices,
    scales: Real,
) -> None:
    """out[i] = scales[i] (out[i] + sum of entry[i, j] y[j]), for a CSR matrix's rows in `order`.

    With y itself for `out`, that solves a triangular system. `parts` (N, 2K) holds Re and Im of
    each y in turn. The sums of Re(entry) y and Im(entry) y are kept apart until the end, so that
    the loop over the columns of y is real and vectorises.
    """
    width = parts.shape[1]
    by_real, by_imaginary = np.zeros(width), np.zeros(width)
    for i in order:
        end = starts[i + 1]
        # Four entries at a time spare loads and stores. Past the row's end they count as 0.
        for at in range(starts[i], end, 4):
            second, third, fourth = min(at + 1, end - 1), min(at + 2, end - 1), min(at + 3, end - 1)
            a, b = entries[at], entries[second] * (at + 1 < end)
            c, d = entries[third] * (at + 2 < end), entries[fourth] * (at + 3 < end)
            w, x = parts[columns[at]], parts[columns[second]]
            y, z = parts[columns[third]], parts[columns[fourth]]
            for k in range(width):
                p, q, r, s = w[k], x[k], y[k], z[k]
                by_real[k] += a.real * p + b.real * q + c.real * r + d.real * s
                by_imaginary[k] += a.imag * p + b.imag * q + c.imag * r + d.imag * s
        row, scale = out[i], scales[i]
        for k in range(width // 2):
            row[2 * k] = (row[2 * k] + by_real[2 * k] - by_imaginary[2 * k + 1]) * scale
            row[2 * k + 1] = (row[2 * k + 1] + by_real[2 * k + 1] + by_imaginary[2 * k]) * scale
        by_real[:] = 0
        by_imaginary[:] = 0


@compiled
def _row_sums(left: Real, right: Real, shifts: tuple[int, int, int], ramps: Real) -> Complex:
    """The sums over j of left[i - a, j] right[i - b, j - c] ramps[:, j], cyclically: (N, 2).

    The matrices and the two ramps come as `_planes`.
    """
    n, (a, b, c) = len(left), shifts
    sums, turn = np.zeros((n, 2), np.complex128), c % n
    for i in range(n):
        x, y = left[(i - a) % n], right[(i - b) % n]
        for start, source, length in ((0, n - turn, turn), (turn, 0, n - turn)):
            x_re, x_im, y_re, y_im = x[0, start:], x[1, start:], y[0, source:], y[1, source:]
            u_re, u_im = ramps[0, 0, start:], ramps[0, 1, start:]
            v_re, v_im = ramps[1, 0, start:], ramps[1, 1, start:]
            first_re = first_im = second_re = second_im = 0.0
            for j in range(length):
                re, im = (
                    x_re[j] * y_re[j] - x_im[j] * y_im[j],
                    x_re[j] * y_im[j] + x_im[j] * y_re[j],
                )
                first_re += re * u_re[j] - im * u_im[j]
                first_im += re * u_im[j] + im * u_re[j]
                second_re += re * v_re[j] - im * v_im[j]
                second_im += re * v_im[j] + im * v_re[j]
            sums[i, 0] += complex(first_re, first_im)
            sums[i, 1] += complex(second_re, second_im)
    return sums
