"""An estimator's RMSE in metres and metres per second, beside the bound that belongs to it."""

from dataclasses import dataclass

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Mask, Real
from afdmkit._report._index import Index
from afdmkit._report._words import METRIC_ROLES
from afdmkit.model import bin_sizes

HEADER = ["range RMSE (m)", "bound (m)", "velocity RMSE (m/s)", "bound (m/s)"]
ROLES = ("range_rmse", "range_bound", "velocity_rmse", "velocity_bound")


@dataclass(frozen=True)
class Accuracy:
    """`scenes` (4, S) holds the columns of `HEADER`, with NaN where there is no bound."""

    metric: str
    estimator: str
    bound_role: str
    scenes: Real


def which_bounds(accuracies: list[Accuracy]) -> str:
    """A sentence for each bound that has a value, naming its estimators."""
    estimators: dict[str, dict[str, None]] = {}
    for one in accuracies:
        if not np.isnan(one.scenes[1]).all():
            words = METRIC_ROLES.get(one.bound_role)
            name = words.gloss if words and words.gloss else "its own"
            estimators.setdefault(name, {})[one.estimator] = None
    return " ".join(
        f"The bound of {' and '.join(names)} is {bound}." for bound, names in estimators.items()
    )


def accuracy_of(index: Index, mse: str, point: int = 0) -> Accuracy | None:
    """Each scene's RMS error over its frames and targets, from a metric with the role "mse".

    It is None if the capture does not tell the size of a bin.
    """
    alone = len(index.metrics_as("mse")) == 1
    entry = index.entry(mse, point)
    estimator = facts.ESTIMATOR.get(entry) or (alone and index.fact(facts.ESTIMATOR, point)) or mse
    role = facts.BOUND.get(entry) or (alone and index.fact(facts.BOUND, point)) or ""
    scales = _scales(index, point)
    if scales is None or f"{mse}.delay" not in index.capture.metrics:
        return None
    sources = [mse, next(iter(index.metrics_as(role)), None)]
    columns = [
        scale * np.sqrt(index.values(f"{source}.{column}", point)) if source else np.zeros(0)
        for column, scale in zip(("delay", "doppler"), scales, strict=True)
        for source in sources
    ]
    for place, own in enumerate(ROLES if alone else ()):
        for name in index.metrics_as(own)[:1]:
            columns[place] = index.values(name, point)
    return Accuracy(mse, estimator, role, side_by_side(columns))


def side_by_side(columns: list[Real]) -> Real:
    """Values by scene as rows of one array. The scenes that a row lacks are NaN."""
    grid = np.full((len(columns), max(map(len, columns), default=0)), np.nan)
    for row, values in zip(grid, columns, strict=True):
        row[: len(values)] = values
    return grid


def shared_scenes(grid: Real) -> Mask:
    """The scenes of (rows, S) where every row has a value, not counting rows that never have."""
    finite = np.isfinite(grid)
    return np.asarray(finite[finite.any(axis=1)].all(axis=0) & finite.any(axis=0))


def means(grid: Real) -> Real:
    return grid.mean(axis=1) if grid.size else np.full(len(grid), np.nan)


def _scales(index: Index, point: int) -> tuple[float, float] | None:
    """What turns the root of a sum over targets, in bins, into an RMS in m and in m/s."""
    n = index.fact(facts.N, point)
    rate, carrier = index.fact(facts.SAMPLE_RATE, point), index.fact(facts.CARRIER, point)
    count = index.target_count(point)
    if not (n and rate and carrier and count):
        return None
    bistatic = bool(index.parameter("bistatic", point))
    velocity, distance = bin_sizes(n, rate, carrier, bistatic=bistatic)
    return distance / count**0.5, velocity / count**0.5
