"""The matched filter |b(k, l)^H r| on a grid over the whole search box, and its peaks."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from afdmkit._arrays import Array, Indices, Real
from afdmkit._compiled import compiled, kernel_part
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
    doppler, delay = axes(echoes.link)
    weights = np.ascontiguousarray(1 / _kept_on_grid(echoes), np.float32)
    share = (within * GRID_LOSS) ** 2
    matrices, u = cores.reshape(len(cores), -1, delay.rank), doppler.on_grid.T.copy()
    rows, cells = _tops(_scan_cores(matrices, u, delay.on_grid, weights, share))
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
    return np.asarray(kept + 1e-6, np.float32)


def _tops(peaks: Real) -> tuple[Indices, Real]:
    """The frames of the `peaks` that a scan has noted, and the tops of their quadratics."""
    frames, cells, gradient, hessian = np.split(peaks.reshape(-1, 9), [1, 3, 5], axis=1)
    step = newton_step(gradient.copy(), hessian.reshape(-1, 2, 2).copy())
    return frames[:, 0].astype(np.int64), np.maximum(cells + step.clip(-_FURTHEST, _FURTHEST), 0)


@compiled
def _scan_cores(cores: Array, u: Array, v: Array, weights: Array, share: float) -> Real:
    """The peaks of `weights` |u C v|^2, with a row of u and a column of v for each grid point.

    Each core comes as a matrix whose rows are real and imaginary parts in turn.
    """
    (rows, rank), columns = u.shape, v.shape[1]
    halves = np.empty((2 * rank, columns), np.float32)
    side_by_side = halves.reshape(rank, 2 * columns)
    parts, powers = np.empty((rows, 2 * columns), np.float32), np.empty((rows, columns), np.float32)
    peaks = [0.0][:0]
    for f in range(len(cores)):
        np.dot(cores[f], v, halves)
        np.dot(u, side_by_side, parts)
        for i in range(rows):
            real, imaginary = parts[i, :columns], parts[i, columns:]
            weight = weights[min(f, len(weights) - 1), min(i, weights.shape[1] - 1)]
            for j in range(columns):
                powers[i, j] = weight[j] * (real[j] * real[j] + imaginary[j] * imaginary[j])
        _note_peaks(f, powers, share, peaks)
    return np.array(peaks)


@compiled
def _scan_grids(powers: Array, share: float) -> Real:
    peaks = [0.0][:0]
    for f in range(len(powers)):
        _note_peaks(f, powers[f], share, peaks)
    return np.array(peaks)


@kernel_part
def _note_peaks(frame: int, powers: Array, share: float, peaks: list[float]) -> None:
    """Append nine numbers for each local maximum that has `share` of the largest of `powers`.

    They are its frame, row and column, and the gradient and Hessian of -ln `powers` there.
    """
    rows, columns = powers.shape
    least = np.float32(share * _largest(powers.reshape(-1)))
    for i in range(rows):
        if _largest(powers[i]) < least:
            continue
        for j in range(columns):
            if powers[i, j] >= least and _is_summit(powers, i, j):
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
def _largest(values: Array) -> Any:
    """Positive floats compare as their bits do, and a search among integers vectorises."""
    bits, top = values.view(np.int32), np.int32(0)
    for i in range(len(bits)):
        top = max(top, bits[i])
    return np.int32(top).view(np.float32)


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
