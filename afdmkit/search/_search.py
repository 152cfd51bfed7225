"""The global search for one target, and the sequential estimator that repeats it."""

from collections.abc import Iterator
from typing import get_args

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real, keep_heap
from afdmkit._errors import InputError, unknown
from afdmkit.model._echoes import (
    Echoes,
    blocks,
    energies,
    magnitudes,
    observe,
    pilot_echoes,
    search_box,
)
from afdmkit.model._link import Link
from afdmkit.model._targets import Prior, pack_targets
from afdmkit.search._fit import EchoFit, fit, problem_for
from afdmkit.search._newton import TINY
from afdmkit.search._surface import GRID_LOSS, MatchedFilter, axes, frame_cost, grid_peaks

RIVAL = 0.85
"""A peak that reaches this much of the best one's height is reported as its rival."""

SMALLEST = 1e-300
"""A frame with no larger sample holds no signal."""

# The single-precision surface cannot rank peaks that are closer in height than this.
_CONTENDER = 0.995
_SAME_PEAK = 0.02


def peel(
    frames: Array,
    link: Link,
    count: int,
    known: Array | None = None,
    prior: str = "none",
    *,
    within: float = RIVAL,
) -> tuple[Real, Real]:
    """Fit the strongest target in finite time frames (F, N), subtract it, and repeat.

    Under a prior, `known` (F, count, 4) gives each step's delay, or Doppler and delay. Returns
    the targets (F, count, 4) and each step's runner-up (F, count, 3) as [its height over the
    best peak's, k, l]; zeros where no other peak is `within` of the best.
    """
    check_prior(prior, known)
    link.waveform.require_cyclic("the search for targets")
    targets, rivals = np.empty((len(frames), count, 4)), np.empty((len(frames), count, 3))
    for part in batches(len(frames), link):
        samples = np.asarray(frames[part], complex)
        scale = np.maximum(magnitudes(samples), SMALLEST)[:, None]
        samples, steps = observe(samples / scale, link), None if known is None else known[part]
        targets[part], rivals[part] = peel_batch(samples, link, count, steps, prior, within)
        targets[part, :, :2] *= scale[..., None]
    return targets, rivals


def peel_batch(
    residual: Complex,
    link: Link,
    count: int,
    known: Array | None = None,
    prior: str = "none",
    within: float = 1,
) -> tuple[Real, Real]:
    """`peel` for one of the `batches`, of observed frames that have been scaled to about 1."""
    echoes, total = pilot_echoes(link), len(residual)
    gains = np.empty((total, count), complex)
    points, rivals = np.empty((total, count, 2)), np.zeros((total, count, 3))
    for step in range(count):
        if known is None or prior == "none":
            (rows, start, _), box = free_peaks(residual, echoes, within), None
        else:
            rows, start, box = guided_peaks(residual, echoes, known[:, step], prior, within)
        # Most frames have one peak, and then need no copy.
        chosen = residual if len(rows) == total else residual[rows]
        problem = problem_for(chosen, echoes, start[:, None])
        peaks = problem.solve(box)
        best = _best(rows, peaks.explained)
        gains[:, step], points[:, step] = peaks.gains[best, 0], peaks.points[best, 0]
        if len(rows) > total:
            rivals[:, step] = _rivals(rows, peaks, best, within)
        if step + 1 < count:
            residual = problem.residual(peaks, best)
    return pack_targets(gains, points[..., 0], points[..., 1]), rivals


def locate(frames: Complex, echoes: Echoes) -> Real:
    """The highest peak (F, 1, 2) of observed time frames, closely enough to start a fit."""
    rows, points, heights = free_peaks(frames, echoes, 1)
    if echoes.link.window:
        peaks = fit(frames[rows], echoes[rows], points[:, None])
        points, heights = peaks.points[:, 0], peaks.explained
    return points[_best(rows, heights), None]


def batches(count: int, link: Link) -> Iterator[slice]:
    """Slices over `count` frames: long enough to spread overheads, short enough for memory."""
    keep_heap()
    return blocks(count, frame_cost(link), 2**18)


def check_prior(prior: str, known: object) -> None:
    """Refuse an unknown prior, or one that has no truth to draw on."""
    if prior not in get_args(Prior):
        raise unknown("prior", prior, get_args(Prior))
    if prior != "none" and known is None:
        raise InputError(f"the prior {prior!r} needs the true targets. Pass them as truth.")


def free_peaks(frames: Complex, echoes: Echoes, within: float) -> tuple[Indices, Real, Real]:
    """The frames (C,), points (C, 2) and heights of peaks that may be `within` of the best.

    With a window, the points are rough and the heights are left to a fit.
    """
    surface = MatchedFilter(frames, echoes)
    rows, points = surface.peaks(within)
    if echoes.link.window:
        return rows, points, np.ones(len(rows))
    points, heights = surface.climb(rows, points)
    if len(rows) == len(frames):
        return rows, points, heights
    close = heights >= _CONTENDER * within * heights[_best(rows, heights)][rows]
    return rows[close], points[close], heights[close]


def guided_peaks(
    frames: Complex, echoes: Echoes, truth: Real, prior: str, within: float
) -> tuple[Indices, Real, Real]:
    """The frames, points and bounds (2, C, 2) of peaks under a prior on `truth` (F, 4)."""
    link, known = echoes.link, np.asarray(truth[:, 2:], float)
    if prior == "doppler_delay":
        return np.arange(len(frames)), known, np.stack([known, known])
    grid = axes(link)[0].grid
    points = np.stack(np.broadcast_arrays(grid, known[:, 1:]), axis=-1)
    heights = np.empty((len(grid), 1, len(frames)))
    for part in blocks(len(frames), len(grid) * link.n, 2**15):
        line = echoes.at(points[part])
        matched = np.abs(np.vecdot(line, frames[part, None]))
        heights[:, 0, part] = (matched / np.sqrt(energies(line) + TINY)).T
    rows, cells = grid_peaks(heights, within * GRID_LOSS)
    box = np.repeat(search_box(link)[:, None], len(rows), axis=1)
    box[..., 1] = known[rows, 1]
    start = box[0].copy()
    start[:, 0] = np.interp(cells[:, 0], np.arange(len(grid)), grid)
    return rows, start, box


def _best(rows: Indices, heights: Real) -> Indices:
    """For each frame in turn, which of the peaks in the sorted frames `rows` is its highest."""
    if len(rows) == rows[-1] + 1:
        return rows
    order = np.lexsort((-heights, rows))
    return order[np.searchsorted(rows[order], np.arange(rows[-1] + 1))]


def _rivals(rows: Indices, peaks: EchoFit, best: Indices, within: float) -> Real:
    points = peaks.points[:, 0]
    ratios = np.sqrt(np.abs(peaks.explained) / (np.abs(peaks.explained[best][rows]) + TINY))
    ratios[np.abs(points - points[best][rows]).max(axis=1) < _SAME_PEAK] = 0
    rivals: Real = np.column_stack([ratios, points])[_best(rows, ratios)]
    rivals[rivals[:, 0] < within] = 0
    return rivals
