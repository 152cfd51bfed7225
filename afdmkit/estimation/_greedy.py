"""Least squares over all targets, grown one target at a time."""

from dataclasses import fields

import numpy as np

from afdmkit._arrays import Array, Complex, Real
from afdmkit.estimation._detection import detection_share
from afdmkit.estimation._frames import MERGED, MORE_TARGETS, UNSETTLED
from afdmkit.model._echoes import Echoes, energies, search_box
from afdmkit.model._link import Link
from afdmkit.model._targets import pack_targets
from afdmkit.search._fit import EchoFit, fit, fit_gains
from afdmkit.search._search import locate

# A residual under this share of the frame's energy is the fit's own error.
_EXHAUSTED = 1e-15
_CLUSTER_RADIUS = 1.5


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
    for found in range(most + 1):
        peak = fit(residual, echoes, locate(residual, echoes))
        left = energies(residual)
        share = detection_share(echoes.link, false_alarm, found)
        more = (peak.explained > share * left) & (left > floor[rows])
        if found == most:
            flags[rows[more]] = MORE_TARGETS
        if found == most or not more.any():
            break
        rows = rows[more]
        fitted = refit(frames[rows], echoes, np.concatenate([points, peak.points], axis=1)[more])
        targets[rows, : found + 1], flags[rows] = report(fitted)
        points, residual = fitted.points, echoes.subtract(frames[rows], fitted.gains, fitted.points)
    return targets, flags


def refit(frames: Complex, echoes: Echoes, start: Real, *, rough: bool = False) -> EchoFit:
    """`fit`, with a way out for frames whose targets merge.

    A merged pair has huge gains that cancel, and often stands for a row of close targets, so its
    cluster is set one bin apart and fitted again. If that explains no more, the frame keeps
    its `start`, with gains to match, and stays marked as merged.
    """
    fitted = fit(frames, echoes, start, rough=rough)
    rows = np.flatnonzero(fitted.merged)
    if not len(rows):
        return fitted
    frames, echoes, start = frames[rows], echoes[rows], start[rows]
    apart = _pulled_apart(fitted.points[rows], echoes.link)
    held = fit_gains(frames, echoes, start)
    fitted.gains[rows], fitted.points[rows] = held.gains, held.points
    for points in apart:
        retry = fit(frames, echoes, points, rough=rough)
        better = ~retry.merged & (retry.explained > fitted.explained[rows])
        for field in fields(EchoFit):
            getattr(fitted, field.name)[rows[better]] = getattr(retry, field.name)[better]
    return fitted


def report(fitted: EchoFit) -> tuple[Real, Array]:
    """A fit as targets (F, P, 4) and flags (F,)."""
    flags = np.full(len(fitted.gains), "", object)
    flags[~fitted.settled] = UNSETTLED
    flags[fitted.merged] = MERGED
    return pack_targets(fitted.gains, fitted.points[..., 0], fitted.points[..., 1]), flags


def _pulled_apart(points: Real, link: Link) -> Real:
    """Points (F, P, 2) with their tightest cluster set in a row along each axis: (2, F, P, 2)."""
    firsts, seconds = np.triu_indices(points.shape[1], 1)
    closest = energies(points[:, firsts] - points[:, seconds]).argmin(axis=1)
    centre = points[np.arange(len(points)), firsts[closest], None]
    members = (energies(points - centre) < _CLUSTER_RADIUS**2)[..., None]
    places = members.cumsum(axis=1) - (members.sum(axis=1, keepdims=True) + 1) / 2
    in_a_row = centre + places * np.eye(2)[:, None, None]
    return np.asarray(np.clip(np.where(members, in_a_row, points), *search_box(link)))
