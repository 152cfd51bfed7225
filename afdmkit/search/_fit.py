"""Local least squares: the points and gains that minimise |r - sum of h a(k, l)|^2."""

from dataclasses import dataclass, fields

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit.model._echoes import Echoes, blocks, energies
from afdmkit.search._cores import CoreEchoes
from afdmkit.search._costs import eliminate_gains, expand_peak
from afdmkit.search._newton import LAST_STEP, TINY, Expansion, descend, newton_step

# Echoes that leave less than this share of their energy unexplained by the others are one echo.
_DISTINCT = 1e-3
# The last step and that share, for a rough fit.
_ROUGH = 0.05, 0.1
# The last step on cores, which leaves about 1e-5 bins, and the move that their costs cannot judge.
_ON_CORES = 2e-3, 0.02
# A pair of echoes on a core counts as this many samples: three targets go 455 frames at a time.
_PAIR_WIDTH = 8
# A fit that takes more evaluations than this has wandered, and might have ended elsewhere.
_DIRECT = 6
# With close paths the cost gains this share of |a|^2 |h|^2, which keeps a pair's gains from
# growing to opposite infinities. It shrinks a lone gain by the same share: an NMSE of -80 dB.
_RIDGE = 1e-4


@dataclass(frozen=True)
class EchoFit:
    """Gains (F, P) at points (F, P, 2).

    `explained` (F,) is the energy that they remove. `settled` (F,) is false where the search did
    not converge, and `merged` (F,) is true where it ran two targets into each other. `tied`
    (F,) is true where a tiny change could have led to another minimum altogether. `stiffness`
    (F, D, D) is the cost's Hessian H_ij / (2 sqrt(|h_i| |h_j|)), for the gains of unit echoes.
    """

    gains: Complex
    points: Real
    explained: Real
    settled: Mask
    merged: Mask
    tied: Mask
    stiffness: Real

    @property
    def sway(self) -> Real:
        """About how many bins (F,) the points can move when the frame changes by a norm of 1.

        That is 1 / the least eigenvalue of `stiffness`, found by two steps of inverse iteration.
        """
        total, size, _ = self.stiffness.shape
        # Any start will do that no symmetry of a scene makes special.
        direction = np.tile(np.cos(np.arange(size, dtype=float)), (total, 1))
        for _ in range(2):
            step = newton_step(direction, self.stiffness)
            growth: Real = np.abs(step).max(axis=1)
            direction = step / growth[:, None]
        return growth

    def __getitem__(self, rows: Indices) -> "EchoFit":
        return EchoFit(*(getattr(self, field.name).take(rows, axis=0) for field in fields(self)))


def fit(
    frames: Array,
    echoes: Echoes,
    start: Real,
    box: Real | None = None,
    *,
    rough: bool = False,
) -> EchoFit:
    """Refine the points `start` (F, P, 2) on observed time frames (F, N), or on their cores.

    `box` holds lower and upper bounds, (2, 2P) or (2, F, 2P); by default, the search box.
    The gains are solved for at every point, so Newton's method moves the points alone. A `rough`
    fit stops within about 0.01 bins, which is enough to clear the way for another search.
    """
    total, count, _ = start.shape
    lower, upper = echoes.box(count) if box is None else box
    last_step, trusted = _ON_CORES if isinstance(echoes, CoreEchoes) else (LAST_STEP, 0)
    last_step, distinct = _ROUGH if rough else (last_step, _DISTINCT)
    problem = _Problem(frames, echoes, start.shape, distinct)
    best, settled = descend(
        problem.expand, start.reshape(total, -1), lower, upper, last_step, trusted
    )
    # The gains follow the last short step to first order, which saves an evaluation.
    gains = problem.gains + np.einsum("fpi,fi->fp", problem.drift, best - problem.visited)
    points = best.reshape(start.shape)
    gains *= echoes.to_unit(points)
    tied = problem.evaluations > _DIRECT
    return EchoFit(
        gains, points, problem.explained, settled, problem.merged, tied, problem.stiffness
    )


def fit_gains(frames: Array, echoes: Echoes, points: Real) -> EchoFit:
    """The best gains with the `points` (F, P, 2) held where they are."""
    return fit(frames, echoes, points, np.stack([points.reshape(len(points), -1)] * 2))


