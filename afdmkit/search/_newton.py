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
_NOT_ZERO = np.complex128(1e-60)
# Where these lie in a flattened 3 x 3 table of derivatives.
GRADIENT_THEN_HESSIAN = np.array([3, 1, 6, 4, 4, 2])


def descend(
    expand: Callable[[Indices, Real], Expansion],
    start: Real,
    lower: Real,
    upper: Real,
    last_step: float = LAST_STEP,
) -> tuple[Real, Mask]:
    """Local minima (F, D) from `start` within `lower` and `upper`, and which of them settled.

    `expand(rows, points)` describes the problems numbered `rows` at `points`. Each problem stops
    by itself, after a step shorter than `last_step`. The bounds are (D,) or (F, D), and equal
    ones hold a coordinate fixed.
    """
    rows = np.arange(len(start))
    minima, settled = np.empty_like(start), np.ones(len(start), bool)
    point = trial = start
    lowest = None
    for _ in range(_ITERATIONS):
        minima[rows] = trial
        cost, gradient, hessian = expand(rows, trial)
        step = _bounded_step(gradient, hessian, trial <= lower, trial >= upper)
        if lowest is not None and (worse := cost > lowest + 1e-12 * np.abs(lowest)).any():
            step[worse] = 0.3 * (trial - point)[worse]
            trial, cost = np.where(worse[:, None], point, trial), np.where(worse, lowest, cost)
        point, lowest = trial, cost
        trial = _advance(point, step, lower, upper)
        going = np.abs(step).max(axis=1) >= last_step
        if not going.any():
            minima[rows] = trial
            return minima, settled
        if not going.all():
            minima[rows[~going]] = trial[~going]
            rows, point, trial, lowest = rows[going], point[going], trial[going], lowest[going]
            if lower.ndim > 1:
                lower, upper = lower[going], upper[going]
    settled[rows] = False
    return minima, settled


def split_derivatives(moments: Array) -> tuple[Array, Array]:
    """The gradient (..., 2) and Hessian (..., 2, 2) in a table d^(p+q) / dk^p dl^q, (..., 3, 3)."""
    leading = moments.shape[:-2]
    derivatives = moments.reshape(*leading, 9).take(GRADIENT_THEN_HESSIAN, axis=-1)
    return derivatives[..., :2], derivatives[..., 2:].reshape(*leading, 2, 2)


def expand_peak(moments: Array, log_norm: tuple[Real, Real, Real] | None = None) -> Expansion:
    """-ln(|A| / |a|) with its derivatives in (k, l), from d^(p+q) A / dk^p dl^q in (F, 3, 3).

    `log_norm` holds ln |a| and its two derivatives in l, unless |a| is constant.
    """
    value = moments[:, 0, 0] + _NOT_ZERO
    first, second = split_derivatives(moments)
    slope = first / value[:, None]
    hessian = (slope[:, :, None] * slope[:, None, :] - second / value[:, None, None]).real
    cost, gradient = -np.log(np.abs(value)), -slope.real
    if log_norm:
        cost += log_norm[0]
        gradient[:, 1] += log_norm[1]
        hessian[:, 1, 1] += log_norm[2]
    return cost, gradient, hessian


def _bounded_step(gradient: Real, hessian: Real, at_lower: Mask, at_upper: Mask) -> Real:
    """Newton's step in the coordinates that no edge holds back."""
    if not (at_lower | at_upper).any():
        return newton_step(gradient, hessian)
    free = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
    alone = np.abs(hessian) * np.eye(free.shape[1])
    hessian = np.where(free[:, :, None] & free[:, None, :], hessian, alone)
    step = newton_step(gradient * free, hessian)
    step[~free | (at_lower & (step < 0)) | (at_upper & (step > 0))] = 0
    return step


def newton_step(gradient: Real, hessian: Real) -> Real:
    """-H^-1 g, always downhill: (F, D) and (F, D, D) to (F, D)."""
    if gradient.shape[1] == 2:
        # Written out, the commonest case is ten times faster.
        first, cross, second = hessian[:, 0, 0], hessian[:, 0, 1], hessian[:, 1, 1]
        determinant = first * second - cross * cross
        if np.minimum(first, determinant).min() > TINY:
            step = (
                cross[:, None] * gradient[:, ::-1] - hessian.diagonal(0, 1, 2)[:, ::-1] * gradient
            )
            return np.asarray(step / determinant[:, None])
    try:
        np.linalg.cholesky(hessian)
        return np.asarray(np.linalg.solve(hessian, -gradient[..., None])[..., 0])
    except np.linalg.LinAlgError:
        # Mirroring negative curvature leads away from a saddle, and leaves other steps alone.
        values, vectors = np.linalg.eigh(hessian)
        values = np.abs(values)
        values = np.maximum(values, 1e-15 * values.max(axis=1, keepdims=True) + TINY)
        along = (gradient[:, None, :] @ vectors) / values[:, None, :]
        return np.asarray(-(along * vectors).sum(axis=2))


def _advance(point: Real, step: Real, lower: Real, upper: Real) -> Real:
    """Go along `step`, stopping at the longest step or exactly on the first edge."""
    reach = np.minimum(np.maximum(step, -_LONGEST_STEP), _LONGEST_STEP)
    reach = np.minimum(np.maximum(reach, lower - point), upper - point)
    if (reach == step).all():
        return point + step
    excess = np.abs(step) / (np.abs(reach) * (1 + 1e-9) + TINY)
    moved = point + step / np.maximum(excess.max(axis=1, keepdims=True), 1)
    return np.asarray(np.clip(moved, lower, upper))
