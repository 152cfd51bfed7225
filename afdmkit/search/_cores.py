"""Frames reduced to the few numbers that an echo from the search box can tell apart.

With weights u and v from the box's two axes, the unit echo is b(k, l) = sum of u_i(k) v_j(l) t_ij,
for a table of fixed frames t_ij. A frame's *core* is the small matrix C_ij = t_ij^H r, so

    b(k, l)^H r = u(k)^T C v(l).

A core is linear in its frame, so echoes can be fitted to it and subtracted from it, with no
return to the samples. Cores place a clear peak to about 1e-5 bins. They are held as
complex64, (F, K, L), for the ranks K and L of the Doppler and delay axes.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit._compiled import compiled, kernel_part, multiply
from afdmkit.model._echoes import Echoes, blocks, pilot_echoes
from afdmkit.model._link import Link
from afdmkit.search._axes import axes
from afdmkit.search._products import product

# Beyond this many entries, FFTs project a frame faster than a table does.
_TABLE_ENTRIES = 2**18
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
        return _moments(frames[:, None], self._u, self._v)[:, 0]

    def gram(self) -> Complex:
        """The moments of the tangents' own cores."""
        total, count = self._u.shape[:2]
        tangents = _tangents(*self._factors(orders=2)).view(np.complex64)
        moments = _moments(tangents, self._u, self._v)[..., 0, :].reshape(total, count, 3, count, 3)
        return np.ascontiguousarray(np.einsum("fqypx->fxpyq", moments))

    def matched(self, frames: Array) -> Complex:
        return self.moments(frames)[..., 0, 0]

    def subtract(self, frames: Array, gains: Complex) -> Array:
        left, right = self._factors(orders=1)
        return _less(frames, gains.astype(np.complex64), left, right)

    def _factors(self, orders: int) -> tuple[Array, Array]:
        """u A and v B of `_echo_factors`, with derivatives: matrices for each (F, P, order)."""
        leading, rows, columns = (*self._u.shape[:2], orders), self._u.shape[-1], self._v.shape[-1]
        by_doppler, by_delay = _echo_factors(self._link)
        return (
            product(self._u[:, :, :orders], by_doppler).reshape(*leading, rows, -1),
            product(self._v[:, :, :orders], by_delay).reshape(*leading, -1, 2 * columns),
        )


def project(frames: Array, echoes: Echoes) -> tuple[Array, CoreEchoes]:
    """The cores of time frames (F, N) that have been scaled to about 1, and the echoes in them."""
    if isinstance(echoes, CoreEchoes):
        return frames, echoes
    link, frames = echoes.link, frames.astype(np.complex64, order="C")
    reduced = CoreEchoes(link, echoes.spectrum)
    if echoes.spectrum.ndim == 1 and _core_size(link) * link.n <= _TABLE_ENTRIES:
        return _projected(frames, _sample_projector(echoes)), reduced
    doppler, delay = axes(link)
    cores = np.empty((len(frames), doppler.rank, delay.rank), np.complex64)
    for part in blocks(len(frames), doppler.rank * link.n, 2**16):
        shifted = frames[part, None] * doppler.ramps.conj()
        spectra = fft.fft(shifted, norm="forward", overwrite_x=True)
        spectra *= _unit_spectrum(echoes[part]).conj()[..., None, :]
        cores[part] = spectra @ delay.ramps.conj().T
    return cores, reduced


def project_symbols(symbols: Array, link: Link) -> tuple[Array, CoreEchoes]:
    """`project` for the pilot's echoes, straight from demodulated frames in single precision."""
    reduced = CoreEchoes(link, pilot_echoes(link).spectrum)
    return _projected(symbols, _symbol_projector(link)), reduced


def fits_in_cores(link: Link) -> bool:
    """Whether a whole estimate can be made on cores: in one whole frame, and a small box."""
    plain = not link.window and link.antennas == link.burst == 1
    return plain and _core_size(link) * max(_core_size(link), link.n) <= _TABLE_ENTRIES


def _projected(frames: Array, projector: Array) -> Array:
    matrix = projector.reshape(len(projector), -1).view(np.float32)
    cores = product(frames.view(np.float32), matrix).view(np.complex64)
    return cores.reshape(len(frames), *projector.shape[1:])


def _core_size(link: Link) -> int:
    doppler, delay = axes(link)
    return doppler.rank * delay.rank


def _unit_spectrum(echoes: Echoes) -> Array:
    return np.asarray(echoes.spectrum / np.sqrt(echoes.energy)[..., None], np.complex64)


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
    return np.ascontiguousarray(units, np.complex64)


