"""Local least squares: the points and gains that minimise |r - sum of h a(k, l)|^2."""

from dataclasses import dataclass

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit.model._echoes import Echoes, blocks, centring, doppler_slopes, energies, search_box
from afdmkit.search._newton import (
    LAST_STEP,
    TINY,
    Expansion,
    descend,
    expand_peak,
    split_derivatives,
)

# Echoes that leave less than this share of their energy unexplained by the others are one echo.
_DISTINCT = 1e-3
# The last step and that share, for a rough fit.
_ROUGH = 0.05, 0.1
# With close paths the cost gains this share of |a|^2 |h|^2, which keeps a pair's gains from
# growing to opposite infinities. It shrinks a lone gain by the same share: an NMSE of -80 dB.
_RIDGE = 1e-4


@dataclass(frozen=True)
class EchoFit:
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
) -> EchoFit:
    """Refine the points `start` (F, P, 2) on observed time frames (F, N).

    `box` holds lower and upper bounds, (2, 2P) or (2, F, 2P); by default, the search box.
    The gains are solved for at every point, so Newton's method moves the points alone. A `rough`
    fit stops within about 0.01 bins, which is enough to clear the way for another search.
    """
    return problem_for(frames, echoes, start).solve(box, rough=rough)


def fit_gains(frames: Complex, echoes: Echoes, points: Real) -> EchoFit:
    """The best gains with the `points` (F, P, 2) held where they are."""
    return fit(frames, echoes, points, np.stack([points.reshape(len(points), -1)] * 2))


def problem_for(frames: Complex, echoes: Echoes, start: Real) -> "Problem":
    """The problem that `fit` solves, for callers that want its residual too."""
    lone = start.shape[1] == 1 and not echoes.link.window
    return (_LoneProblem if lone else Problem)(frames, echoes, start)


class Problem:
    """A fit in progress. Its arrays describe the last point at which each frame was evaluated."""

    def __init__(self, frames: Complex, echoes: Echoes, start: Real) -> None:
        total, count, _ = start.shape
        self.frames, self.echoes, self.start = frames, echoes, start
        self.visited = np.empty((total, 2 * count))
        self.gains = np.empty((total, count), complex)
        self.drift = np.empty((total, count, 2 * count), complex)
        self.explained, self.merged = np.empty(total), np.zeros(total, bool)
        self.distinct = _DISTINCT

    def solve(self, box: Real | None = None, *, rough: bool = False) -> EchoFit:
        """See `fit`."""
        link, shape = self.echoes.link, self.start.shape
        bounds = search_box(link, shape[1]) if box is None else box
        last_step, self.distinct = _ROUGH if rough else (LAST_STEP, _DISTINCT)
        start = self.start.reshape(shape[0], -1)
        points, settled = descend(self._expand, start, bounds[0], bounds[1], last_step)
        # The gains follow the last short step to first order, which saves an evaluation.
        step = points - self.visited
        gains = self.gains + np.vecdot(step[:, None, :], self.drift)
        gains *= centring(step.reshape(shape), link)
        return EchoFit(gains, points.reshape(shape), self.explained, settled, self.merged)

    def residual(self, fitted: EchoFit, rows: Indices) -> Complex:
        """What the solution `fitted` leaves of the frames numbered `rows`."""
        return self.echoes[rows].subtract(
            self.frames[rows], fitted.gains[rows], fitted.points[rows]
        )

    def _expand(self, rows: Indices, points: Real) -> Expansion:
        count = self.start.shape[1]
        pairs = points.reshape(-1, count, 2)
        parts = [
            _sums(self.frames[rows[part]], self.echoes[rows[part]], pairs[part])
            for part in blocks(len(rows), count * self.echoes.link.n)
        ]
        gains, gram, inverse, moments, cost, removed = map(np.concatenate, zip(*parts, strict=True))
        gradient, hessian, self.drift[rows] = _eliminate_gains(gains, gram, inverse, moments)
        merged = np.abs(inverse * gram[:, :count, :count]).max(axis=(1, 2)) > 1 / self.distinct
        merged &= not self.echoes.link.close_paths
        # Going on would only drive two gains to opposite infinities.
        gradient[merged] = 0
        self.visited[rows], self.gains[rows] = points, gains
        self.explained[rows], self.merged[rows] = removed, merged
        return cost, gradient, hessian


