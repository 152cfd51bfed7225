"""Frames reduced to the few numbers that an echo from the search box can tell apart.

With weights u and v from the box's two axes, the unit echo is b(k, l) = sum of u_i(k) v_j(l) t_ij,
for a table of fixed frames t_ij. A frame's *core* is the small matrix C_ij = t_ij^H r, so

    b(k, l)^H r = u(k)^T C v(l).

A core is linear in its frame, so echoes can be fitted to it and subtracted from it, with no
return to the samples. Cores place a clear peak to about 1e-5 bins. They are held in single
precision as (F, Doppler rank, 2, delay rank), with each row's real and imaginary parts apart.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit._compiled import compiled
from afdmkit.model._echoes import Echoes, blocks, pilot_echoes
from afdmkit.model._link import Link
from afdmkit.search._axes import axes, tiled_product

# Beyond this many entries, FFTs project a frame faster than a table does.
_TABLE_ENTRIES = 2**18
# Enough frames to pay for BLAS's packing of the table.
_TABLE_TILE = 256
# This is well under the error of the axes' ramps, and above the rounding of the table.
_FACTOR_TOLERANCE = 2e-6


class CoreEchoes(Echoes):
    """`Echoes` for a fit to cores, in place of time frames."""

    def near(self, points: Real) -> "_NearbyCores":
        return _NearbyCores(self.link, points)

    def subtract(self, frames: Array, gains: Complex, points: Real) -> Array:
        return self.near(points).subtract(frames, gains / self.to_unit(points))


class _NearbyCores:
    """`Nearby` for cores. `gram` and `subtract` serve the pilot's echoes only."""

    def __init__(self, link: Link, points: Real) -> None:
        doppler, delay = axes(link)
        self._link = link
        self._u, self._v = doppler.weights(points[..., 0]), delay.weights(points[..., 1])

    def moments(self, frames: Array) -> Complex:
        return self._moments(frames)[:, 0]

    def gram(self) -> Complex:
        total, count = self._u.shape[:2]
        (left, left_slope), (right, right_slope) = self._factors(orders=2)
        tangents = np.empty((total, 3, count, left.shape[-2], right.shape[-1]), np.float32)
        np.matmul(left, right, out=tangents[:, 0])
        np.matmul(left_slope, right, out=tangents[:, 1])
        np.matmul(left, right_slope, out=tangents[:, 2])
        self._echoes = tangents[:, 0]
        by_tangent = self._moments(tangents)[..., 0, :].reshape(total, 3, count, count, 3)
        return np.ascontiguousarray(by_tangent.transpose(0, 4, 3, 1, 2))

    def matched(self, frames: Array) -> Complex:
        return self.moments(frames)[..., 0, 0]

    def subtract(self, frames: Array, gains: Complex) -> Array:
        echoes = np.ascontiguousarray(self._echoes).reshape(*gains.shape, *frames.shape[1:])
        return _less(frames, gains, echoes)

    @cached_property
    def _echoes(self) -> Array:
        """The core of each b. `gram` leaves it here, as it has to find it anyway."""
        (left,), (right,) = self._factors(orders=1)
        return np.asarray(left @ right)

    def _factors(self, orders: int) -> tuple[Array, Array]:
        """u A and v B of `_echo_factors`, with derivatives: matrices for each (order, F, P)."""
        (total, count, _, rows), columns = self._u.shape, self._v.shape[-1]
        left, right = (
            tiled_product(weights.transpose(2, 0, 1, 3)[:orders].reshape(-1, len(factor)), factor)
            for weights, factor in zip((self._u, self._v), _echo_factors(self._link), strict=True)
        )
        leading = orders, total, count
        return left.reshape(*leading, rows, -1), right.reshape(*leading, -1, 2 * columns)

    def _moments(self, cores: Array) -> Complex:
        """The `moments` (F, S, P, 3, 3) of the S cores that each frame has in `cores`."""
        total, count, _, rows = self._u.shape
        matrices = cores.reshape(total, -1, rows, 2 * self._v.shape[-1])
        return _finish_moments(self._u.reshape(total, 1, 3 * count, rows) @ matrices, self._v)


def project(frames: Array, echoes: Echoes) -> tuple[Array, CoreEchoes]:
    """The cores of time frames (F, N) that have been scaled to about 1, and the echoes in them."""
    if isinstance(echoes, CoreEchoes):
        return frames, echoes
    link, frames = echoes.link, frames.astype(np.complex64, order="C")
    reduced = CoreEchoes(link, echoes.spectrum)
    if echoes.spectrum.ndim == 1 and _core_size(link) * link.n <= _TABLE_ENTRIES:
        return np.tensordot(frames.view(np.float32), _sample_projector(echoes), 1), reduced
    doppler, delay = axes(link)
    cores = np.empty((len(frames), doppler.rank, 2, delay.rank), np.float32)
    for part in blocks(len(frames), doppler.rank * link.n, 2**16):
        shifted = frames[part, None] * doppler.ramps.conj()
        spectra = fft.fft(shifted, norm="forward", overwrite_x=True)
        spectra *= _unit_spectrum(echoes[part]).conj()[..., None, :]
        cores[part] = _parted(spectra @ delay.ramps.conj().T)
    return cores, reduced


