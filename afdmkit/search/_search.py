"""The global search for one target, and the sequential estimator that repeats it.

Step i takes the point of equation (42) of the paper and the gain of equation (41), with what the
earlier steps left of the frame in place of its mean.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real, keep_heap
from afdmkit._compiled import compiled
from afdmkit._errors import InputError, unknown
from afdmkit.model._aperture_echoes import ApertureEchoes, observed_pilot
from afdmkit.model._echoes import (
    Echoes,
    blocks,
    energies,
    magnitudes,
    observe,
    search_box,
)
from afdmkit.model._link import Link, aperture_of
from afdmkit.model._targets import Prior
from afdmkit.search._aperture_surface import aperture_peaks
from afdmkit.search._axes import axes
from afdmkit.search._cores import project
from afdmkit.search._fit import EchoFit, fit
from afdmkit.search._newton import TINY
from afdmkit.search._surface import GRID_LOSS, frame_cost, grid_peaks, surface_peaks

RIVAL = 0.85
"""A peak that reaches this much of the best one's height is reported as its rival."""

TIED = 0.9997
"""Cores alone may rank two peaks wrongly when one reaches this much of the other's height."""

BATCH_SIZE = 2**18
"""About how many samples are searched at once."""

SMALLEST = 1e-300
"""A frame with no larger sample holds no signal."""

# A peak is kept for polishing if it is this near to counting, which is far beyond a core's error.
_CONTENDER = 0.995
# Two climbs that end this close, in bins, have found the same peak.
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
    """Fit the strongest target in finite observations (F, B A N), subtract it, and repeat.

    Under a prior, `known` (F, count, C) gives each step's delay, or Doppler and delay. Returns
    the targets (F, count, C) and each step's runner-up (F, count, C - 1) as its height over the
    best peak's and its point; zeros where no other peak is `within` of the best.
    """
    check_prior(prior, known)
    link.waveform.require_cyclic("the search for targets")
    echoes, columns = observed_pilot(link), len(link.columns)
    targets, rivals = (np.empty((len(frames), count, size)) for size in (columns, columns - 1))
    for part in batches(len(frames), link):
        samples = np.asarray(frames[part], complex)
        scale = np.maximum(magnitudes(samples), SMALLEST)[:, None]
        samples, steps = observe(samples / scale, link), None if known is None else known[part]
        targets[part], rivals[part], _ = peel_batch(samples, echoes, count, steps, prior, within)
        targets[part, :, :2] *= scale[..., None]
    return targets, rivals


def peel_batch(
    residual: Array,
    echoes: Echoes,
    count: int,
    known: Array | None = None,
    prior: str = "none",
    within: float = 1,
) -> tuple[Real, Real, Real]:
    """`peel` for one of the `batches`: observed frames scaled to about 1, or their cores.

    It also returns the `EchoFit.sway` of each step, (F, count).
    """
    total, size = len(residual), echoes.box().shape[1]
    gains, sways = np.empty((total, count), complex), np.empty((total, count))
    points, rivals = np.empty((total, count, size)), np.zeros((total, count, 1 + size))
    for step in range(count):
        if known is None or prior == "none":
            rows, peaks = free_peaks(residual, echoes, within, polished=True)
        else:
            rows, start, box = guided_peaks(residual, echoes, known[:, step], prior, within)
            peaks = fit(residual, echoes, start[:, None], box, rows=rows)
        best = _best(rows, peaks.explained)
        gains[:, step], points[:, step] = peaks.gains[best, 0], peaks.points[best, 0]
        rivals[:, step], sways[:, step] = _rivals(rows, peaks, best, within), peaks.sway[best]
        if step + 1 < count:
            residual = echoes.subtract(residual, peaks.gains[best], peaks.points[best])
    return echoes.targets(gains, points), rivals, sways


def locate(frames: Array, echoes: Echoes) -> EchoFit:
    """The highest peak of each observed time frame or core, closely enough to start a fit."""
    rows, peaks = free_peaks(frames, echoes, TIED)
    best = _best(rows, peaks.explained)
    return replace(peaks[best], tied=_rivals(rows, peaks, best, TIED)[:, 0] > 0)


def batches(count: int, link: Link, size: int = BATCH_SIZE) -> Iterator[slice]:
    """Slices over `count` frames: long enough to spread overheads, short enough for memory."""
    keep_heap()
    return blocks(count, frame_cost(link) * aperture_of(link).size, size)


