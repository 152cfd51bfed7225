"""The global search for one target, and the sequential estimator that repeats it."""

from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real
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
from afdmkit.model._fit import Fit, fit
from afdmkit.model._link import Link
from afdmkit.model._newton import TINY
from afdmkit.model._surface import GRID_LOSS, Surface, axes, frame_cost, grid_peaks
from afdmkit.model._targets import pack_targets

Prior = Literal["none", "delay", "doppler_delay"]

RIVAL = 0.85
"""A peak that reaches this much of the best one's height is reported as its rival."""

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
    echoes = pilot_echoes(link)
    gains = np.empty((len(frames), count), complex)
    points, rivals = np.empty((len(frames), count, 2)), np.zeros((len(frames), count, 3))
    for part in batches(len(frames), link):
        residual = np.asarray(frames[part], complex)
        scale = magnitudes(residual)[:, None]
        residual = observe(residual * (1 / np.maximum(scale, 1e-300)), link)
        for step in range(count):
            if known is None or prior == "none":
                rows, peaks = _free_peaks(residual, echoes, within)
            else:
                rows, peaks = _guided_peaks(residual, echoes, known[part, step, 2:], prior, within)
            best = _best(rows, peaks.explained)
            gain, point = peaks.gains[best], peaks.points[best]
            gains[part, step], points[part, step] = gain[:, 0], point[:, 0]
            if len(rows) > len(best):
                rivals[part, step] = _rivals(rows, peaks, best, within)
            if step + 1 < count:
                residual = echoes.subtract(residual, gain, point)
        gains[part] *= scale
    return pack_targets(gains, points[..., 0], points[..., 1]), rivals


def locate(frames: Complex, echoes: Echoes) -> Real:
    """The highest peak (F, 1, 2) of observed time frames, closely enough to start a fit."""
    if echoes.link.window:
        rows, peaks = _free_peaks(frames, echoes, 1)
        return peaks.points[_best(rows, peaks.explained)]
    surface = Surface(frames, echoes)
    rows, points = surface.peaks(1)
    points, heights = surface.climb(rows, points)
    return points[_best(rows, heights), None]


def batches(count: int, link: Link) -> Iterator[slice]:
    """Slices over `count` frames: long enough to spread overheads, short enough for memory."""
    return blocks(count, frame_cost(link), 2**16)


def check_prior(prior: str, known: object) -> None:
    """Refuse an unknown prior, or one that has no truth to draw on."""
    if prior not in get_args(Prior):
        raise unknown("prior", prior, get_args(Prior))
    if prior != "none" and known is None:
        raise InputError(f"the prior {prior!r} needs the true targets. Pass them as truth.")


def _free_peaks(frames: Complex, echoes: Echoes, within: float) -> tuple[Indices, Fit]:
    """Every peak that may be `within` of its frame's best, refined, and the frame of each."""
    surface = Surface(frames, echoes)
    rows, points = surface.peaks(within)
    if not echoes.link.window:
        points, heights = surface.climb(rows, points)
        if len(rows) > len(frames):
            close = heights >= _CONTENDER * within * heights[_best(rows, heights)][rows]
            rows, points = rows[close], points[close]
    return rows, fit(frames[rows], echoes[rows], points[:, None])


def _guided_peaks(
    frames: Complex, echoes: Echoes, known: Real, prior: str, within: float
) -> tuple[Indices, Fit]:
    """The same, at the delays or the points that `known` (F, 2) gives."""
    link = echoes.link
    if prior == "doppler_delay":
        return np.arange(len(frames)), fit(frames, echoes, known[:, None], np.stack([known] * 2))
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
    return rows, fit(frames[rows], echoes, start[:, None], box)


def _best(rows: Indices, heights: Real) -> Indices:
    """For each frame in turn, which of the peaks in frames `rows` is its highest."""
    order = np.lexsort((-heights, rows))
    return order[np.searchsorted(rows[order], np.arange(rows.max() + 1))]


def _rivals(rows: Indices, peaks: Fit, best: Indices, within: float) -> Real:
    points = peaks.points[:, 0]
    ratios = np.sqrt(np.abs(peaks.explained) / (np.abs(peaks.explained[best][rows]) + TINY))
    ratios[np.abs(points - points[best][rows]).max(axis=1) < _SAME_PEAK] = 0
    rivals: Real = np.column_stack([ratios, points])[_best(rows, ratios)]
    rivals[rivals[:, 0] < within] = 0
    return rivals
