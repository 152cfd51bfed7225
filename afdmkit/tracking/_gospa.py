"""The distance between a set of tracks and the set of true targets."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from afdmkit._arrays import Indices
from afdmkit._errors import InputError


class Gospa(NamedTuple):
    """The `distance`, and the three terms whose sum is distance^order.

    `rows` (P,) has the estimate that is paired with each true point, or -1.
    """

    distance: float
    localisation: float
    missed: float
    false: float
    rows: Indices


def gospa(estimates: ArrayLike, truth: ArrayLike, cutoff: float, order: float = 2) -> Gospa:
    """The generalised optimal sub-pattern assignment metric of Rahmathullah et al., at alpha = 2.

        distance^p = least sum over pairs of d^p  +  (c^p / 2) (missed + false)

    The points are rows, (Q, D) and (P, D), and d is their Euclidean distance. Points `cutoff`
    apart or more are not paired. Rows with NaN are left out.

    >>> gospa([[1.0], [50.0]], [[4.0]], cutoff=10)[1:4]
    (9.0, 0.0, 50.0)
    """
    found, true = np.asarray(estimates, float), np.asarray(truth, float)
    if found.ndim != 2 or true.shape[1:] != found.shape[1:]:
        raise InputError(f"expected points (Q, D) and (P, D), not {found.shape} and {true.shape}.")
    if not (0 < cutoff < math.inf and 1 <= order < math.inf):
        raise InputError(f"cutoff must be above 0 and order at least 1, not {cutoff} and {order}.")
    distances = np.fmin(np.linalg.norm(true[:, None] - found, axis=-1), cutoff)
    wanted, chosen = linear_sum_assignment(distances**order)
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
