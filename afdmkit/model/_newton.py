"""Newton's method in a box, for many small problems at once."""

from collections.abc import Callable

import numpy as np

from afdmkit._arrays import Array, Indices, Mask, Real

Expansion = tuple[Real, Real, Real]
"""Costs (F,), gradients (F, D) and Hessians (F, D, D)."""

TINY = 1e-150
# Newton's error is about the square of its last step, so this leaves about 1e-9 bins.
LAST_STEP = 3e-5
_LONGEST_STEP = 0.3
_ITERATIONS = 80


def descend(
    expand: Callable[[Indices, Real], Expansion],
    start: Real,
    lower: Real,
    upper: Real,
    last_step: float = LAST_STEP,
) -> tuple[Real, Mask]:
    """Local minima (F, D) from `start` within `lower` and `upper`, and which of them settled.

    `expand(rows, points)` describes the problems numbered `rows` at `points`. Each problem stops
    by itself, after a step shorter than `last_step`. Equal bounds hold a coordinate fixed.
    """
    rows = np.arange(len(start))
    minima, settled = start.copy(), np.ones(len(start), bool)
    lower, upper = lower + np.zeros_like(start), upper + np.zeros_like(start)
    point = trial = start
    lowest = np.full(len(start), np.inf)
    for _ in range(_ITERATIONS):
        minima[rows] = trial
        cost, gradient, hessian = expand(rows, trial)
        step = _newton_step(gradient, hessian, trial <= lower, trial >= upper)
        worse = cost > lowest + 1e-12 * np.abs(lowest)
        if worse.any():
            step[worse] = 0.3 * (trial - point)[worse]
            trial, cost = np.where(worse[:, None], point, trial), np.where(worse, lowest, cost)
        point, lowest = trial, cost
        trial = _advance(point, step, lower, upper)
        going = np.abs(step).max(axis=1) >= last_step
        if not going.all():
            minima[rows[~going]] = trial[~going]
            if not going.any():
                return minima, settled
            rows, point, trial, lowest = rows[going], point[going], trial[going], lowest[going]
            lower, upper = lower[going], upper[going]
    settled[rows] = False
    return minima, settled


def eliminate(matrix: Array, right: Array, floor: float) -> tuple[Array, Mask]:
    """Solve Hermitian systems (F, D, D) for `right` (F, D, R), and say which are not definite.

    Those have a pivot under `floor` times its diagonal entry, and a finite but useless solution.
    """
    size = matrix.shape[1]
    # With the batch last, each step is a few long vector operations.
    system = np.concatenate([matrix, right], axis=2).transpose(1, 2, 0).copy()
    least = floor * np.abs(matrix.diagonal(axis1=1, axis2=2).T) + TINY
    failed = np.zeros(len(matrix), bool)
    for index in range(size):
        pivot = system[index, index].real
        failed |= pivot < least[index]
        row = system[index, index + 1 :] * (1 / np.where(failed, np.inf, pivot))
        system[:, index + 1 :] -= system[:, index, None] * row
        system[index, index + 1 :] = row
    return system[:, size:].transpose(2, 0, 1), failed


def expand_peak(moments: Array) -> Expansion:
    """-log |A| with its derivatives in (k, l), from d^(p+q) A / dk^p dl^q in (F, 3, 3)."""
    value = moments[:, 0, 0].astype(complex)
    value[value == 0] = 1
    ratios = moments.reshape(-1, 9)[:, [3, 1, 6, 4, 4, 2]] / value[:, None]
    slope = ratios[:, :2]
    hessian = slope[:, :, None] * slope[:, None, :] - ratios[:, 2:].reshape(-1, 2, 2)
    return -np.log(np.abs(value)), -slope.real, hessian.real


def _newton_step(gradient: Real, hessian: Real, at_lower: Mask, at_upper: Mask) -> Real:
    on_edge = at_lower.any() or at_upper.any()
    if on_edge:
        free = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
        gradient = gradient * free
        alone = np.abs(hessian) * np.eye(free.shape[1])
        hessian = np.where(free[:, :, None] & free[:, None, :], hessian, alone)
    solution, failed = eliminate(hessian, gradient[..., None], 1e-12)
    step: Real = -solution[..., 0]
    if failed.any():
        # Mirroring negative curvature leads away from a saddle.
        values, vectors = np.linalg.eigh(hessian[failed])
        values = np.abs(values) + 1e-12 * np.abs(values).max(axis=1, keepdims=True) + TINY
        along = (gradient[failed, None, :] @ vectors) / values[:, None, :]
        step[failed] = -(along * vectors).sum(axis=2)
    if on_edge:
        step[~free | (at_lower & (step < 0)) | (at_upper & (step > 0))] = 0
    return step


def _advance(point: Real, step: Real, lower: Real, upper: Real) -> Real:
    """Go along `step`, stopping at the longest step or exactly on the first edge."""
    room = np.minimum(np.where(step > 0, upper - point, point - lower), _LONGEST_STEP)
    excess = (np.abs(step) / (room * (1 + 1e-9) + TINY)).max(axis=1, keepdims=True)
    moved: Real = np.minimum(np.maximum(point + step / np.maximum(excess, 1), lower), upper)
    return moved
