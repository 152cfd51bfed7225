"""Local least squares: the points and gains that minimise |r - sum of h a(k, l)|^2."""

from dataclasses import dataclass

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit.model._echoes import Echoes, blocks, centring, energies, search_box
from afdmkit.model._newton import LAST_STEP, TINY, Expansion, descend, expand_peak

# Echoes that leave less than this share of their energy unexplained by the others are one echo.
_DISTINCT = 1e-3
_ROUGHLY_DISTINCT = 0.1
_ROUGH_STEP = 0.05


@dataclass(frozen=True)
class Fit:
    """Gains (F, P) at points (F, P, 2).

    `explained` (F,) is the energy that they remove. `settled` (F,) is false where the search did
    not converge, and `merged` (F,) is true where it ran two targets into each other.
    """

    gains: Complex
    points: Real
    explained: Real
    settled: Mask
    merged: Mask


def fit(
    frames: Complex,
    echoes: Echoes,
    start: Real,
    box: Real | None = None,
    *,
    rough: bool = False,
) -> Fit:
    """Refine the points `start` (F, P, 2) on observed time frames (F, N).

    `box` holds lower and upper bounds, (2, 2P) or (2, F, 2P); by default, the search box.
    The gains are solved for at every point, so Newton's method moves the points alone. A `rough`
    fit stops within about 0.01 bins, which is enough to clear the way for another search.
    """
    total, count, _ = start.shape
    link = echoes.link
    last_step, distinct = (_ROUGH_STEP, _ROUGHLY_DISTINCT) if rough else (LAST_STEP, _DISTINCT)
    lower, upper = search_box(link, count) if box is None else box
    gains = np.empty((total, count), complex)
    drift = np.empty((total, count, 2 * count), complex)
    visited = np.empty((total, 2 * count))
    explained, merged = np.empty(total), np.zeros(total, bool)

    def expand_one(rows: Indices, points: Real) -> Expansion:
        moments = np.empty((len(rows), 3, 3), complex)
        for part in blocks(len(rows), link.n):
            chosen = echoes[rows[part]]
            factors = chosen.factors(points[part, None], 3)
            moments[part] = chosen.moments(frames[rows[part]], *factors)[:, 0]
        energy = echoes.energy if echoes.energy.ndim == 0 else echoes.energy[rows]
        fitted = moments.reshape(-1, 9).take([0, 3, 1], axis=1).conj() / energy[..., None]
        gains[rows], drift[rows, 0], visited[rows] = fitted[:, :1], fitted[:, 1:], points
        explained[rows] = np.abs(fitted[:, 0]) ** 2 * energy
        return expand_peak(moments)

    def expand_many(rows: Indices, points: Real) -> Expansion:
        parts = [
            _sums(frames[rows[part]], echoes[rows[part]], points[part].reshape(-1, count, 2))
            for part in blocks(len(rows), count * link.n)
        ]
        fitted, gram, inverse, moments, cost, removed = map(
            np.concatenate, zip(*parts, strict=True)
        )
        gradient, hessian, drift[rows] = _reduce(fitted, gram, inverse, moments)
        alike = np.abs(inverse * gram[:, :count, :count]).max(axis=(1, 2)) > 1 / distinct
        # Going on would only drive two gains to opposite infinities.
        gradient[alike] = 0
        gains[rows], visited[rows], explained[rows], merged[rows] = fitted, points, removed, alike
        return cost, gradient, hessian

    expand = expand_one if count == 1 and not link.window else expand_many
    points, settled = descend(expand, start.reshape(total, -1), lower, upper, last_step)
    # The gains follow the last short step to first order, which saves an evaluation.
    step = points - visited
    gains += (drift * step[:, None, :]).sum(axis=2)
    gains *= centring(step.reshape(start.shape), link)
    return Fit(gains, points.reshape(start.shape), explained, settled, merged)


def _sums(frames: Complex, echoes: Echoes, points: Real) -> tuple[Array, ...]:
    """Everything that takes a pass over the samples.

    That is the best gains, the tangents' Gram matrix, the inverse of the echoes' own, the
    residual's moments and energy, and the energy removed.
    """
    total, count, _ = points.shape
    factors = echoes.factors(points, 3)
    columns = echoes.tangents(*factors).reshape(total, 3 * count, -1)
    conjugates = columns.conj()
    gram = conjugates @ columns.mT
    matched = conjugates[:, :count] @ frames[..., None]
    inverse = np.linalg.inv(_steadied(gram[:, :count, :count]))
    gains = (inverse @ matched)[..., 0]
    residual = frames - (gains[:, None, :] @ columns[:, :count])[:, 0]
    removed = np.vecdot(gains, matched[..., 0]).real
    moments = echoes.moments(residual, *factors)
    return gains, gram, inverse, moments, energies(residual), removed


def _reduce(
    gains: Complex, gram: Complex, inverse: Complex, moments: Complex
) -> tuple[Real, Real, Complex]:
    """The cost's gradient and Hessian in the points with the gains eliminated, and dh/dpoint.

    With A the echoes, J = d(A h)/dpoint and e the residual, B = A^H J - dA^H e gives
    dh/dpoint = -(A^H A)^-1 B and the Hessian 2 Re(J^H J - e^H d2A h + B^H dh/dpoint).
    """
    count = gains.shape[1]
    place = np.arange(2 * count)
    target, side = place // 2, place % 2
    column = (1 + side) * count + target
    weights = gains[:, target]
    first = moments[:, target, 1 - side, side]
    coupling = gram[:, :count, column] * weights[:, None, :]
    coupling[:, target, place] -= first.conj()
    drift = -inverse @ coupling
    hessian = gram[:, column[:, None], column] * weights.conj()[:, :, None] * weights[:, None, :]
    hessian += coupling.conj().mT @ drift
    hessian[:, place, place] -= weights * moments[:, target, 2 - 2 * side, 2 * side]
    hessian[:, place, place ^ 1] -= weights * moments[:, target, 1, 1]
    return -2 * (weights * first).real, 2 * hessian.real, drift


def _steadied(gram: Complex) -> Complex:
    """Gram matrices that stay invertible when two echoes coincide."""
    ridge = 1e-14 * np.trace(gram, axis1=1, axis2=2).real + TINY
    steadied: Complex = gram + ridge[:, None, None] * np.eye(gram.shape[1])
    return steadied
