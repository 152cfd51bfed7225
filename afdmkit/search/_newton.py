"""Newton's method in a box, for many small problems at once."""

from collections.abc import Callable

import numpy as np

from afdmkit._arrays import Indices, Mask, Real
from afdmkit._compiled import compiled

Expansion = tuple[Real, Real, Real]
"""Costs (F,), gradients (F, D) and Hessians (F, D, D)."""

TINY = 1e-150
# Newton's error is about the square of its last step, so this leaves about 1e-9 bins.
LAST_STEP = 3e-5
# A cost that rises by less than this share of itself has not risen.
_ROUNDING = 1e-12
# Further than this, in bins, a quadratic no longer describes a peak.
_LONGEST_STEP = 0.3
# The share of a step that is tried next, if the whole of it led uphill.
_RETREAT = 0.3
# Far more than a fit needs that will settle at all.
_ITERATIONS = 80
# Overshooting an edge by this factor lets the clip land exactly on it.
_A_HAIR_MORE = 1 + 1e-9
# A mirrored curvature is at least this share of the largest, which keeps the step finite.
_FLATTEST = 1e-15


def descend(
    expand: Callable[[Indices, Real], Expansion],
    start: Real,
    lower: Real,
    upper: Real,
    last_step: float = LAST_STEP,
    trusted: float = 0,
) -> tuple[Real, Mask]:
    """Local minima (F, D) from `start` within `lower` and `upper`, and which of them settled.

    `expand(rows, points)` describes the problems numbered `rows` at `points`. Each problem stops
    by itself, after a step shorter than `last_step`. The bounds are (D,) or (F, D), and equal
    ones hold a coordinate fixed. A move shorter than `trusted` stands even if the cost rose, for
    costs whose rounding would hide its gain.
    """
    best, trial, floor, ceiling = np.empty((4, *start.shape))
    best[:], trial[:], floor[:], ceiling[:] = start, start, lower, upper
    rows, lowest = np.arange(len(start)), np.full(len(start), np.inf)
    for _ in range(_ITERATIONS):
        cost, gradient, hessian = (
            np.array(values, float, order="C") for values in expand(rows, trial.take(rows, axis=0))
        )
        _hold_at_edges(rows, gradient, hessian, trial, floor, ceiling)
        step = newton_step(gradient, hessian)
        lengths = _move(rows, cost, step, trial, best, lowest, floor, ceiling, float(trusted))
        rows = rows[lengths >= last_step]
        if not len(rows):
            break
    settled = np.ones(len(start), bool)
    trial[rows], settled[rows] = best[rows], False
    return trial, settled


def newton_step(gradient: Real, hessian: Real) -> Real:
    """-H^-1 g, always downhill: (F, D) and (F, D, D) to (F, D)."""
    step, indefinite = _solve_by_cholesky(gradient, hessian)
    if indefinite.any():
        # Mirroring negative curvature leads away from a saddle.
        values, vectors = np.linalg.eigh(hessian[indefinite])
        values = np.abs(values)
        values = np.maximum(values, _FLATTEST * values.max(axis=1, keepdims=True) + TINY)
        along = (gradient[indefinite, None, :] @ vectors) / values[:, None, :]
        step[indefinite] = -(along * vectors).sum(axis=2)
    return step


@compiled
def _solve_by_cholesky(gradient: Real, hessian: Real) -> tuple[Real, Mask]:
    """The x with H x = -g, through H = L diag(d) L^T, and which H are not positive definite.

    Row by row, L_ij = (H_ij - sum of L_im d_m L_jm) / d_j and d_i = H_ii - sum of L_ij^2 d_j.
    The same loop solves L y = -g, and a second one then solves L^T x = y / d from the last row up.
    """
    total, size = gradient.shape
    step, indefinite = np.empty((total, size)), np.zeros(total, np.bool_)
    factor, pivots = np.empty((size, size)), np.empty(size)
    for f in range(total):
        for i in range(size):
            pivot, forward = hessian[f, i, i], -gradient[f, i]
            for j in range(i):
                entry = hessian[f, i, j]
                for m in range(j):
                    entry -= factor[i, m] * pivots[m] * factor[j, m]
                factor[i, j] = entry / pivots[j]
                pivot -= factor[i, j] * entry
                forward -= factor[i, j] * step[f, j]
            pivots[i], step[f, i] = pivot, forward
            indefinite[f] |= pivot < TINY
        for i in range(size - 1, -1, -1):
            step[f, i] /= pivots[i]
            for j in range(i + 1, size):
                step[f, i] -= factor[j, i] * step[f, j]
    return step, indefinite


@compiled
def _hold_at_edges(
    rows: Indices, gradient: Real, hessian: Real, points: Real, lower: Real, upper: Real
) -> None:
    """Take out of each problem the coordinates whose slope presses them against an edge."""
    for f, row in enumerate(rows):
        for i in range(points.shape[1]):
            below = points[row, i] <= lower[row, i] and gradient[f, i] >= 0
            above = points[row, i] >= upper[row, i] and gradient[f, i] <= 0
            if below or above:
                curvature = abs(hessian[f, i, i])
                for j in range(points.shape[1]):
                    hessian[f, i, j] = hessian[f, j, i] = 0
                gradient[f, i], hessian[f, i, i] = 0, curvature


@compiled
def _move(
    rows: Indices,
    cost: Real,
    step: Real,
    trial: Real,
    best: Real,
    lowest: Real,
    lower: Real,
    upper: Real,
    trusted: float,
) -> Real:
    """Move each `trial` point on by its `step`, or back towards the `best` if its `cost` rose.

    A move ends at the longest step or exactly on the first edge. Returns the steps' lengths.
    """
    lengths = np.zeros(len(rows))
    for f, row in enumerate(rows):
        distance = 0.0
        for i in range(step.shape[1]):
            distance = max(distance, abs(trial[row, i] - best[row, i]))
        uphill = distance >= trusted and cost[f] > lowest[row] + _ROUNDING * abs(lowest[row])
        if not uphill:
            lowest[row] = cost[f]
        share = 1.0
        for i in range(step.shape[1]):
            if uphill:
                step[f, i] = _RETREAT * (trial[row, i] - best[row, i])
            else:
                best[row, i] = trial[row, i]
            room = upper[row, i] - best[row, i] if step[f, i] > 0 else best[row, i] - lower[row, i]
            if room <= 0:
                step[f, i] = 0
            elif abs(step[f, i]) > min(room, _LONGEST_STEP):
                share = min(share, min(room, _LONGEST_STEP) * _A_HAIR_MORE / abs(step[f, i]))
            lengths[f] = max(lengths[f], abs(step[f, i]))
        for i in range(step.shape[1]):
            moved = best[row, i] + share * step[f, i]
            trial[row, i] = min(max(moved, lower[row, i]), upper[row, i])
    return lengths
