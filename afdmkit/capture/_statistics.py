"""Summaries of a metric over scenes."""

import itertools
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from afdmkit._arrays import Array, Mask, Real
from afdmkit._errors import InputError
from afdmkit.capture._labelled import data_frame, dataset

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LEVEL = 0.95
# Tukey's limit for values that are "far out", in interquartile ranges beyond the quartiles.
_FAR_OUT = 3
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Summary:
    """A metric over scenes. Each array has one axis per entry of `axes`; a plain run has none.

    `low` and `high` bound the mean, and `median_low` and `median_high` the median, with 95%
    confidence. `scenes` counts those used, `flagged` those left out for having no value, and
    `outliers` those used that lie over three interquartile ranges outside the quartiles.
    """

    axes: dict[str, list[Any]]
    mean: Real
    low: Real
    high: Real
    median: Real
    median_low: Real
    median_high: Real
    q05: Real
    q25: Real
    q75: Real
    q95: Real
    scenes: Array
    flagged: Array
    outliers: Array

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each point, with a column for each swept name and each statistic."""
        columns = [np.ravel(getattr(self, name)) for name in STATISTICS]
        points = zip(itertools.product(*self.axes.values()), *columns, strict=True)
        return data_frame([*self.axes, *STATISTICS], [[*at, *row] for at, *row in points])

    def to_xarray(self) -> "xr.Dataset":
        """A variable for each statistic, over the swept names."""
        return dataset({name: getattr(self, name) for name in STATISTICS}, [*self.axes.items()])


STATISTICS = tuple(field.name for field in fields(Summary) if field.name != "axes")


def summarise(axes: dict[str, list[Any]], points: list[Real], trials: list[int | None]) -> Summary:
    rows = [_statistics(values, count) for values, count in zip(points, trials, strict=True)]
    shape = [len(values) for values in axes.values()]
    columns = [np.reshape(column, shape)[()] for column in zip(*rows, strict=True)]
    return Summary(axes, *columns)


def mean_interval(values: Real, trials: int | None) -> tuple[float, float]:
    """The 95% interval of a mean: Student's, widened for an error rate to hold Wilson's.

        Student:  m ± t s / sqrt(S)
        Wilson:   (m + q / 2 ± sqrt(q m (1 - m) + q² / 4)) / (1 + q),    q = z² / (S trials)

    Here m and s are the mean and deviation of S scenes, and t and z are quantiles. Errors cluster
    by scene, which Wilson's misses; Student's has no width when none occurred.
    """
    mean, count = float(values.mean()), len(values)
    half = np.nan
    if count > 1:
        half = special.stdtrit(count - 1, (1 + _LEVEL) / 2) * values.std(ddof=1) / np.sqrt(count)
    if not trials:
        return mean - half, mean + half
    spread = special.ndtri((1 + _LEVEL) / 2) ** 2 / (trials * count)
    centre = (mean + spread / 2) / (1 + spread)
    wilson = np.sqrt(spread * mean * (1 - mean) + spread**2 / 4) / (1 + spread)
    low, high = np.fmin(mean - half, centre - wilson), np.fmax(mean + half, centre + wilson)
    return max(float(low), 0), min(float(high), 1)


def scene_filter(where: str, lookup: Callable[[str], Real], count: int) -> Mask:
    """The scenes that meet a rule such as "weakest_path >= 0.1 and outliers == 0"."""
    keep = np.ones(count, bool)
    for clause in re.split(r"\s+and\s+", where.strip()):
        parts = re.fullmatch(
            r"([\w.-]+)\s*([<>]=?|[=!]=)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", clause
        )
        if parts is None:
            raise InputError(
                f'{clause!r} is not a rule. Compare a metric with a number: "weakest_path >= 0.1".'
            )
        values = lookup(parts[1])
        if len(values) < count:
            values = np.concatenate([values, np.full(count - len(values), np.nan)])
        keep &= _COMPARISONS[parts[2]](values[:count], float(parts[3])) & ~np.isnan(values[:count])
    return keep


def _statistics(values: Real, trials: int | None) -> tuple[float, ...]:
    used = np.sort(values[np.isfinite(values)])
    count, flagged = len(used), len(values) - len(used)
    if not count:
        return (*[np.nan] * 10, 0, flagged, 0)
    q05, q25, median, q75, q95 = np.quantile(used, [0.05, 0.25, 0.5, 0.75, 0.95])
    fence = _FAR_OUT * (q75 - q25)
    outliers = int(((used < q25 - fence) | (used > q75 + fence)).sum())
    # The median lies between these order statistics whatever the distribution.
    rank = int((special.bdtr(np.arange(count), count, 0.5) <= (1 - _LEVEL) / 2).sum())
    around = (used[rank - 1], used[-rank]) if rank else (np.nan, np.nan)
    centre = (used.mean(), *mean_interval(used, trials), median, *around)
    return (*centre, q05, q25, q75, q95, count, flagged, outliers)
