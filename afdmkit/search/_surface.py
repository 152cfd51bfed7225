"""The matched filter |a(k, l)^H r| / |a| over the whole search box, in single precision.

Over a short range, a Doppler or delay ramp is a mix of a few fixed ramps. So the surface of a
frame is u(k)^T C v(l) for a small matrix C, and all of its peaks can be located from C alone.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.model._echoes import Echoes, blocks, energies, pilot_echoes, search_box
from afdmkit.model._link import Link, band_of
from afdmkit.model._ramps import Band
from afdmkit.search._newton import (
    GRADIENT_THEN_HESSIAN,
    Expansion,
    descend,
    expand_peak,
    newton_step,
)

MAX_BOX_SIDE = 1024
MAX_BOX_SAMPLES = 2**23
# The quarter-bin grid sees at least this much of a peak's height.
GRID_LOSS = 0.88
_RANK_TOLERANCE = 5e-5
_TABLE_ENTRIES = 2**18
_NOT_ZERO = np.float64(1e-30)
_NEIGHBOURS = np.mgrid[-1:2, -1:2, :1].reshape(3, 1, 9)
_STENCILS = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])
_DIFFERENCES = -np.kron(_STENCILS, _STENCILS)[GRADIENT_THEN_HESSIAN].T


@dataclass(frozen=True, eq=False)
class _Axis:
    """Ramps along one side of the box: ramp(x) = weights(x) @ `ramps`, with real weights."""

    grid: Real
    ramps: Array
    on_grid: Array
    series: Array
    middle: float
    radius: float

    def weights(self, positions: Real) -> Array:
        """The weights and their first two derivatives: (F,) to (F, 3, rank)."""
        unit = np.minimum(np.maximum((positions - self.middle) / self.radius, -1), 1)
        orders = np.arange(len(self.series), dtype=np.float32)
        terms = np.cos(np.arccos(unit).astype(np.float32)[:, None] * orders)
        return np.reshape(terms @ self.series, (len(positions), 3, -1))


class MatchedFilter:
    """The surfaces of time frames (F, N) that have been scaled to about 1."""

    def __init__(self, frames: Complex, echoes: Echoes) -> None:
        self.echoes, self.link = echoes, echoes.link
        self.doppler, self.delay = axes(self.link)
        self.cores = _project(frames.astype(np.complex64), echoes)

    def peaks(self, within: float) -> tuple[Indices, Real]:
        """The frames (C,) and rough points (C, 2) of peaks that may reach `within` of the best."""
        rank, _, count = self.cores.shape
        half = self.delay.on_grid @ self.cores.view(np.float32)
        values = (self.doppler.on_grid @ half.reshape(rank, -1)).view(np.complex64)
        heights = np.abs(values).reshape(len(self.doppler.grid), -1, count)
        if self.link.window:
            heights *= _window_weights(self.link)
        elif self.link.rolloff:
            heights /= np.sqrt(self.echoes.kept(self.delay.grid[:, None])).astype(np.float32)
        rows, cells = grid_peaks(heights, within * GRID_LOSS)
        lower, upper = search_box(self.link)
        spacing = (upper - lower) / [max(size - 1, 1) for size in heights.shape[:2]]
        return rows, np.minimum(lower + cells * spacing, upper)

    def climb(self, rows: Indices, points: Real) -> tuple[Real, Real]:
        """The nearest summits (C, 2), to about 1e-5 bins, and their heights. Not for windows."""
        cores = self.cores.transpose(2, 0, 1)[rows].view(np.float32)
        heights = np.empty(len(rows))

        def expand(active: Indices, trial: Real) -> Expansion:
            half = self.doppler.weights(trial[:, 0]) @ cores[active]
            moments = half.view(np.complex64) @ self.delay.weights(trial[:, 1]).mT
            echoes = self.echoes[rows[active]] if self.link.rolloff else None
            expansion = expand_peak(moments, echoes.log_norm(trial[:, 1]) if echoes else None)
            heights[active] = np.exp(-expansion[0])
            return expansion

        lower, upper = search_box(self.link)
        return descend(expand, points, lower, upper, last_step=8e-3)[0], heights


def grid_peaks(heights: Array, within: float) -> tuple[Indices, Real]:
    """The local maxima of surfaces (K, L, F) that are `within` of their surface's best.

    Gives the frame of each, (C,) in rising order, and its row and column, (C, 2), with the
    fractions of a cell that a quadratic through its neighbours adds.
    """
    shape, flat = heights.shape, heights.reshape(-1, heights.shape[2])
    cells = np.flatnonzero(flat >= within * flat.max(axis=0))
    places = np.array(np.unravel_index(cells, shape))
    around = np.ravel_multi_index(tuple(places[..., None] + _NEIGHBOURS), shape, mode="clip")
    values = flat.take(around)
    # argmax takes the first of equals, so a flat stretch gives one peak.
    highest = np.flatnonzero(around[np.arange(len(cells)), values.argmax(axis=1)] == cells)
    highest = highest[places[2, highest].argsort(kind="stable")]
    places, values = places.take(highest, axis=1), values.take(highest, axis=0)
    local = np.log(values + _NOT_ZERO) @ _DIFFERENCES
    step = newton_step(local[:, :2], local[:, 2:].reshape(-1, 2, 2))
    return places[2], np.maximum(places[:2].T + np.minimum(np.maximum(step, -0.7), 0.7), 0)


def axes(link: Link) -> tuple[_Axis, _Axis]:
    """The Doppler and delay sides of the search box."""
    # A Doppler shift does to the samples what a delay does to the bins of a one-sided band.
    return (
        _axis(Band(link.n, "one_sided"), *link.doppler_range, "k_max"),
        _axis(band_of(link), *link.delay_range, "l_max"),
    )


def frame_cost(link: Link) -> int:
    """About how many numbers the search holds for each frame."""
    doppler, delay = axes(link)
    return max(link.n, len(doppler.grid) * len(delay.grid) // 4)


@lru_cache(maxsize=8)
def _axis(band: Band, low: float, high: float, setting: str) -> _Axis:
    n = band.n
    widest = min(MAX_BOX_SIDE, MAX_BOX_SAMPLES // n)
    if high - low > widest:
        raise InputError(
            f"the search box spans {high - low:g} bins, over the limit of {widest} at N = {n}. "
            f"Lower {setting}."
        )
    middle, radius = (low + high) / 2, max((high - low) / 2, 0.25)
    # A pulse widens the band, so its ramps turn faster and its peaks can be narrower.
    widening = 1 + band.rolloff
    turns = widening * radius
    nodes = chebyshev.chebpts1(math.ceil(np.pi * turns + 7 * turns ** (1 / 3)) + 4)
    places = middle + radius * nodes
    exact = band.response(places) * np.exp(2j * np.pi / n * band.centre * places)[:, None]
    powers, vectors = np.linalg.eigh(exact.view(float) @ exact.view(float).T)
    vectors = vectors[:, powers > _RANK_TOLERANCE**2 * powers[-1]]
    series = np.zeros((len(nodes), 3, vectors.shape[1]))
    series[:, 0] = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), vectors)
    for order in (1, 2):
        series[:-order, order] = chebyshev.chebder(series[:, 0], order, 1 / radius)
    grid = np.linspace(low, high, math.ceil(4 * widening * (high - low)) + 1)
    on_grid = chebyshev.chebvander((grid - middle) / radius, len(nodes) - 1) @ series[:, 0]
    return _Axis(
        grid,
        (vectors.T @ exact).astype(np.complex64),
        on_grid.astype(np.float32),
        series.reshape(len(nodes), -1).astype(np.float32),
        middle,
        radius,
    )


def _project(frames: Array, echoes: Echoes) -> Array:
    """The matrices C, (Doppler rank, delay rank, F), of r^H a up to a factor for each frame."""
    doppler, delay = axes(echoes.link)
    count, n = frames.shape
    shape = len(doppler.ramps), len(delay.ramps), count
    np.conjugate(frames, out=frames)
    if echoes.spectrum.ndim == 1 and shape[0] * shape[1] * n <= _TABLE_ENTRIES:
        return np.reshape(_table(echoes) @ frames.T, shape)
    cores = np.empty(shape, np.complex64)
    for part in blocks(count, shape[0] * n, 2**16):
        spectra = fft.ifft(doppler.ramps[:, None, :] * frames[part], overwrite_x=True)
        spectra *= _unit_spectrum(echoes[part])
        products = spectra.reshape(-1, n) @ delay.ramps.T
        cores[..., part] = products.reshape(shape[0], -1, shape[1]).mT
    return cores


@lru_cache(maxsize=64)
def _table(echoes: Echoes) -> Array:
    """The echo of every pair of fixed ramps, so that one product projects a batch."""
    doppler, delay = axes(echoes.link)
    delayed = fft.ifft(delay.ramps * _unit_spectrum(echoes))
    return np.reshape(doppler.ramps[:, None, :] * delayed, (-1, echoes.link.n))


def _unit_spectrum(echoes: Echoes) -> Array:
    return np.asarray(echoes.spectrum / np.sqrt(echoes.energy)[..., None], np.complex64)


@lru_cache(maxsize=64)
def _window_weights(link: Link) -> Array:
    """1 / |a| on the grid, (K, L, 1): a window keeps more of some echoes than of others."""
    doppler, delay = axes(link)
    points = np.stack(np.meshgrid(doppler.grid, delay.grid, indexing="ij"), axis=-1).reshape(-1, 2)
    echoes = pilot_echoes(link)
    parts = [energies(echoes.at(points[None, part]))[0] for part in blocks(len(points), link.n)]
    kept = np.concatenate(parts).reshape(len(doppler.grid), -1, 1) / echoes.energy
    return np.asarray(1 / np.sqrt(kept + 1e-6), np.float32)