@lru_cache(maxsize=8)
def _echo_factors(link: Link) -> tuple[Array, Array]:
    """A and B such that the core of the pilot's echo is the matrix product (u A) (v B).

    That core is the sum over i and j of u_i v_j times the core of t_ij. Two Doppler ramps
    multiply to another ramp, so this table is of low rank between its Doppler and delay sides.
    A is real, and B holds the real and imaginary part of each number in turn.
    """
    table = _table(pilot_echoes(link))
    rows, columns, _ = table.shape
    overlaps = np.einsum("ijn,kln->ikjl", table, table.conj(), optimize=True)
    sides = np.ascontiguousarray(overlaps).reshape(rows * rows, -1).view(float)
    left, strengths, right = np.linalg.svd(sides, full_matrices=False)
    kept = strengths > _FACTOR_TOLERANCE * strengths[0]
    doppler = (left * strengths)[:, kept].reshape(rows, -1)
    delay = right[kept].reshape(-1, columns, 2 * columns).swapaxes(0, 1).reshape(columns, -1)
    return np.ascontiguousarray(doppler, np.float32), np.ascontiguousarray(delay, np.float32)


@compiled
def _moments(cores: Array, u: Array, v: Array) -> Complex:
    """A = u^T C v and its derivatives in k and l, which fall on u and on v respectively.

    Each frame has S `cores` C, (F, S, K, L). `u` (F, P, 3, K) holds u, u' and u'' for each of
    its targets, and `v` (F, P, 3, L) likewise. The result is `moments` for each, (F, S, P, 3, 3).
    """
    (total, count, _, rank), signals = v.shape, cores.shape[1]
    moments = np.empty((total, signals, count, 3, 3), np.complex128)
    uc = np.empty((3 * count, rank), np.complex64)
    # u is real, so it multiplies real and imaginary parts alike.
    all_u, c_parts = u.reshape(total, 3 * count, u.shape[3]), cores.view(np.float32)
    uc_parts = uc.view(np.float32)
    for f, s in np.ndindex(total, signals):
        multiply(all_u[f], c_parts[f, s], uc_parts)
        for p in range(count):
            value = by_k = by_l = by_kk = by_kl = by_ll = np.complex64(0)
            for j in range(rank):
                uc_plain, uc_slope, uc_bend = uc[3 * p, j], uc[3 * p + 1, j], uc[3 * p + 2, j]
                v_plain, v_slope, v_bend = v[f, p, 0, j], v[f, p, 1, j], v[f, p, 2, j]
                value += _scaled(uc_plain, v_plain)
                by_k += _scaled(uc_slope, v_plain)
                by_l += _scaled(uc_plain, v_slope)
                by_kk += _scaled(uc_bend, v_plain)
                by_kl += _scaled(uc_slope, v_slope)
                by_ll += _scaled(uc_plain, v_bend)
            table = moments[f, s, p]
            table[0, 0], table[0, 1], table[0, 2] = value, by_k, by_l
            table[1, 0], table[1, 1], table[1, 2] = by_k, by_kk, by_kl
            table[2, 0], table[2, 1], table[2, 2] = by_l, by_kl, by_ll
    return moments


@kernel_part
def _scaled(number: complex, factor: float) -> Any:
    """Numba would make the `factor` complex first, and so multiply twice as often."""
    return complex(number.real * factor, number.imag * factor)


@compiled
def _tangents(left: Array, right: Array) -> Array:
    """The cores of b, db/dk and db/dl for each target, from its `_factors`, as pairs of parts."""
    total, count, _, rows, _ = left.shape
    tangents = np.empty((total, 3 * count, rows, right.shape[4]), np.float32)
    for f, p in np.ndindex(total, count):
        ua, ua_slope, vb, vb_slope = left[f, p, 0], left[f, p, 1], right[f, p, 0], right[f, p, 1]
        multiply(ua, vb, tangents[f, 3 * p])
        multiply(ua_slope, vb, tangents[f, 3 * p + 1])
        multiply(ua, vb_slope, tangents[f, 3 * p + 2])
    return tangents


@compiled
def _less(cores: Array, gains: Array, left: Array, right: Array) -> Array:
    """C - sum of h E, for gains (F, P), where E = (u A) (v B) is the core of each one's echo."""
    rest, echo = cores.copy(), np.empty_like(cores[0])
    e, e_parts = echo.reshape(-1), echo.view(np.float32)
    for f, p in np.ndindex(gains.shape):
        multiply(left[f, p, 0], right[f, p, 0], e_parts)
        h, c = gains[f, p], rest[f].reshape(-1)
        for i in range(len(e)):
            c[i] -= h * e[i]
    return rest
