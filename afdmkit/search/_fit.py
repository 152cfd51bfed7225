"""Local least squares: the points and gains that minimise |r - sum of h a(k, l)|^2.

For all targets at once, this maximises the assumed likelihood in equation (19) of the paper. For
one target, the best gain and point are those of equations (41) and (42).
"""

from dataclasses import dataclass, fields

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit.model._echoes import Echoes, blocks, energies
from afdmkit.search._cores import CoreEchoes
from afdmkit.search._costs import eliminate_gains, expand_peak
from afdmkit.search._newton import LAST_STEP, TINY, Expansion, descend, newton_step

# Places along an axis of derivatives.
_PLAIN, _BY_DELAY = 0, 2
# Echoes that leave less than this share of their energy unexplained by the others are one echo.
_DISTINCT = 1e-3
# A rough fit stops at a longer step, in bins, and gives up sooner on echoes that are alike.
_ROUGH_STEP, _ROUGH_DISTINCT = 0.05, 0.1
# A last step of this length leaves about 1e-5 bins, which is all that a core can tell.
_CORE_STEP = 2e-3
# A core's cost is too coarse to judge a shorter move than this.
_CORE_TRUSTED = 0.02
# A pair of echoes on a core counts as this many samples: three targets go 455 frames at a time.
_PAIR_WIDTH = 8
# A fit that takes more evaluations than this has wandered, and might have ended elsewhere.
_DIRECT = 6
# With close paths the cost gains this share of |a|^2 |h|^2, which keeps a pair's gains from
# growing to opposite infinities. It shrinks a lone gain by the same share: an NMSE of -80 dB.
_RIDGE = 1e-4
# A share of the trace that keeps a Gram matrix invertible when two echoes coincide.
_LEAST_RIDGE = 1e-14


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
    rows: Indices | None = None,
) -> EchoFit:
    """Refine the points `start` (F, P, 2) on observed time frames (F, N), or on their cores.

    `box` holds lower and upper bounds, (2, 2P) or (2, F, 2P); by default, the search box.
    The gains are solved for at every point, so Newton's method moves the points alone. A `rough`
    fit stops within about 0.01 bins, which is enough to clear the way for another search.
    With sorted `rows` (F,), each start belongs to that row of `frames`.
    """
    total, count, _ = start.shape
    lower, upper = echoes.box(count) if box is None else box
    on_cores = isinstance(echoes, CoreEchoes)
    last_step = _ROUGH_STEP if rough else _CORE_STEP if on_cores else LAST_STEP
    trusted = _CORE_TRUSTED if on_cores else 0
    owners = np.arange(total) if rows is None else rows
    problem = _Problem(frames, owners, echoes, start.shape, _ROUGH_DISTINCT if rough else _DISTINCT)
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
        self,
        frames: Array,
        owners: Indices,
        echoes: Echoes,
        shape: tuple[int, ...],
        distinct: float,
    ) -> None:
        total, count, coordinates = shape
        self.frames, self.owners, self.echoes, self.distinct = frames, owners, echoes, distinct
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
            frames, where = _pick(self.frames, self.owners[chosen]), points[part]
            parts.append(expand(chosen, frames, where.reshape(len(chosen), count, -1)))
        cost, gradient, hessian = map(np.concatenate, zip(*parts, strict=True))
        return cost, gradient, hessian

    def _lone(self, rows: Indices, frames: Array, points: Real) -> Expansion:
        """One target and no window: the fit is the peak of the matched filter |b^H r| / |b|."""
        echoes, norms = self.echoes[rows], np.zeros((len(rows), 3, 3))
        if echoes.link.rolloff:
            # Only the delay changes an echo's norm.
            value, slope, bend = echoes.log_norm(points[:, 0, 1])
            norms[:, _PLAIN, _PLAIN], norms[:, _PLAIN, _BY_DELAY] = value, slope
            norms[:, _BY_DELAY, _BY_DELAY] = bend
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
        overlaps = gram[:, _PLAIN, :, _PLAIN]
        inverse = _steady_inverse(overlaps, ridge)
        gains = np.einsum("fpq,fq->fp", inverse, matched)
        residual, explained = near.subtract(frames, gains), np.vecdot(gains, matched).real
        moments = np.ascontiguousarray(near.moments(residual))
        gradient, hessian, self.drift[rows] = eliminate_gains(gains, gram, inverse, moments)
        self.gains[rows], self.explained[rows] = gains, explained
        roots = np.sqrt(2 * np.abs(gains) + TINY).repeat(points.shape[2], axis=1)
        self.stiffness[rows] = hessian / (roots[:, :, None] * roots[:, None, :])
        if not close_paths:
            # On the diagonal, this is 1 / the share of an echo that the others cannot explain.
            self.merged[rows] = np.abs(inverse * overlaps).max(axis=(1, 2)) > 1 / self.distinct
            # Going on would only drive two gains to opposite infinities.
            gradient[self.merged[rows]] = 0
        if isinstance(self.echoes, CoreEchoes):
            # A core does not hold its frame's energy, which is a constant of the cost.
            return -explained, gradient, hessian
        return energies(residual) + ridge * energies(gains), gradient, hessian


def _pick(frames: Array, rows: Indices) -> Array:
    """`frames[rows]`, with no copy where the rows follow one another, as they mostly do."""
    if (np.diff(rows) == 1).all():
        return frames[rows[0] : rows[-1] + 1]
    return frames.take(rows, axis=0)


def _steady_inverse(gram: Complex, ridge: float) -> Complex:
    """(`gram` + `ridge` I)^-1, with just enough more ridge to exist when two echoes coincide."""
    ridges = ridge + _LEAST_RIDGE * np.einsum("fpp->f", gram).real + TINY
    return np.asarray(np.linalg.inv(gram + ridges[:, None, None] * np.eye(gram.shape[1])))