class _LoneProblem(Problem):
    """One target and no window: the fit is the peak of the matched filter |a^H r| / |a|."""

    def __init__(self, frames: Complex, echoes: Echoes, start: Real) -> None:
        super().__init__(frames, echoes, start)
        self.tangents = np.empty((2, *frames.shape), complex)

    def residual(self, fitted: EchoFit, rows: Indices) -> Complex:
        """As for the gain, the echo follows the last step to first order."""
        link = self.echoes.link
        step = fitted.points[rows] - self.visited[rows, None]
        gain = fitted.gains[rows] / centring(step, link)
        mix = np.concatenate([gain, gain * step[..., 0]], axis=1)
        residual = self.frames[rows]
        for part in blocks(len(rows), link.n):
            echo, slope = self.tangents.take(rows[part], axis=1)
            echo *= mix[part] @ doppler_slopes(link.n)[:2]
            slope *= gain[part] * step[part, :, 1]
            residual[part] -= echo
            residual[part] -= slope
        return residual

    def _expand(self, rows: Indices, points: Real) -> Expansion:
        moments = np.empty((len(rows), 3, 3), complex)
        for part in blocks(len(rows), self.echoes.link.n):
            echoes = self.echoes[rows[part]]
            delay_derivatives = echoes.delay_derivatives(points[part, None], 3)
            self.tangents[:, rows[part]] = delay_derivatives[:2, :, 0]
            moments[part] = echoes.moments(self.frames[rows[part]], delay_derivatives)[:, 0]
        energy = self.echoes.energy if self.echoes.energy.ndim == 0 else self.echoes.energy[rows]
        log_norm = self.echoes[rows].log_norm(points[:, 1]) if self.echoes.link.rolloff else None
        if log_norm:
            energy = energy * np.exp(2 * log_norm[0])
        # The gain is a^H r / |a|^2.
        gains, by_doppler, by_delay = moments[:, [0, 1, 0], [0, 0, 1]].T.conj() / energy
        if log_norm:
            by_delay -= 2 * log_norm[1] * gains
        self.visited[rows], self.gains[rows, 0] = points, gains
        self.drift[rows, 0, 0], self.drift[rows, 0, 1] = by_doppler, by_delay
        self.explained[rows] = abs(gains) ** 2 * energy
        return expand_peak(moments, log_norm)


def _sums(frames: Complex, echoes: Echoes, points: Real) -> tuple[Array, ...]:
    """Everything that takes a pass over the samples.

    That is the best gains, the tangents' Gram matrix, the inverse of the echoes' own, the
    residual's moments and energy, and the energy removed.
    """
    total, count, _ = points.shape
    delay_derivatives = echoes.delay_derivatives(points, 3)
    columns = echoes.tangents(delay_derivatives).reshape(total, 3 * count, -1)
    conjugates = columns.conj()
    gram = conjugates @ columns.mT
    matched = conjugates[:, :count] @ frames[..., None]
    ridge = echoes.energy * (_RIDGE if echoes.link.close_paths else 0)
    inverse = np.linalg.inv(_steadied(gram[:, :count, :count], ridge))
    gains = (inverse @ matched)[..., 0]
    residual = frames - (gains[:, None, :] @ columns[:, :count])[:, 0]
    removed = np.vecdot(gains, matched[..., 0]).real
    moments = echoes.moments(residual, delay_derivatives)
    return gains, gram, inverse, moments, energies(residual) + ridge * energies(gains), removed


def _eliminate_gains(
    gains: Complex, gram: Complex, inverse: Complex, moments: Complex
) -> tuple[Real, Real, Complex]:
    """The cost's gradient and Hessian in the points with the gains eliminated, and dh/dpoint.

    With A the echoes, J = d(A h)/dpoint and e the residual, B = A^H J - dA^H e gives
    dh/dpoint = -(A^H A)^-1 B and the Hessian 2 Re(J^H J - e^H d2A h + B^H dh/dpoint).
    """
    count = gains.shape[1]
    first, second = split_derivatives(moments)
    # The tangents come as every a, every da/dk, every da/dl; the points go target by target.
    moving = count + np.arange(2 * count).reshape(2, count).T.ravel()
    weights = gains.repeat(2, axis=1)[:, None, :]
    coupling = gram[:, :count, moving] * weights - _block_diagonal(first.conj()[:, :, None])
    drift = -inverse @ coupling
    hessian = gram[:, moving[:, None], moving] * weights.conj().mT * weights
    hessian += coupling.conj().mT @ drift
    hessian -= _block_diagonal(gains[..., None, None] * second)
    gradient = -2 * (gains[..., None] * first).real.reshape(len(gains), -1)
    return gradient, 2 * hessian.real, drift


def _block_diagonal(by_target: Complex) -> Complex:
    """Each target's block on the diagonal of one matrix: (F, P, A, B) to (F, P A, P B)."""
    total, count, rows, columns = by_target.shape
    matrix = np.zeros((total, count, rows, count, columns), complex)
    np.einsum("fpapb->fpab", matrix)[...] = by_target
    return matrix.reshape(total, count * rows, count * columns)


def _steadied(gram: Complex, ridge: Real) -> Complex:
    """Gram matrices that stay invertible when two echoes coincide."""
    ridge = ridge + 1e-14 * np.trace(gram, axis1=1, axis2=2).real + TINY
    steadied: Complex = gram + ridge[:, None, None] * np.eye(gram.shape[1])
    return steadied
