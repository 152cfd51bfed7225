"""Cholesky factors L L^H of T = H^H H + noise I, each in the domain where it is cheapest.

A factor maps time frames (R, N) to L^-1 s with `whiten`, and back with L^-H in `unwhiten`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, sparse
from scipy.linalg import blas, lapack

from afdmkit._arrays import Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.channels._matrix import spectrum_to_time
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._ramps import Band, doppler_ramp

# A full factor takes a time of N^3, which is too long beyond this N.
MAX_DENSE = 1024
# This many complex entries take 256 MB.
MAX_ENTRIES = 2**24
# A band in frequency reaches this many bins past the Doppler shifts. Iterations mend the rest.
_DOPPLER_TAIL = 16
# With smaller blocks, the loop over them spends its time in Python.
_SMALLEST_BLOCK = 32
# A band beats a full matrix if the paths spread over at most this share of the frame.
_WIDEST_BAND = 1 / 8


class DenseFactor:
    """The exact factor of any channel, from T in the frequency domain."""

    exact = True

    def __init__(self, channel: CyclicChannel, delays: Real, band: Band, noise: float) -> None:
        # The thin product costs P^2 N^2, and the triangle of the full one N^3 / 2.
        if band.rolloff or 2 * len(delays) ** 2 > band.n:
            self.order = np.arange(band.n)
            gram = blas.zherk(1, spectrum_to_time(channel).conj().T, lower=1)
        else:
            self.order = band.frequencies[0].argsort()
            gram = _thin_gram(channel.doppler, channel.delay[:, self.order], delays)
        gram[np.diag_indices(band.n)] += noise
        self.lower = linalg.cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)[0]

    def whiten(self, frames: Complex) -> Complex:
        spectra = fft.fft(frames, norm="ortho").take(self.order, axis=1)
        white: Complex = blas.ztrsm(1, self.lower, spectra.T, lower=1, overwrite_b=1).T
        return white

    def unwhiten(self, white: Complex) -> Complex:
        spectra = blas.ztrsm(1, self.lower, white.T, lower=1, trans_a=2).T
        frames: Complex = fft.ifft(spectra.take(self.order.argsort(), axis=1), norm="ortho")
        return frames


def _thin_gram(doppler: Complex, ramps: Complex, delays: Real) -> Complex:
    """The lower triangle of H^H H over rising frequencies, where delays are plain ramps v.

    With c the spectrum of conj(u_p) u_q, for Doppler ramps u, entry (a, a + d) is the sum over
    p and q of conj(v_p[a]) v_q[a] c[-d] v_q[d]: one thin product.
    """
    n = doppler.shape[-1]
    starts = (ramps.conj()[:, None] * ramps).reshape(-1, n)
    leakage = fft.ifft(doppler.conj()[:, None] * doppler)
    steps = (leakage * doppler_ramp(delays, n)).reshape(-1, n)
    # Rows of N + 1, read as rows of N, move entry (a, d) to (a, a + d).
    skewed = np.empty((n, n + 1), complex)
    np.matmul(starts.T.conj(), steps.conj(), out=skewed[:, :n])
    return skewed.ravel()[: n * n].reshape(n, n).T


class _BlockRow(NamedTuple):
    """Rows `here` of L: its block in the columns `before`, and the inverse of its diagonal one."""

    before: slice
    here: slice
    coupling: Complex
    inverse: Complex


class BandedFactor:
    """The factor of a cyclically banded channel matrix, as a chain of small dense blocks.

    Whole delays are banded in time. Doppler is banded in frequency once its tails are cut, so a
    `spectral` factor is not exact.
    """

    def __init__(self, matrix: sparse.csr_array, noise: float, *, spectral: bool) -> None:
        n = matrix.shape[0]
        self.spectral, self.exact = spectral, not spectral
        # The order 0, N - 1, 1, N - 2, ... turns a cyclic band into a plain one.
        self.places = np.minimum(2 * np.arange(n), 2 * (n - np.arange(n)) - 1)
        self.order = self.places.argsort()
        strip = _block_strip(matrix.conj().T @ matrix, self.places, noise)
        self.blocks = _block_cholesky(strip)

    def whiten(self, frames: Complex) -> Complex:
        values = fft.fft(frames, norm="ortho") if self.spectral else frames
        white: Complex = values.take(self.order, axis=1)
        for before, here, coupling, inverse in self.blocks:
            white[:, here] = (white[:, here] - white[:, before] @ coupling.T) @ inverse.T
        return white

    def unwhiten(self, white: Complex) -> Complex:
        # Conjugating the frames once spares conjugating every block.
        solved = white.conj()
        for before, here, coupling, inverse in reversed(self.blocks):
            solved[:, here] = solved[:, here] @ inverse
            solved[:, before] -= solved[:, here] @ coupling
        values = solved.take(self.places, axis=1).conj()
        frames: Complex = fft.ifft(values, norm="ortho") if self.spectral else values
        return frames


def _block_strip(gram: sparse.csr_array, places: Indices, noise: float) -> Complex:
    """The lower triangle of `gram` + noise I, reordered to `places` and cut into square blocks.

    Blocks are as wide as the band, so a row meets only two. The result, (N, 2 size), holds each
    row's part of the block left of the diagonal, and then its part of the block on the diagonal.
    """
    entries, diagonal = gram.tocoo(), np.arange(len(places))
    rows, columns = places[entries.row], places[entries.col]
    size = max(int((rows - columns).max(initial=0)), _SMALLEST_BLOCK)
    below = rows >= columns
    rows, columns = rows[below], columns[below]
    left_edges = (rows // size - 1) * size
    strip = np.zeros((len(places), 2 * size), complex)
    strip[rows, columns - left_edges] = entries.data[below]
    strip[diagonal, size + diagonal % size] += noise
    return strip


def _block_cholesky(strip: Complex) -> list[_BlockRow]:
    """Factor the block tridiagonal matrix T in `strip`, one row i of blocks after another.

    L[i, i - 1] = T[i, i - 1] L[i - 1, i - 1]^-H
    L[i, i] = Cholesky factor of T[i, i] - L[i, i - 1] L[i, i - 1]^H
    """
    n, size = len(strip), strip.shape[1] // 2
    blocks = []
    before, inverse = slice(0, 0), np.zeros((0, 0), complex)
    for first in range(0, n, size):
        here, width = slice(first, first + size), min(size, n - first)
        left, on_diagonal = strip[here, : len(inverse)], strip[here, size : size + width]
        coupling = left @ inverse.conj().T
        pivot = on_diagonal - coupling @ coupling.conj().T
        inverse = lapack.ztrtri(np.linalg.cholesky(pivot), lower=1)[0]
        blocks.append(_BlockRow(before, here, coupling, inverse))
        before = here
    return blocks


Factor = DenseFactor | BandedFactor


def factorise(channel: CyclicChannel, targets: Real, band: Band, noise: float) -> Factor:
    """The cheapest factor for targets (P, 4), whose `channel` is given."""
    n = channel.doppler.shape[-1]
    dopplers, delays = targets[:, 2], targets[:, 3]
    if not (delays % 1).any() and _fits(n, np.ptp(delays)):
        return BandedFactor(_cyclic_band(channel.doppler, delays), noise, spectral=False)
    if n <= MAX_DENSE:
        return DenseFactor(channel, delays, band, noise)
    first = math.floor(-dopplers.max()) - _DOPPLER_TAIL
    last = math.ceil(-dopplers.min()) + _DOPPLER_TAIL
    if not _fits(n, last - first):
        raise InputError(
            f"paths spread over {np.ptp(dopplers):g} Doppler bins and {np.ptp(delays):g} delays "
            f"are too far apart to equalise at n = {n}. Use n of at most {MAX_DENSE}, or paths "
            "that lie closer together."
        )
    # In frequency, a Doppler shift spreads each bin over its neighbours with these taps.
    shifts = np.arange(first, last + 1)
    taps = fft.fft(channel.doppler, norm="forward").take(shifts, axis=1, mode="wrap").T
    diagonals = np.array(
        [np.roll(row, shift) for row, shift in zip(taps @ channel.delay, shifts, strict=True)]
    )
    return BandedFactor(_cyclic_band(diagonals, shifts), noise, spectral=True)


def _fits(n: int, spread: float) -> bool:
    """Whether a band this wide is both cheaper than a full matrix and small enough to hold."""
    return spread <= _WIDEST_BAND * n and 2 * spread * n <= MAX_ENTRIES


def _cyclic_band(diagonals: Complex, shifts: Real) -> sparse.csr_array:
    """The matrix that holds diagonals[p, m] at (m, m - shifts[p]), cyclically."""
    count, n = diagonals.shape
    columns = (np.arange(n)[:, None] - (shifts % n).astype(int)) % n
    starts = count * np.arange(n + 1)
    return sparse.csr_array((diagonals.T.ravel(), columns.ravel(), starts), shape=(n, n))
