"""The matched filter |b(k, l)^H r| on a grid over the whole search box, and its peaks.

The highest of them, once refined, is the maximum in equation (42) of the paper.
"""

import math
from functools import lru_cache

import numpy as np

from afdmkit._arrays import Array, Indices, Real
from afdmkit._compiled import compiled, kernel_part, multiply
from afdmkit.model._echoes import Echoes, blocks, energies, pilot_echoes, search_box
from afdmkit.model._link import Link
from afdmkit.search._axes import axes
from afdmkit.search._newton import newton_step

# The quarter-bin grid sees at least this much of a peak's height.
GRID_LOSS = 0.88
# The top of a peak lies within this many cells of its highest grid point.
_FURTHEST = 0.7
_NOT_ZERO = 1e-60
# Cells are passed over this many at a time, which vectorises, until a run holds a high one.
_RUN = 64
# A window may keep nothing of some echoes, and this keeps their weights finite.
_LEAST_KEPT = 1e-6


def surface_peaks(cores: Array, echoes: Echoes, within: float) -> tuple[Indices, Real]:
    """The frames (C,) and rough points (C, 2) of peaks that may reach `within` of the best."""
    doppler, delay = axes(echoes.link)
    kept = _kept_on_grid(echoes)
    weights = np.empty((len(kept), len(doppler.grid), len(delay.grid)), np.float32)
    weights[:] = 1 / kept
    share = (within * GRID_LOSS) ** 2
    u = doppler.on_grid.T.copy()
    rows, cells = _tops(_scan_cores(cores, u, delay.on_grid, weights, share))
    lower, upper = search_box(echoes.link)
    spacing = (upper - lower) / [max(len(axis.grid) - 1, 1) for axis in (doppler, delay)]
    return rows, np.minimum(lower + cells * spacing, upper)


def grid_peaks(powers: Array, within: float) -> tuple[Indices, Real]:
    """The local maxima of squared heights (F, K, L) that are `within` of their frame's highest.

    Gives the frame of each, (C,) in rising order, and its row and column, (C, 2).
    """
    return _tops(_scan_grids(powers.astype(np.float32), within**2))


