"""The two sides of the search box, along which every ramp is a mix of a few fixed ones."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from afdmkit._arrays import Array, Real
from afdmkit._compiled import compiled
from afdmkit._errors import InputError
from afdmkit.model._link import Link, band_of
from afdmkit.model._ramps import Band
from afdmkit.search._products import product

MAX_BOX_SIDE = 1024
MAX_BOX_SAMPLES = 2**23
# The fixed ramps reproduce any ramp in the box to within this.
_RANK_TOLERANCE = 5e-5
# The grid has this many points to a bin, and more behind a pulse.
_GRID_POINTS = 4
# A box with no width still needs an interval for its series.
_LEAST_RADIUS = 0.25


@dataclass(frozen=True, eq=False)
class Axis:
    """One side of the box: the centred ramp at x is `weights`(x) @ `ramps`, with real weights.

    The weights are a Chebyshev `series` in (x - `middle`) / `radius`. `on_grid` has a column
    of them for each point of `grid`.
    """

    grid: Real
    ramps: Array
    on_grid: Array
    series: Array
    middle: float
    radius: float

    @property
    def rank(self) -> int:
        return len(self.ramps)

    def weights(self, positions: Real) -> Array:
        """The weights and their first two derivatives: (...) to (..., 3, rank)."""
        terms = _chebyshev((positions.ravel() - self.middle) / self.radius, len(self.series))
        return product(terms, self.series).reshape(*positions.shape, 3, self.rank)


@lru_cache(maxsize=8)
def axes(link: Link) -> tuple[Axis, Axis]:
    """The Doppler and delay sides of the search box."""
    # A Doppler shift does to the samples what a delay does to the bins of a one-sided band.
    return (
        _axis(Band(link.n, "one_sided"), *link.doppler_range, "k_max"),
        _axis(band_of(link), *link.delay_range, "l_max"),
    )


@lru_cache(maxsize=8)
def _axis(band: Band, low: float, high: float, setting: str) -> Axis:
    """The ramps from `low` to `high`, sampled at Chebyshev nodes and cut to their main modes."""
    n = band.n
    widest = min(MAX_BOX_SIDE, MAX_BOX_SAMPLES // n)
    if high - low > widest:
        raise InputError(
            f"the search box spans {high - low:g} bins, over the limit of {widest} at N = {n}. "
            f"Lower {setting}."
        )
    middle, radius = (low + high) / 2, max((high - low) / 2, _LEAST_RADIUS)
    # A pulse widens the band, so its ramps turn faster and its peaks can be narrower.
    widening = 1 + band.rolloff
    nodes = chebyshev.chebpts1(_terms_needed(widening * radius))
    places = middle + radius * nodes
    exact = band.response(places) * np.exp(2j * np.pi / n * band.centre * places)[:, None]
    powers, vectors = np.linalg.eigh(exact.view(float) @ exact.view(float).T)
    vectors = vectors[:, powers > _RANK_TOLERANCE**2 * powers[-1]]
    series = np.zeros((len(nodes), 3, vectors.shape[1]))
    series[:, 0] = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), vectors)
    for order in (1, 2):
        series[:-order, order] = chebyshev.chebder(series[:, 0], order, 1 / radius)
    grid = np.linspace(low, high, math.ceil(_GRID_POINTS * widening * (high - low)) + 1)
    on_grid = chebyshev.chebvander((grid - middle) / radius, len(nodes) - 1) @ series[:, 0]
    return Axis(
        grid,
        (vectors.T @ exact).astype(np.complex64),
        np.ascontiguousarray(on_grid.T, np.float32),
        np.ascontiguousarray(series.reshape(len(nodes), -1), np.float32),
        middle,
        radius,
    )


def _terms_needed(radius: float) -> int:
    """The length of a series for exp(j pi radius x) on [-1, 1], to single precision.

    Its coefficients are the Bessel values J_m(pi radius). They fall off beyond m = pi radius, over
    a width that grows as the cube root.
    """
    return math.ceil(np.pi * radius + 7 * math.cbrt(radius)) + 4


@compiled
def _chebyshev(x: Real, count: int) -> Array:
    """T_0(x) to T_(count - 1)(x), by T_(m + 1) = 2 x T_m - T_(m - 1): (F,) to (F, count)."""
    terms = np.empty((len(x), count), np.float32)
    for f in range(len(x)):
        before, term = x[f], 1.0
        for m in range(count):
            terms[f, m] = term
            before, term = term, 2 * x[f] * term - before
    return terms
