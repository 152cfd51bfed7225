"""From a capture's metrics to the numbers of each curve."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from afdmkit._arrays import Array, Mask, Real
from afdmkit._errors import InputError, unknown
from afdmkit.capture._manifest import as_data
from afdmkit.capture._reader import Capture
from afdmkit.capture._statistics import scene_filter
from afdmkit.capture._stored import StoredStream
from afdmkit.engine._document import Panel, Plot, parse_document
from afdmkit.plots._request import Absent, Request, flagged_rows

_MOST_COMBINATIONS = 16
_MOST_PANELS = 24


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


def chosen_plots(request: Request) -> list[Plot]:
    """The flowgraph's plots that fit the sweep that was run, or else one of its main metrics."""
    capture = request.capture
    if not capture.metrics:
        raise Absent(f"{capture._origin} holds no metrics, so it has no curves.")
    plots = [
        plot
        for name, plot in written_plots(capture).items()
        if request.table in (None, name) and capture.axes and not request.metrics
        if request.table or request.x or plot.x in (None, *_free_axes(request))
    ]
    return plots or [Plot(panels=_default_panels(request), columns=3)]


def written_plots(capture: Capture) -> dict[str, Plot]:
    return parse_document({"plots": (capture._manifest.flowgraph or {}).get("plots", {})}).plots


def x_axis(request: Request, plot: Plot) -> str:
    """The axis that was asked for; failing that the longest, with numbers before names."""
    free = _free_axes(request)
    if request.x and request.x not in free:
        raise unknown("sweep axis", request.x, free)
    if not free:
        raise InputError("--at fixes every axis of this sweep. Leave one free to draw along.")
    wanted = request.x or plot.x
    return wanted if wanted in free else max(free, key=lambda name: _rank(free[name]))


def is_numeric(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and np.isfinite(value) for value in values)


def slices(request: Request, x: str) -> dict[str, tuple[int | slice, ...]]:
    """For each combination of the other axes, its name and its index into a summary."""
    axes = request.capture.axes
    choices = [_choices(request, name, x) for name in axes]
    count = int(np.prod([len(choice) for choice in choices]))
    if count > _MOST_COMBINATIONS:
        raise InputError(
            f"the axes beside {x} give {count} curves for each metric, and {_MOST_COMBINATIONS} "
            "can be told apart. Fix some with --at NAME=VALUE."
        )
    return {
        ", ".join(label for label, _ in parts if label): tuple(index for _, index in parts)
        for parts in itertools.product(*choices)
    }


def statistic_of(capture: Capture, metric: str, statistic: str, where: str | None) -> list[Array]:
    """The fields of `Values` over the whole grid."""
    summary = capture.summary(metric, where)
    prefix = "" if statistic == "mean" else "median_"
    centre, low, high = (
        getattr(summary, name) for name in (statistic, f"{prefix}low", f"{prefix}high")
    )
    trials, kept = np.zeros(centre.shape), np.zeros(centre.shape, int)
    for point in range(centre.size):
        stored = _stored(capture, metric, point)
        trials.flat[point] = stored._entry.facts.get("trials") or np.nan
        if flagged := list(flagged_rows(stored)):
            counted = np.isfinite(capture._values(metric, point))
            if where:
                counted &= scene_filter(where, partial(capture._values, point=point), len(counted))
            kept.flat[point] = counted[flagged].sum()
    is_limit = (centre == 0) & (trials > 0)
    # A median of zero says only that the typical scene had less than one error.
    limit = high if statistic == "mean" else np.fmax(high, 1 / trials)
    centre = np.where(is_limit, limit, centre)
    return [centre, low, high, is_limit, summary.scenes, summary.flagged, kept]


def _stored(capture: Capture, metric: str, point: int) -> StoredStream:
    return capture._stored(capture._manifest.path(point, f"metrics/{metric.partition('.')[0]}"))


def _free_axes(request: Request) -> dict[str, list[Any]]:
    axes = request.capture.axes
    for name in request.at.keys() - axes.keys():
        raise unknown("sweep axis", name, axes)
    return {name: values for name, values in axes.items() if name not in request.at}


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
    return [(value if named else f"{name} = {value}", place) for place, value in enumerate(values)]


def _default_panels(request: Request) -> list[Panel]:
    """Metrics with the same column share a panel, and so do error rates."""
    capture = request.capture
    known = capture._manifest.names("metrics")
    table = (capture._manifest.flowgraph or {}).get("table")
    groups: dict[str, dict[str, str]] = {}
    for asked in request.metrics or table or known:
        metric = ".".join([asked, *capture._columns(asked)[-1:]]) if asked in known else asked
        if metric not in capture.metrics:
            raise unknown("metric", asked, capture.metrics)
        name, _, column = metric.partition(".")
        is_rate = _stored(capture, metric, 0)._entry.facts.get("trials")
        groups.setdefault(column or ("error rate" if is_rate else name), {})[name] = metric
    if len(groups) > _MOST_PANELS:
        raise InputError(
            f"these metrics need {len(groups)} panels, and the limit is {_MOST_PANELS}. "
            "Choose some with --metric."
        )
    return [_panel(label, curves) for label, curves in groups.items()]


def _panel(label: str, curves: dict[str, str]) -> Panel:
    if len(curves) > 1:
        return Panel(curves=curves, y_label=label)
    (metric,) = curves.values()
    return Panel(curves={metric: metric}, y_label=metric)
