"""The matched filter |b(k, l)^H r| on a grid over the whole search box, and its peaks."""

import math
from functools import lru_cache

import numpy as np

from afdmkit._arrays import Array, Indices, Real
from afdmkit._compiled import compiled
from afdmkit.model._echoes import Echoes, blocks, energies, pilot_echoes, search_box
from afdmkit.model._link import Link
from afdmkit.search._axes import axes
from afdmkit.search._newton import newton_step

# The quarter-bin grid sees at least this much of a peak's height.
GRID_LOSS = 0.88
# The top of a peak lies within this many cells of its highest grid point.
_FURTHEST = 0.7
_NOT_ZERO = 1e-60


def surface_peaks(cores: Array, echoes: Echoes, within: float) -> tuple[Indices, Real]:
    """The frames (C,) and rough points (C, 2) of peaks that may reach `within` of the best."""
    sizes = [len(axis.grid) for axis in axes(echoes.link)]
    powers = np.empty((len(cores), *sizes), np.float32)
    for part in blocks(len(cores), sizes[0] * sizes[1]):
        _fill_surface(cores[part], echoes[part], powers[part])
    rows, cells = grid_peaks(powers, within * GRID_LOSS)
    lower, upper = search_box(echoes.link)
    spacing = (upper - lower) / [max(size - 1, 1) for size in sizes]
    return rows, np.minimum(lower + cells * spacing, upper)


def grid_peaks(powers: Array, within: float) -> tuple[Indices, Real]:
    """The local maxima of squared heights (F, K, L) that are `within` of their frame's highest.

    Gives the frame of each, (C,) in rising order, and its row and column, (C, 2), with the
    fractions of a cell that a quadratic through the logarithms of its neighbours adds.
    """
    powers = powers.astype(np.float32, copy=False)
    places = np.column_stack(np.unravel_index(_local_maxima(powers, within**2), powers.shape))
    fractions = np.clip(newton_step(*_quadratics(powers, places)), -_FURTHEST, _FURTHEST)
    return places[:, 0].copy(), np.maximum(places[:, 1:] + fractions, 0)


def frame_cost(link: Link) -> int:
    """About how many numbers the search holds for each frame."""
    doppler, delay = axes(link)
    return max(link.n, len(doppler.grid) * len(delay.grid) // 4)


def _fill_surface(cores: Array, echoes: Echoes, powers: Array) -> None:
    """Write |u(k)^T C v(l)|^2 / |b|^2 into `powers` (F, K, L)."""
    link = echoes.link
    doppler, delay = axes(link)
    along_delay = cores.reshape(len(cores), -1, delay.rank) @ delay.on_grid
    _squares(doppler.on_grid.T @ along_delay.reshape(len(cores), doppler.rank, -1), powers)
    if link.window:
        powers /= _kept_by_window(link)
    elif link.rolloff:
        powers /= echoes.kept(delay.grid[:, None]).T[:, None].astype(np.float32)


@lru_cache(maxsize=64)
def _kept_by_window(link: Link) -> Array:
    """|b|^2 on the grid, (K, L): a window keeps more of some echoes than of others."""
    doppler, delay = axes(link)
    points = np.stack(np.meshgrid(doppler.grid, delay.grid, indexing="ij"), axis=-1).reshape(-1, 2)
    echoes = pilot_echoes(link)
    parts = [energies(echoes.at(points[None, part]))[0] for part in blocks(len(points), link.n)]
    kept = np.concatenate(parts).reshape(len(doppler.grid), -1) / echoes.energy
    return np.asarray(kept + 1e-6, np.float32)


@compiled
def _squares(parts: Array, powers: Array) -> None:
    """Write re^2 + im^2 into `powers` (F, K, L), from `parts` (F, K, 2 L)."""
    total, rows, columns = powers.shape
    for f in range(total):
        for i in range(rows):
            real, imaginary = parts[f, i, :columns], parts[f, i, columns:]
            for j in range(columns):
                powers[f, i, j] = real[j] * real[j] + imaginary[j] * imaginary[j]


@compiled
def _local_maxima(powers: Array, share: float) -> Indices:
    """The flat places in `powers` that top their neighbours, and `share` of their frame's top.

    The first of equals counts as the higher, so a level stretch gives one peak.
    """
    total, rows, columns = powers.shape
    # Positive floats compare as their bits do, and a search for the largest integer vectorises.
    bits, top_bits = powers.view(np.int32), np.empty(rows, np.int32)
    tops, places = top_bits.view(np.float32), [0][:0]
    for f in range(total):
        highest = np.float32(0)
        for i in range(rows):
            top = bits[f, i, 0]
            for j in range(columns):
                top = max(top, bits[f, i, j])
            top_bits[i] = top
            highest = max(highest, tops[i])
        for i in range(rows):
            for j in range(columns if tops[i] >= share * highest else 0):
                power = powers[f, i, j]
                if power < share * highest:
                    continue
                beaten = False
                for row in range(max(i - 1, 0), min(i + 2, rows)):
                    for column in range(max(j - 1, 0), min(j + 2, columns)):
                        other, earlier = powers[f, row, column], (row, column) < (i, j)
                        beaten |= other >= power if earlier else other > power
                if not beaten:
                    places.append((f * rows + i) * columns + j)
    return np.array(places)


@compiled
def _quadratics(powers: Array, places: Indices) -> tuple[Real, Real]:
    """The gradient and Hessian of -ln `powers` at `places` (C, 3), by central differences."""
    _, rows, columns = powers.shape
    gradient, hessian = np.empty((len(places), 2)), np.empty((len(places), 2, 2))
    cost = np.empty((3, 3))
    for c in range(len(places)):
        f, i, j = places[c, 0], places[c, 1], places[c, 2]
        for x in range(-1, 2):
            for y in range(-1, 2):
                row, column = min(max(i + x, 0), rows - 1), min(max(j + y, 0), columns - 1)
                # Negative indices wrap, so that cost[x, y] is x rows and y columns from the peak.
                cost[x, y] = -math.log(powers[f, row, column] + _NOT_ZERO)
        gradient[c, 0] = (cost[1, 0] - cost[-1, 0]) / 2
        gradient[c, 1] = (cost[0, 1] - cost[0, -1]) / 2
        hessian[c, 0, 0] = cost[1, 0] - 2 * cost[0, 0] + cost[-1, 0]
        hessian[c, 1, 1] = cost[0, 1] - 2 * cost[0, 0] + cost[0, -1]
        twist = (cost[1, 1] - cost[1, -1] - cost[-1, 1] + cost[-1, -1]) / 4
        hessian[c, 0, 1] = hessian[c, 1, 0] = twist
    return gradient, hessian
