"""From a capture's metrics to the numbers of each curve."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Array, Mask, Real
from afdmkit._errors import InputError, unknown
from afdmkit._report._index import Index, flagged_rows
from afdmkit._report._words import setting_words, written
from afdmkit.capture._manifest import as_data
from afdmkit.capture._statistics import scene_filter
from afdmkit.engine._document import Plot
from afdmkit.plots._request import Request

_MOST_COMBINATIONS = 16


@dataclass(frozen=True)
class Values:
    """A statistic along one axis of a sweep, with its 95% interval.

    Where an error rate is zero, `is_limit` is set and `centre` is an upper limit.
    """

    centre: Real
    low: Real
    high: Real
    is_limit: Mask
    scenes: Array
    left_out: Array
    flagged_but_kept: Array


class Slice(NamedTuple):
    """One combination of the other axes: its value on each, in words, and its place in a grid."""

    labels: tuple[str, ...]
    place: tuple[int | slice, ...]


def x_axis(request: Request, plot: Plot) -> str:
    """The axis that was asked for; failing that the longest, with numbers before names."""
    free = free_axes(request)
    if request.x and request.x not in free:
        raise unknown("sweep axis", request.x, free)
    if not free:
        raise InputError("--at fixes every axis of this sweep. Leave one free to draw along.")
    wanted = request.x or plot.x
    return wanted if wanted in free else max(free, key=lambda name: _rank(free[name]))


def free_axes(request: Request) -> dict[str, list[Any]]:
    axes = request.capture.axes
    for name in request.at.keys() - axes.keys():
        raise unknown("sweep axis", name, axes)
    return {name: values for name, values in axes.items() if name not in request.at}


def is_numeric(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and np.isfinite(value) for value in values)


def slices(request: Request, x: str) -> list[Slice]:
    choices = [_choices(request, name, x) for name in request.capture.axes]
    count = math.prod(map(len, choices))
    if count > _MOST_COMBINATIONS:
        raise InputError(
            f"the axes beside {x} give {count} curves for each metric, and {_MOST_COMBINATIONS} "
            "can be told apart. Fix some with --at NAME=VALUE."
        )
    return [Slice(*zip(*parts, strict=True)) for parts in itertools.product(*choices)]


def alike_slices(index: Index, metric: str, parts: list[Slice]) -> list[list[Slice]]:
    """The slices in groups, each of which has one value of this metric in every scene."""
    grid = index.capture.metric(metric)
    groups: list[list[Slice]] = []
    for part in parts:
        same = (group for group in groups if _agree(grid[group[0].place], grid[part.place]))
        if (group := next(same, None)) is None:
            groups.append([part])
        else:
            group.append(part)
    return groups


def label_of(group: list[Slice], parts: list[Slice]) -> str:
    """What sets a group apart from the other slices. An axis that it covers is not named."""
    own, every = (
        [list(dict.fromkeys(axis)) for axis in zip(*(one.labels for one in some), strict=True)]
        for some in (group, parts)
    )
    if math.prod(map(len, own)) > len(group):
        return " / ".join(label_of([one], parts) for one in group)
    named = (axis for axis, whole in zip(own, every, strict=True) if axis != whole or not axis[1:])
    return ", ".join(filter(None, (" / ".join(axis) for axis in named)))


def curve_of(grid: Values, group: list[Slice], order: Array) -> Values:
    """Slices that stopped early have fewer scenes, so each point is from the one with most."""
    fullest = np.argmax([grid.scenes[part.place] for part in group], axis=0)
    fields = (np.array([field[part.place] for part in group]) for field in vars(grid).values())
    return Values(*(field[fullest[order], order] for field in fields))


def statistic_of(index: Index, metric: str, statistic: str, where: str | None) -> Values:
    """The values over the whole grid."""
    summary = index.capture.summary(metric, where)
    prefix = "" if statistic == "mean" else "median_"
    centre, low, high = (
        getattr(summary, name) for name in (statistic, f"{prefix}low", f"{prefix}high")
    )
    trials, kept = np.zeros(centre.shape), np.zeros(centre.shape, int)
    for point in range(centre.size):
        trials.flat[point] = facts.TRIALS.get(index.entry(metric, point)) or np.nan
        if flagged := list(flagged_rows(index.stored(metric, point))):
            counted = np.isfinite(index.values(metric, point))
            if where:
                counted &= scene_filter(where, partial(index.values, point=point), len(counted))
            kept.flat[point] = counted[flagged].sum()
    is_limit = (centre == 0) & (trials > 0) & (index.role(metric) != "pd")
    # A median of zero says only that the typical scene had less than one error.
    limit = high if statistic == "mean" else np.fmax(high, 1 / trials)
    centre = np.where(is_limit, limit, centre)
    return Values(centre, low, high, is_limit, summary.scenes, summary.flagged, kept)


def setting_text(name: str, value: Any) -> str:
    words = setting_words(name)
    return f"{words.label} = {value} {words.unit * is_numeric([value])}".rstrip()


def _agree(first: Real, second: Real) -> bool:
    """Whether two slices (x, scenes) are equal, to rounding, in the scenes that both have."""
    both = np.isfinite(first) & np.isfinite(second)
    covers = (both.any(axis=1) == (np.isfinite(first) | np.isfinite(second)).any(axis=1)).all()
    return bool(covers and first[both].any() and np.allclose(first[both], second[both], 1e-9, 0))


def _rank(values: list[Any]) -> tuple[bool, bool, int]:
    return len(values) > 1, is_numeric(values), len(values)


def _choices(request: Request, name: str, x: str) -> list[tuple[str, int | slice]]:
    values = request.capture.axes[name]
    if name == x:
        return [("", slice(None))]
    if name in request.at:
        if (value := as_data(request.at[name])) not in values:
            raise InputError(f"this sweep has no {name} = {value}. It has {values}.")
        return [("", values.index(value))]
    named = all(isinstance(value, str) for value in values)
    return [
        (written(value) if named else setting_text(name, value), place)
        for place, value in enumerate(values)
    ]