def project_symbols(symbols: Array, link: Link) -> tuple[Array, CoreEchoes]:
    """`project` for the pilot's echoes, straight from demodulated frames in single precision."""
    projector = _symbol_projector(link)
    cores = tiled_product(symbols.view(np.float32), projector.reshape(2 * link.n, -1), _TABLE_TILE)
    return cores.reshape(-1, *projector.shape[1:]), CoreEchoes(link, pilot_echoes(link).spectrum)


def fits_in_cores(link: Link) -> bool:
    """Whether a whole estimate can be made on cores: in one whole frame, and a small box."""
    plain = not link.window and link.antennas == link.burst == 1
    return plain and _core_size(link) * max(_core_size(link), link.n) <= _TABLE_ENTRIES


def _core_size(link: Link) -> int:
    doppler, delay = axes(link)
    return doppler.rank * delay.rank


def _unit_spectrum(echoes: Echoes) -> Array:
    return np.asarray(echoes.spectrum / np.sqrt(echoes.energy)[..., None], np.complex64)


def _parted(matrices: Array) -> Array:
    """Complex matrices (..., K, L) as a core holds them, (..., K, 2, L)."""
    return np.stack([matrices.real, matrices.imag], axis=-2)


def _table(echoes: Echoes) -> Array:
    """The time frames t_ij, (Doppler rank, delay rank, N)."""
    doppler, delay = axes(echoes.link)
    delayed = fft.ifft(delay.ramps * _unit_spectrum(echoes))
    return np.asarray(doppler.ramps[:, None, :] * delayed, complex)


@lru_cache(maxsize=64)
def _sample_projector(echoes: Echoes) -> Array:
    return _projector(_table(echoes))


@lru_cache(maxsize=8)
def _symbol_projector(link: Link) -> Array:
    return _projector(link.waveform.from_time(_table(pilot_echoes(link))))


def _projector(table: Array) -> Array:
    """The cores (2 N, ...) of a 1 and of a j in each sample, which any frame is a real mix of."""
    matched = np.moveaxis(table.conj(), -1, 0)
    units = np.stack([matched, 1j * matched], axis=1).reshape(-1, *table.shape[:2])
    return np.ascontiguousarray(_parted(units), np.float32)


@lru_cache(maxsize=8)
def _echo_factors(link: Link) -> tuple[Array, Array]:
    """A and B such that the core of the pilot's echo is the matrix product (u A) (v B).

    That core is the sum over i and j of u_i v_j times the core of t_ij. Two Doppler ramps
    multiply to another ramp, so this table is of low rank between its Doppler and delay sides.
    """
    table = _table(pilot_echoes(link))
    rows, columns, _ = table.shape
    cores = _parted(np.tensordot(table, table.conj(), (2, 2)))
    sides = cores.transpose(0, 2, 1, 3, 4).reshape(rows * rows, -1)
    left, strengths, right = np.linalg.svd(sides, full_matrices=False)
    kept = strengths > _FACTOR_TOLERANCE * strengths[0]
    doppler = (left * strengths)[:, kept].reshape(rows, -1)
    delay = right[kept].reshape(-1, columns, 2 * columns).swapaxes(0, 1).reshape(columns, -1)
    return np.ascontiguousarray(doppler, np.float32), np.ascontiguousarray(delay, np.float32)


@compiled
def _finish_moments(halves: Array, v: Array) -> Complex:
    """(u^T C) v with up to two derivatives, from u^T C (F, S, 3 P, 2 L) and v (F, P, 3, L)."""
    (total, count, _, rank), signals = v.shape, halves.shape[1]
    moments = np.empty((total, signals, count, 3, 3), np.complex128)
    for f, s, p in np.ndindex(total, signals, count):
        value = by_k = by_l = by_kk = by_kl = by_ll = np.complex64(0)
        half, weights = halves[f, s, 3 * p : 3 * p + 3], v[f, p]
        for j in range(rank):
            plain = complex(half[0, j], half[0, rank + j])
            slope = complex(half[1, j], half[1, rank + j])
            bend = complex(half[2, j], half[2, rank + j])
            value += plain * weights[0, j]
            by_k += slope * weights[0, j]
            by_l += plain * weights[1, j]
            by_kk += bend * weights[0, j]
            by_kl += slope * weights[1, j]
            by_ll += plain * weights[2, j]
        table = moments[f, s, p]
        table[0, 0], table[0, 1], table[0, 2] = value, by_k, by_l
        table[1, 0], table[1, 1], table[1, 2] = by_k, by_kk, by_kl
        table[2, 0], table[2, 1], table[2, 2] = by_l, by_kl, by_ll
    return moments


@compiled
def _less(cores: Array, gains: Complex, echoes: Array) -> Array:
    """C - sum of h E, for gains (F, P) and the cores E (F, P, ...) of their echoes."""
    left = cores.copy()
    for f, p in np.ndindex(gains.shape):
        real, imaginary = np.float32(gains[f, p].real), np.float32(gains[f, p].imag)
        for i in range(cores.shape[1]):
            row, echo = left[f, i], echoes[f, p, i]
            for j in range(cores.shape[3]):
                row[0, j] -= real * echo[0, j] - imaginary * echo[1, j]
                row[1, j] -= real * echo[1, j] + imaginary * echo[0, j]
    return left
