"""Least squares over all targets, grown one target at a time."""

import numpy as np

from afdmkit._arrays import Array, Complex, Real
from afdmkit.estimation._detection import detection_level, detection_share
from afdmkit.estimation._frames import MERGED, MORE_TARGETS, UNSETTLED
from afdmkit.model._echoes import Echoes, energies
from afdmkit.model._targets import pack_targets
from afdmkit.search._fit import EchoFit, fit
from afdmkit.search._refit import refit
from afdmkit.search._search import locate

# A residual under this share of the frame's energy is the fit's own error.
_EXHAUSTED = 1e-15
# A channel of close paths has no true count. A row that noise would match more often than this
# adds about as much error as it removes.
_WORTH_FITTING = 0.1


def least_squares(
    frames: Complex, echoes: Echoes, count: int, false_alarm: float | None
) -> tuple[Real, Array]:
    """Targets and flags: `count` of them, or as many as stand out if there is a `false_alarm`."""
    if false_alarm is None and not echoes.link.close_paths:
        return report(grow(frames, echoes, count))
    return detect(frames, echoes, count, false_alarm or _WORTH_FITTING)


def grow(frames: Complex, echoes: Echoes, count: int) -> EchoFit:
    """Add the residual's highest peak and refit all targets, until there are `count`."""
    points, residual = np.empty((len(frames), 0, 2)), frames
    for _ in range(count - 1):
        start = np.concatenate([points, locate(residual, echoes)], axis=1)
        rough = refit(frames, echoes, start, rough=True)
        points, residual = rough.points, echoes.subtract(frames, rough.gains, rough.points)
    return refit(frames, echoes, np.concatenate([points, locate(residual, echoes)], axis=1))


def detect(frames: Complex, echoes: Echoes, most: int, false_alarm: float) -> tuple[Real, Array]:
    """Grow each frame's fit while its residual's peak stands out: targets and flags."""
    targets = np.full((len(frames), most, 4), np.nan)
    flags = np.full(len(frames), "", object)
    rows, points, residual = np.arange(len(frames)), np.empty((len(frames), 0, 2)), frames
    floor = _EXHAUSTED * energies(frames)
    levels = np.broadcast_to(detection_level(echoes, false_alarm), len(frames))
    for found in range(most + 1):
        peak = fit(residual, echoes, locate(residual, echoes))
        left = energies(residual)
        share = detection_share(levels[rows], echoes.link, found)
        more = (peak.explained > share * left) & (left > floor[rows])
        if found == most:
            flags[rows[more]] = MORE_TARGETS
        if found == most or not more.any():
            break
        rows, echoes = rows[more], echoes[np.flatnonzero(more)]
        fitted = refit(frames[rows], echoes, np.concatenate([points, peak.points], axis=1)[more])
        targets[rows, : found + 1], flags[rows] = report(fitted)
        points, residual = fitted.points, echoes.subtract(frames[rows], fitted.gains, fitted.points)
    return targets, flags


def report(fitted: EchoFit) -> tuple[Real, Array]:
    """A fit as targets (F, P, 4) and flags (F,)."""
    flags = np.full(len(fitted.gains), "", object)
    flags[~fitted.settled] = UNSETTLED
    flags[fitted.merged] = MERGED
    return pack_targets(fitted.gains, fitted.points[..., 0], fitted.points[..., 1]), flags
