"""Pairing estimated targets with true ones."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from afdmkit._arrays import Array, Indices
from afdmkit.model._aperture import points_of
from afdmkit.model._link import Link


def match_targets(estimates: Array, truth: Array, link: Link | None = None) -> Indices:
    """For each true target, the row of `estimates` that belongs to it, or -1 for none.

    The assignment has the least total squared distance in k, l and any sin(angle), counted in
    resolution cells if there is a `link`. Rows of NaN take no part.
    Shapes: estimates (F, Q, C) and truth (F, P, C) or (P, C) give (F, P).
    """
    offsets = points_of(np.asarray(truth))[..., :, None, :] - points_of(estimates)[:, None]
    if link is not None:
        offsets = offsets / link.resolution
    distances = (offsets**2).sum(axis=-1)
    found = np.isfinite(estimates[..., 2:].sum(axis=-1))
    present = np.broadcast_to(np.isfinite(truth)[..., 2:].all(axis=-1), distances.shape[:2])
    rows: Indices = np.where(found[:, None, :], distances, np.inf).argmin(axis=-1)
    # Where every target has a nearest estimate of its own, no assignment can be better.
    contested = (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1) | ~found.any(axis=1)
    for frame in np.flatnonzero(contested | ~present.all(axis=1)):
        wanted, candidates = np.flatnonzero(present[frame]), np.flatnonzero(found[frame])
        targets, chosen = linear_sum_assignment(distances[frame][np.ix_(wanted, candidates)])
        rows[frame] = -1
        rows[frame, wanted[targets]] = candidates[chosen]
    return rows
