"""The distance between a set of tracks and the set of true targets."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from afdmkit._arrays import Indices
from afdmkit._errors import InputError


class Gospa(NamedTuple):
    """The result of `gospa`: a distance, and the three terms whose sum is distance^order.

    Attributes:
        distance: The GOSPA distance, in the points' own unit.
        localisation: The sum of d^order over the pairs.
        missed: cutoff^order / 2 for each true point with no estimate.
        false: cutoff^order / 2 for each estimate with no true point.
        rows: The estimate that is paired with each true point, or -1, (P,).

    Examples:
        >>> from afdmkit.tracking import gospa
        >>> score = gospa([[9.0]], [[40.0], [6.0]], cutoff=10)
        >>> score.rows.tolist(), score.missed
        ([-1, 0], 50.0)
    """

    distance: float
    localisation: float
    missed: float
    false: float
    rows: Indices


def gospa(estimates: ArrayLike, truth: ArrayLike, cutoff: float, order: float = 2) -> Gospa:
    """Score a set of estimated points against the true ones, counting misses and false points.

    This is the generalised optimal sub-pattern assignment metric (GOSPA) of Rahmathullah et al.,
    at alpha = 2, with d the Euclidean distance:

        distance^p = least sum over pairs of d^p  +  (c^p / 2) (missed + false)

    Args:
        estimates: Estimated points, (Q, D). Rows with NaN are left out.
        truth: True points, (P, D). Rows with NaN are left out.
        cutoff: c. Points this far apart or more are not paired.
        order: p, at least 1.

    Returns:
        The distance, its three terms, and the pairing.

    Examples:
        >>> score = gospa([[1.0], [50.0]], [[4.0]], cutoff=10)
        >>> score.localisation, score.missed, score.false
        (9.0, 0.0, 50.0)
    """
    found, true = np.asarray(estimates, float), np.asarray(truth, float)
    if found.ndim != 2 or true.shape[1:] != found.shape[1:]:
        raise InputError(f"expected points (Q, D) and (P, D), not {found.shape} and {true.shape}.")
    if not (0 < cutoff < math.inf and 1 <= order < math.inf):
        raise InputError(f"cutoff must be above 0 and order at least 1, not {cutoff} and {order}.")
    distances = np.fmin(np.linalg.norm(true[:, None] - found, axis=-1), cutoff)
    wanted, chosen = scipy.optimize.linear_sum_assignment(distances**order)
    near = distances[wanted, chosen] < cutoff
    wanted, chosen = wanted[near], chosen[near]
    rows = np.full(len(true), -1)
    rows[wanted] = chosen
    localisation = float((distances[wanted, chosen] ** order).sum())
    missed, false = (
        float(np.isfinite(points).all(axis=1).sum() - len(wanted)) * cutoff**order / 2
        for points in (true, found)
    )
    return Gospa((localisation + missed + false) ** (1 / order), localisation, missed, false, rows)
