"""Pairing estimated targets with true ones."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from afdmkit._arrays import Array, Indices


def match_targets(estimates: Array, truth: Array) -> Indices:
    """For each true target, the row of `estimates` that belongs to it, or -1 for none.

    The assignment has the least total squared (k, l) distance; rows of NaN take no part.
    Shapes: estimates (F, Q, 4) and truth (F, P, 4) or (P, 4) give (F, P).
    """
    offsets = np.asarray(truth)[..., :, None, 2:] - estimates[:, None, :, 2:]
    distances = (offsets**2).sum(axis=-1)
    found = np.isfinite(estimates[..., 2] + estimates[..., 3])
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
