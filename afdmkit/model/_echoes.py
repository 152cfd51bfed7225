"""Echoes a = D(k) P(l) s of a known time frame s, and their derivatives in k and l.

For the pilot, h A a is y_p in equation (6) of the paper, and the derivatives give equations (45)
and (46). They are kept in time, as the unitary A changes no inner product.

A point is a pair (k, l). Derivatives are centred: they are those of a times `centring`, which
keeps the phase still at the middle of the frame and of the band. Gain and position then decouple.
The unit echo b is the centred echo over the root of its `energy`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol, Self

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.model._aperture import DELAY_ORDER, DOPPLER_ORDER, targets_at
from afdmkit.model._link import Link, band_of
from afdmkit.model._ramps import doppler_ramp

# A pulse can null an echo altogether: a lone tone at the band's edge, delayed by half a sample.
_LEAST_KEPT = 1e-12


@dataclass(frozen=True, eq=False)
class Echoes:
    """The echoes on `link` of the frame whose FFT is `spectrum`: (N,), or (F, N) for one each."""

    link: Link
    spectrum: Complex

    @classmethod
    def of(cls, symbols: Array, link: Link) -> "Echoes":
        """The echoes of sent frames x, (N,) or (F, N)."""
        return cls(link, fft.fft(link.waveform.to_time(symbols)))

    def __getitem__(self, rows: Indices | slice) -> Self:
        return self if self.spectrum.ndim == 1 else type(self)(self.link, self.spectrum[rows])

    @property
    def samples(self) -> int:
        """The length of one observation."""
        return self.link.n

    @property
    def has_known_norm(self) -> bool:
        """Whether `energy` and `log_norm` give the norm of what is observed of every echo."""
        return not self.link.window

    def box(self, count: int = 1) -> Real:
        """The lower and upper bounds of `count` points in a row."""
        return search_box(self.link, count)

    def points(self, targets: Real) -> Real:
        """Rows (..., C) to the points (..., C - 2) that a search moves."""
        return targets[..., 2:]

    def targets(self, gains: Complex, points: Real) -> Real:
        """Gains (...) and points (..., C - 2) to rows (..., C)."""
        return targets_at(gains, points)

    @cached_property
    def energy(self) -> Real:
        """|a|^2 at a whole delay, before any window: () or (F,)."""
        energy: Real = energies(self.spectrum) / self.link.n
        return energy

    @cached_property
    def dip(self) -> Real:
        """The share of `energy` that a pulse loses to a delay of half a sample: () or (F,)."""
        lost = abs(self.spectrum) ** 2 @ band_of(self.link).dips / self.link.n
        dip: Real = lost / np.maximum(self.energy, np.finfo(float).tiny)
        return dip

    def kept(self, delays: Array) -> Real:
        """|a|^2 / `energy` = 1 - dip sin^2(pi l). Any axis of frames comes last in `delays`."""
        kept: Real = np.maximum(1 - self.dip * np.sin(np.pi * delays) ** 2, _LEAST_KEPT)
        return kept

    def log_norm(self, delays: Real) -> tuple[Real, Real, Real]:
        """ln sqrt(`kept`), and its first and second derivatives in l."""
        kept, angle = self.kept(delays), 2 * np.pi * delays
        slope = -np.pi / 2 * self.dip * np.sin(angle) / kept
        return np.log(kept) / 2, slope, -(np.pi**2) * self.dip * np.cos(angle) / kept - 2 * slope**2

    def delay_derivatives(self, points: Real, orders: int) -> Complex:
        """a, da/dl and so on, before any window: (F, P, 2) to (orders, F, P, N)."""
        # Scaling the spectrum spares the transforms a pass.
        spectrum = self.spectrum[..., None, :] * (1 / self.link.n)
        spectra = band_of(self.link).derivatives(points[..., 1], orders, spectrum, centred=True)
        derivatives: Complex = fft.ifft(spectra, norm="forward", overwrite_x=True)
        derivatives *= doppler_ramp(points[..., 0], self.link.n)
        return derivatives

    def at(self, points: Real) -> Complex:
        """The observed part of a: (F, P, 2) to (F, P, N)."""
        return observe(self.delay_derivatives(points, 1)[0], self.link)

    def tangents(self, delay_derivatives: Complex) -> Complex:
        """The observed parts of a, da/dk and da/dl, (F, 3, P, N)."""
        _, frames, count, n = delay_derivatives.shape
        columns = np.empty((frames, 3, count, n), complex)
        echo, by_doppler, by_delay = columns.swapaxes(0, 1)
        echo[:], by_delay[:] = delay_derivatives[:2]
        np.multiply(echo, doppler_slopes(n)[1], out=by_doppler)
        return observe(columns, self.link)

    def to_unit(self, points: Real) -> Complex:
        """The factors (F, P) that turn the echoes a at `points` (F, P, 2) into unit echoes b."""
        norms = np.sqrt(np.maximum(self.energy, np.finfo(float).tiny))
        factors: Complex = centring(points, self.link) / norms[..., None]
        return factors

    def near(self, points: Real) -> "Nearby":
        """The unit echoes at `points` (F, P, 2), with their derivatives."""
        return _NearbySamples(self, points)

    def subtract(self, frames: Array, gains: Complex, points: Real) -> Array:
        """r - sum of h a, for frames (F, N), gains (F, P) and points (F, P, 2)."""
        residual = np.empty_like(frames)
        for part in blocks(len(frames), gains.shape[1] * self.link.n):
            echo = gains[part, None, :] @ self[part].at(points[part])
            np.subtract(frames[part], echo[:, 0], out=residual[part])
        return residual


class Nearby(Protocol):
    """All that a fit needs of the unit echoes b at some points (F, P, 2).

    d_0 leaves an echo alone, and d_1 and d_2 differentiate it in k and l. An array adds d_3.
    """

    def moments(self, frames: Array) -> Complex:
        """(d_x d_y b)^H r, as (F, P, 3, 3)."""

    def gram(self) -> Complex:
        """(d_x b_p)^H d_y b_q, as (F, 3, P, 3, P)."""

    def matched(self, frames: Array) -> Complex:
        """b^H r, as (F, P)."""

    def subtract(self, frames: Array, gains: Complex) -> Array:
        """r - sum of h b."""


class _NearbySamples:
    """`Nearby` for time frames (F, N). The unit echoes' factors are applied to the sums."""

    def __init__(self, echoes: Echoes, points: Real) -> None:
        self._echoes, self._unit = echoes, echoes.to_unit(points)
        self._derivatives = echoes.delay_derivatives(points, 3)

    def moments(self, frames: Array) -> Complex:
        products = self._derivatives * frames.conj()[:, None, :]
        n = frames.shape[1]
        # Axes: the derivatives in l, the frame, the target, and the derivatives in k.
        sums = (products.reshape(-1, n) @ doppler_slopes(n).T).reshape(*products.shape[:-1], 3)
        table = sums[DELAY_ORDER, :, :, DOPPLER_ORDER] * self._unit
        return np.conj(table.transpose(2, 3, 0, 1))

    def gram(self) -> Complex:
        total, kinds, count, n = self._tangents.shape
        columns = self._tangents.reshape(total, -1, n)
        gram: Complex = (columns.conj() @ columns.mT).reshape(total, kinds, count, kinds, count)
        gram *= (self._unit.conj()[:, :, None] * self._unit[:, None, :])[:, None, :, None]
        return gram

    def matched(self, frames: Array) -> Complex:
        matched: Complex = np.vecdot(self._tangents[:, 0], frames[:, None]) * self._unit.conj()
        return matched

    def subtract(self, frames: Array, gains: Complex) -> Array:
        return np.asarray(frames - ((gains * self._unit)[:, None] @ self._tangents[:, 0])[:, 0])

    @cached_property
    def _tangents(self) -> Complex:
        return self._echoes.tangents(self._derivatives)


