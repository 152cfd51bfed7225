"""Pairing estimated targets with true ones."""

import numpy as np
import scipy

from afdmkit._arrays import Array, Indices
from afdmkit.model._aperture import points_of
from afdmkit.model._link import Link


def match_targets(estimates: Array, truth: Array, link: Link | None = None) -> Indices:
    """Pair estimated targets with true ones, as an estimator lists them in no fixed order.

    The pairing has the least total squared distance in k, l and any sin(angle). Rows of NaN take
    no part.

    Args:
        estimates: Each frame's estimated targets, (F, Q, 4 or 5).
        truth: The true targets, (P, 4 or 5), or a set for each frame, (F, P, 4 or 5).
        link: If given, distances count in its resolution cells. Give it for a burst or an array.

    Returns:
        For each true target, the row of `estimates` that belongs to it, or -1 for none, (F, P).

    Examples:
        >>> import numpy as np
        >>> estimates = np.array([[[1, 0, 0.1, 6.9], [1, 0, 0.4, 2.1]]])
        >>> match_targets(estimates, np.array([[1, 0, 0.4, 2], [1, 0, 0.1, 7]])).tolist()
        [[1, 0]]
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
        targets, chosen = scipy.optimize.linear_sum_assignment(
            distances[frame][np.ix_(wanted, candidates)]
        )
        rows[frame] = -1
        rows[frame, wanted[targets]] = candidates[chosen]
    return rows
