"""A least-squares fit that recovers when two of its targets run into each other."""

from dataclasses import fields

import numpy as np

from afdmkit._arrays import Array, Real
from afdmkit.model._echoes import Echoes, energies
from afdmkit.search._fit import EchoFit, fit, fit_gains

# Targets within this many bins of a merged pair belong to its cluster.
_CLUSTER_RADIUS = 1.5


def refit(frames: Array, echoes: Echoes, start: Real, *, rough: bool = False) -> EchoFit:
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
    apart = _pulled_apart(fitted.points[rows], echoes.box())
    held = fit_gains(frames, echoes, start)
    fitted.gains[rows], fitted.points[rows] = held.gains, held.points
    for points in apart:
        retry = fit(frames, echoes, points, rough=rough)
        better = ~retry.merged & (retry.explained > fitted.explained[rows])
        for field in fields(EchoFit):
            getattr(fitted, field.name)[rows[better]] = getattr(retry, field.name)[better]
    fitted.tied[rows] = True
    return fitted


def _pulled_apart(points: Real, box: Real) -> Real:
    """Points (F, P, D) with their tightest cluster set in a row along each axis: (D, F, P, D)."""
    firsts, seconds = np.triu_indices(points.shape[1], 1)
    closest = energies(points[:, firsts] - points[:, seconds]).argmin(axis=1)
    centre = points[np.arange(len(points)), firsts[closest], None]
    members = (energies(points - centre) < _CLUSTER_RADIUS**2)[..., None]
    places = members.cumsum(axis=1) - (members.sum(axis=1, keepdims=True) + 1) / 2
    in_a_row = centre + places * np.eye(points.shape[2])[:, None, None]
    return np.asarray(np.clip(np.where(members, in_a_row, points), *box))
