"""Least squares over all targets, grown one target at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afdmkit._arrays import Array, Mask, Real
from afdmkit.estimation._detection import detection_level, detection_share
from afdmkit.estimation._frames import MERGED, MORE_TARGETS, UNSETTLED
from afdmkit.model._aperture import targets_at
from afdmkit.model._aperture_echoes import ApertureEchoes
from afdmkit.model._echoes import Echoes, energies
from afdmkit.search._cores import CoreEchoes
from afdmkit.search._fit import EchoFit, fit
from afdmkit.search._refit import refit
from afdmkit.search._search import locate

# A residual under this share of the frame's energy is the fit's own error.
_EXHAUSTED = 1e-15
# A channel of close paths has no true count. A row that noise would match more often than this
# adds about as much error as it removes.
_WORTH_FITTING = 0.1
# Cores cannot settle a comparison that is this narrow, nor measure so small a share of a frame.
_NARROW = 3e-3
# A core is wrong by about 3e-6 of its frame, and by up to 5e-5 at the edge of the search box. So
# this allows 1e-3 bins at the very worst. It catches faint targets and flat peaks.
_LOOSEST = 20
# The way to a fit of targets this close, in bins, turns on small things.
_CROWDED = 0.6


class Solution(NamedTuple):
    """Targets (F, P, C), flags (F,), and the frames (F,) whose result a small error could tip."""

    targets: Real
    flags: Array
    delicate: Mask


def least_squares(
    frames: Array, echoes: Echoes, energy: Real, count: int, false_alarm: float | None
) -> Solution:
    """`count` targets, or as many as stand out if there is a `false_alarm`."""
    if false_alarm is None and not echoes.link.close_paths:
        fitted = grow(frames, echoes, count)
        return Solution(*report(fitted, echoes), _is_delicate(fitted, energy))
    return detect(frames, echoes, energy, count, false_alarm or _WORTH_FITTING)


def grow(frames: Array, echoes: Echoes, count: int) -> EchoFit:
    """Add the residual's highest peak and refit all targets, until there are `count`."""
    points, residual, tied = _no_points(len(frames), echoes), frames, np.zeros(len(frames), bool)
    for left_to_find in reversed(range(count)):
        peak = locate(residual, echoes)
        start = np.concatenate([points, peak.points], axis=1)
        fitted = refit(frames, echoes, start, rough=left_to_find > 0)
        points, tied = fitted.points, tied | peak.tied | fitted.tied
        if left_to_find:
            residual = echoes.subtract(frames, fitted.gains, points)
    return replace(fitted, tied=tied)


def detect(frames: Array, echoes: Echoes, energy: Real, most: int, false_alarm: float) -> Solution:
    """Grow each frame's fit while its residual's peak stands out of what is left of `energy`."""
    targets = np.full((len(frames), most, len(echoes.link.columns)), np.nan)
    flags, delicate = np.full(len(frames), "", object), np.zeros(len(frames), bool)
    rows, points, residual = np.arange(len(frames)), _no_points(len(frames), echoes), frames
    levels = np.broadcast_to(detection_level(echoes, false_alarm), len(frames))
    left = energy
    for found in range(most + 1):
        located = locate(residual, echoes)
        peak = fit(residual, echoes, located.points)
        level = left
        if isinstance(echoes, ApertureEchoes):
            # The data's echoes come from the targets' angles, so each beam has its own level.
            level = echoes.beam_energies(residual, peak.points)
        threshold = detection_share(levels[rows], echoes.link, found) * level
        more = (peak.explained > threshold) & (left > _EXHAUSTED * energy[rows])
        narrow = np.abs(peak.explained - threshold) < _NARROW * threshold
        delicate[rows] |= narrow | (more & located.tied) | (left < _NARROW * energy[rows])
        if found == most:
            flags[rows[more]] = MORE_TARGETS
        if found == most or not more.any():
            break
        rows, echoes = rows[more], echoes[np.flatnonzero(more)]
        fitted = refit(frames[rows], echoes, np.concatenate([points, peak.points], axis=1)[more])
        targets[rows, : found + 1], flags[rows] = report(fitted, echoes)
        delicate[rows] |= _is_delicate(fitted, energy[rows])
        points, residual = fitted.points, echoes.subtract(frames[rows], fitted.gains, fitted.points)
        on_cores = isinstance(echoes, CoreEchoes)
        left = energy[rows] - fitted.explained if on_cores else energies(residual)
    return Solution(targets, flags, delicate)


def report(fitted: EchoFit, echoes: Echoes | None = None) -> tuple[Real, Array]:
    """A fit as targets (F, P, C) and flags (F,). One of a burst or an array needs its `echoes`."""
    flags = np.full(len(fitted.gains), "", object)
    flags[~fitted.settled] = UNSETTLED
    flags[fitted.merged] = MERGED
    return (echoes.targets if echoes else targets_at)(fitted.gains, fitted.points), flags


def _no_points(frames: int, echoes: Echoes) -> Real:
    return np.empty((frames, 0, echoes.box().shape[1]))


def is_loose(sway: Real, energy: Real) -> Mask:
    """Whether a core's error could move a fit of this `EchoFit.sway`, in a frame of this energy."""
    return np.asarray(sway * np.sqrt(energy) > _LOOSEST)


def _is_delicate(fitted: EchoFit, energy: Real) -> Mask:
    firsts, seconds = np.triu_indices(fitted.points.shape[1], 1)
    gaps = energies(fitted.points[:, firsts] - fitted.points[:, seconds])
    crowded = gaps.min(axis=1, initial=np.inf) < _CROWDED**2
    return np.asarray(crowded | is_loose(fitted.sway, energy) | fitted.tied | ~fitted.settled)