@lru_cache(maxsize=64)
def pilot_echoes(link: Link) -> Echoes:
    """The echoes of the pilot alone."""
    if not link.layout.pilot.any():
        raise InputError(
            "this layout has no pilot, so a receiver that does not know the data cannot find "
            "targets. Add a pilot, or use the known_data estimator."
        )
    return Echoes.of(link.layout.pilot, link)


@lru_cache(maxsize=8)
def doppler_slopes(n: int) -> Complex:
    """(3, N): the factors on an echo's samples that give its derivatives 0 to 2 in k."""
    first = (-2j * np.pi / n) * (np.arange(n) - (n - 1) / 2)
    return np.stack([np.ones_like(first), first, first * first])


def centring(points: Real, link: Link) -> Complex:
    """The phase that turns an echo into its centred form: (..., 2) to (...)."""
    middles = np.array([(link.n - 1) / 2, band_of(link).centre])
    phase: Complex = np.exp(points @ (2j * np.pi / link.n * middles))
    return phase


@lru_cache(maxsize=256)
def search_box(link: Link, count: int = 1) -> Real:
    """The lower and upper bounds (2, 2 count) of `count` points in a row."""
    box = np.array([link.doppler_range, link.delay_range] * count, float).T
    box.flags.writeable = False
    return box


def observe(frames: Complex, link: Link) -> Complex:
    """Time frames (..., N), or rows of several, less whatever falls outside the link's window."""
    if not link.window:
        return frames
    symbols = link.waveform.from_time(frames.reshape(-1, link.n))
    return link.waveform.to_time(symbols * link.observed).reshape(frames.shape)


def energies(frames: Array) -> Real:
    """|r|^2: (..., N) to (...)."""
    energy: Real = np.vecdot(frames, frames).real
    return energy


def magnitudes(frames: Array) -> Real:
    """The largest real or imaginary part in size, which cannot overflow: (F, N) to (F,)."""
    parts = np.ascontiguousarray(frames).view(frames.real.dtype)
    largest: Real = np.maximum(parts.max(axis=-1), -parts.min(axis=-1), dtype=float)
    return largest


def blocks(count: int, width: int, size: int = 2**15) -> Iterator[slice]:
    """Slices over `count` rows of `width` numbers, about `size` numbers at a time.

    The default keeps temporary arrays in cache.
    """
    rows = max(size // width, 1)
    return (slice(first, first + rows) for first in range(0, count, rows))