def frame_cost(link: Link) -> int:
    """About how many numbers the search holds for each frame."""
    doppler, delay = axes(link)
    return max(link.n, len(doppler.grid) * len(delay.grid) // 4)


def _kept_on_grid(echoes: Echoes) -> Array:
    """|b|^2, as (F or 1, K or 1, L)."""
    if echoes.link.window:
        return _kept_by_window(echoes.link)[None]
    return echoes.kept(axes(echoes.link)[1].grid[:, None]).T[:, None]


@lru_cache(maxsize=64)
def _kept_by_window(link: Link) -> Array:
    """|b|^2 on the grid, (K, L): a window keeps more of some echoes than of others."""
    doppler, delay = axes(link)
    points = np.stack(np.meshgrid(doppler.grid, delay.grid, indexing="ij"), axis=-1).reshape(-1, 2)
    echoes = pilot_echoes(link)
    parts = [energies(echoes.at(points[None, part]))[0] for part in blocks(len(points), link.n)]
    kept = np.concatenate(parts).reshape(len(doppler.grid), -1) / echoes.energy
    return np.asarray(kept + _LEAST_KEPT, np.float32)


def _tops(peaks: Real) -> tuple[Indices, Real]:
    """The frames of the `peaks` that a scan has noted, and the tops of their quadratics."""
    notes = peaks.reshape(-1, 9)
    frames, cells, gradient, hessian = notes[:, 0], notes[:, 1:3], notes[:, 3:5], notes[:, 5:]
    step = newton_step(gradient.copy(), hessian.reshape(-1, 2, 2).copy())
    return frames.astype(np.int64), np.maximum(cells + step.clip(-_FURTHEST, _FURTHEST), 0)


@compiled
def _scan_cores(cores: Array, u: Array, v: Array, weights: Array, share: float) -> Real:
    """The peaks of `weights` |u C v|^2, with a row of u and a column of v for each grid point.

    `weights` holds a grid for each frame, or one for all. u and v are real, so the real and
    imaginary parts of C go through the products separately.
    """
    (rows, rank), columns = u.shape, v.shape[1]
    c = np.empty((2 * rank, len(v)), np.float32)
    cv, ucv = np.empty((2 * rank, columns), np.float32), np.empty((2, rows, columns), np.float32)
    powers, peaks = np.empty((rows, columns), np.float32), _no_peaks()
    # Loops are far faster over one long row than over many short ones.
    flat_cores, flat_weights = cores.reshape(len(cores), -1), weights.reshape(len(weights), -1)
    flat_c, flat_ucv, flat_powers = c.reshape(2, -1), ucv.reshape(2, -1), powers.reshape(-1)
    for f in range(len(cores)):
        for i in range(flat_cores.shape[1]):
            flat_c[0, i], flat_c[1, i] = flat_cores[f, i].real, flat_cores[f, i].imag
        multiply(c, v, cv)
        multiply(u, cv[:rank], ucv[0])
        multiply(u, cv[rank:], ucv[1])
        weight = flat_weights[min(f, len(weights) - 1)]
        for i in range(len(flat_powers)):
            real, imaginary = flat_ucv[0, i], flat_ucv[1, i]
            flat_powers[i] = weight[i] * (real * real + imaginary * imaginary)
        _note_peaks(f, powers, share, peaks)
    return np.array(peaks)


@compiled
def _scan_grids(powers: Array, share: float) -> Real:
    peaks = _no_peaks()
    for f in range(len(powers)):
        _note_peaks(f, powers[f], share, peaks)
    return np.array(peaks)


@kernel_part
def _no_peaks() -> list[float]:
    """An empty list whose items Numba knows to be floats."""
    return [0.0][:0]


@kernel_part
def _note_peaks(frame: int, powers: Array, share: float, peaks: list[float]) -> None:
    """Append nine numbers for each local maximum that has `share` of the largest of `powers`."""
    cells = powers.ravel()
    least = np.float32(share * _largest(cells))
    for first in range(0, len(cells), _RUN):
        if _largest(cells[first : first + _RUN]) < least:
            continue
        for cell in range(first, min(first + _RUN, len(cells))):
            if cells[cell] >= least:
                i, j = divmod(cell, powers.shape[1])
                if _is_summit(powers, i, j):
                    _note_peak(frame, powers, i, j, peaks)


@kernel_part
def _note_peak(frame: int, powers: Array, i: int, j: int, peaks: list[float]) -> None:
    """Append the frame, i and j, and the gradient and Hessian of `_cost` by central differences."""
    here = _cost(powers, i, j)
    up, down = _cost(powers, i + 1, j), _cost(powers, i - 1, j)
    right, left = _cost(powers, i, j + 1), _cost(powers, i, j - 1)
    rising = _cost(powers, i + 1, j + 1) + _cost(powers, i - 1, j - 1)
    falling = _cost(powers, i + 1, j - 1) + _cost(powers, i - 1, j + 1)
    twist = (rising - falling) / 4
    place = float(frame), float(i), float(j)
    gradient = (up - down) / 2, (right - left) / 2
    hessian = up - 2 * here + down, twist, twist, right - 2 * here + left
    for number in place + gradient + hessian:
        peaks.append(number)


@kernel_part
def _largest(values: Array) -> float:
    """Positive floats compare as their bits do, and a search among integers vectorises."""
    bits, top = values.view(np.int32), np.int32(0)
    for i in range(len(bits)):
        top = max(top, bits[i])
    return float(np.int32(top).view(np.float32))


@kernel_part
def _is_summit(powers: Array, i: int, j: int) -> bool:
    """The first of equals counts as the higher, so a level stretch gives one peak."""
    for row in range(max(i - 1, 0), min(i + 2, powers.shape[0])):
        for column in range(max(j - 1, 0), min(j + 2, powers.shape[1])):
            earlier = row < i or (row == i and column < j)
            if powers[row, column] > powers[i, j] or (
                earlier and powers[row, column] == powers[i, j]
            ):
                return False
    return True


@kernel_part
def _cost(powers: Array, i: int, j: int) -> float:
    """-ln `powers` at the cell of the grid that is nearest to (i, j)."""
    row, column = min(max(i, 0), powers.shape[0] - 1), min(max(j, 0), powers.shape[1] - 1)
    return -math.log(powers[row, column] + _NOT_ZERO)