def check_prior(prior: str, known: object) -> None:
    """Refuse an unknown prior, or one that has no truth to draw on."""
    if prior not in get_args(Prior):
        raise unknown("prior", prior, get_args(Prior))
    if prior != "none" and known is None:
        raise InputError(f"the prior {prior!r} needs the true targets. Pass them as truth.")


def free_peaks(
    frames: Array, echoes: Echoes, within: float, *, polished: bool = False
) -> tuple[Indices, EchoFit]:
    """The peaks that may be `within` of their frame's best: their frames (C,), and a fit of each.

    Peaks are climbed on the frames' cores. `polished` ones are then fitted to the frames.
    """
    if isinstance(echoes, ApertureEchoes):
        boxes = echoes.box()[:, None].repeat(len(frames), axis=1)
        rows, starts = aperture_peaks(frames, echoes, within, boxes)
        return rows, fit(frames, echoes[rows], starts[:, None], rough=not polished, rows=rows)
    cores, reduced = project(frames, echoes)
    rows, starts = surface_peaks(cores, echoes, within)
    if echoes.link.window:
        # A window changes the echo's energy from point to point, which a core does not show.
        return rows, fit(frames, echoes[rows], starts[:, None], rows=rows)
    peaks = fit(cores, reduced[rows], starts[:, None], rows=rows)
    if len(rows) > len(frames):
        highest = peaks.explained[_best(rows, peaks.explained)]
        contenders = np.flatnonzero(peaks.explained >= (_CONTENDER * within) ** 2 * highest[rows])
        rows, peaks = rows[contenders], peaks[contenders]
    if polished and cores is not frames:
        peaks = fit(frames, echoes[rows], peaks.points, rows=rows)
    return rows, peaks


def guided_peaks(
    frames: Complex, echoes: Echoes, truth: Real, prior: str, within: float
) -> tuple[Indices, Real, Real]:
    """The frames, points and bounds (2, C, D) of peaks under a prior on `truth`, one row each."""
    link, known = echoes.link, echoes.points(np.asarray(truth, float))
    if isinstance(echoes, ApertureEchoes):
        boxes = echoes.box()[:, None].repeat(len(frames), axis=1)
        held = slice(int(prior == "delay"), 2)
        boxes[..., held] = known[:, held]
        rows, start = aperture_peaks(frames, echoes, within, boxes)
        return rows, start, boxes[:, rows]
    if prior == "doppler_delay":
        return np.arange(len(frames)), known, np.stack([known, known])
    grid = axes(link)[0].grid
    points = np.stack(np.broadcast_arrays(grid, known[:, 1:]), axis=-1)
    powers = np.empty((len(frames), len(grid), 1))
    for part in blocks(len(frames), len(grid) * link.n, 2**15):
        line = echoes.at(points[part])
        matched = np.abs(np.vecdot(line, frames[part, None]))
        powers[part, :, 0] = matched**2 / (energies(line) + TINY)
    rows, cells = grid_peaks(powers, within * GRID_LOSS)
    box = np.repeat(search_box(link)[:, None], len(rows), axis=1)
    box[..., 1] = known[rows, 1]
    start = box[0].copy()
    start[:, 0] = np.interp(cells[:, 0], np.arange(len(grid)), grid)
    return rows, start, box


@compiled
def _best(rows: Indices, heights: Real) -> Indices:
    """For each frame in turn, which of the peaks in the sorted frames `rows` is its highest."""
    best = np.empty(rows[-1] + 1, np.int64)
    for peak, row in enumerate(rows):
        if peak == 0 or row != rows[peak - 1] or heights[peak] > heights[best[row]]:
            best[row] = peak
    return best


def _rivals(rows: Indices, peaks: EchoFit, best: Indices, within: float) -> Real:
    """Each frame's runner-up, as `peel` gives it."""
    if len(rows) == len(best):
        return np.zeros((len(best), 1 + peaks.points.shape[2]))
    points, winners = peaks.points[:, 0], best[rows]
    ratios = np.sqrt(np.abs(peaks.explained) / (np.abs(peaks.explained[winners]) + TINY))
    # NumPy reduces a short axis far faster when it comes first.
    offsets = np.ascontiguousarray((points - points.take(winners, axis=0)).T)
    ratios[np.abs(offsets).max(axis=0) < _SAME_PEAK] = 0
    rivals: Real = np.column_stack([ratios, points]).take(_best(rows, ratios), axis=0)
    rivals[rivals[:, 0] < within] = 0
    return rivals