class _Problem:
    """A fit in progress. Its arrays describe the last point at which each frame was evaluated.

    The gains are those of unit echoes, and `drift` holds their slopes in the points.
    """

    def __init__(
        self, frames: Array, echoes: Echoes, shape: tuple[int, ...], distinct: float
    ) -> None:
        total, count, coordinates = shape
        self.frames, self.echoes, self.distinct = frames, echoes, distinct
        self.visited = np.empty((total, count * coordinates))
        self.gains = np.empty((total, count), complex)
        self.drift = np.empty((total, count, count * coordinates), complex)
        self.stiffness = np.empty((total, count * coordinates, count * coordinates))
        self.evaluations = np.zeros(total, int)
        self.explained, self.merged = np.empty(total), np.zeros(total, bool)

    def expand(self, rows: Indices, points: Real) -> Expansion:
        """The cost of the frames numbered `rows` at `points` (F, 2P), as `descend` asks for it."""
        count = self.gains.shape[1]
        expand = self._lone if count == 1 and self.echoes.has_known_norm else self._together
        # On cores, memory goes with the pairs of echoes, and overheads count for more than cache.
        on_cores = isinstance(self.echoes, CoreEchoes)
        width = _PAIR_WIDTH * count**2 if on_cores else count * self.echoes.samples
        self.visited[rows] = points
        self.evaluations[rows] += 1
        parts = []
        for part in blocks(len(rows), width):
            chosen = rows[part]
            frames, where = self.frames.take(chosen, axis=0), points[part]
            parts.append(expand(chosen, frames, where.reshape(len(chosen), count, -1)))
        cost, gradient, hessian = map(np.concatenate, zip(*parts, strict=True))
        return cost, gradient, hessian

    def _lone(self, rows: Indices, frames: Array, points: Real) -> Expansion:
        """One target and no window: the fit is the peak of the matched filter |b^H r| / |b|."""
        echoes, norms = self.echoes[rows], np.zeros((len(rows), 3, 3))
        if echoes.link.rolloff:
            norms[:, 0, 0], norms[:, 0, 2], norms[:, 2, 2] = echoes.log_norm(points[:, 0, 1])
        moments = np.ascontiguousarray(echoes.near(points).moments(frames))
        cost, gradient, hessian, self.gains[rows], self.drift[rows] = expand_peak(moments, norms)
        height = np.exp(-cost)
        self.explained[rows], self.stiffness[rows] = height**2, hessian * height[:, None, None]
        return cost, gradient, hessian

    def _together(self, rows: Indices, frames: Array, points: Real) -> Expansion:
        """Any number of targets: h = (B^H B)^-1 B^H r, and the cost is |r - B h|^2."""
        near, close_paths = self.echoes[rows].near(points), self.echoes.link.close_paths
        ridge = _RIDGE if close_paths else 0
        gram, matched = near.gram(), near.matched(frames)
        overlaps = gram[:, 0, :, 0]
        inverse = _steady_inverse(overlaps, ridge)
        gains = np.einsum("fpq,fq->fp", inverse, matched)
        residual, explained = near.subtract(frames, gains), np.vecdot(gains, matched).real
        moments = np.ascontiguousarray(near.moments(residual))
        gradient, hessian, self.drift[rows] = eliminate_gains(gains, gram, inverse, moments)
        self.gains[rows], self.explained[rows] = gains, explained
        roots = np.sqrt(2 * np.abs(gains) + TINY).repeat(points.shape[2], axis=1)
        self.stiffness[rows] = hessian / (roots[:, :, None] * roots[:, None, :])
        if not close_paths:
            self.merged[rows] = np.abs(inverse * overlaps).max(axis=(1, 2)) > 1 / self.distinct
            # Going on would only drive two gains to opposite infinities.
            gradient[self.merged[rows]] = 0
        if isinstance(self.echoes, CoreEchoes):
            # A core does not hold its frame's energy, which is a constant of the cost.
            return -explained, gradient, hessian
        return energies(residual) + ridge * energies(gains), gradient, hessian


def _steady_inverse(gram: Complex, ridge: float) -> Complex:
    """(`gram` + `ridge` I)^-1, with just enough more ridge to exist when two echoes coincide."""
    ridges = ridge + 1e-14 * np.einsum("fpp->f", gram).real + TINY
    return np.asarray(np.linalg.inv(gram + ridges[:, None, None] * np.eye(gram.shape[1])))
