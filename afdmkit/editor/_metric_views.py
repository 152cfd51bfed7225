"""A metric beside its bound: scene by scene, or over a sweep."""

import math
from itertools import islice, product

import numpy as np

from afdmkit import InputError, Stream, facts
from afdmkit.editor._panels import Array, Json, panel, series
from afdmkit.editor._sources import Items, Source

# About one scene for each pixel across a plot.
_SCENES = 400
# The page has eight colours.
_MOST_CURVES, _MOST_POINTS = 8, 200


def convergence(source: Source, port: str) -> Json | None:
    """The means are over the scenes where both have a value, and restart at each change."""
    if (seen := source.latest(port, _SCENES)) is None:
        return None
    bound = _bound_of(source, port)
    limit = source.rows(bound, seen.start, seen.end) if bound else None
    scenes = np.arange(seen.start, seen.end) + 1
    curves = {_label(source, port): _column(seen.stream, seen.items)}
    if bound and limit and len(limit.items):
        values = _aligned(limit, scenes)
        if np.isfinite(values).any():
            curves[_label(source, bound)] = values
    valid = np.logical_and.reduce(np.isfinite(list(curves.values())))
    name = next(iter(curves))
    drawn, readout = [series("", "dots", scenes, curves[name])], []
    for number, (label, values) in enumerate(curves.items()):
        means = _running_mean(values, valid, seen.changes)
        drawn.append(series(label, "dashed" if number else "line", scenes, means, number))
        readout.append(f"{label} {means[-1]:.3g}" if np.isfinite(means[-1]) else f"no {label} yet")
    used = valid[max(seen.changes, default=0) :].sum()
    return panel(
        "Scene",
        _axis(seen.stream, name),
        *drawn,
        log=_is_logarithmic(seen.stream, curves[name]),
        counted=True,
        marks=[int(scenes[row]) for row in seen.changes],
        note=f"{', '.join(readout)}; mean of {used} scene{'s' * int(used != 1)}",
    )


def sweep(source: Source, port: str) -> Json | None:
    along = max(source.axes, key=lambda name: len(source.axes[name]))
    values = source.axes[along][:_MOST_POINTS]
    numeric = all(type(value) in (int, float) for value in values)
    others = {name: swept for name, swept in source.axes.items() if name != along}
    bound, drawn, every = _bound_of(source, port), [], []
    for number, rest in enumerate(islice(product(*others.values()), _MOST_CURVES)):
        at = dict(zip(others, rest, strict=True))
        for shown, style in ((port, "curve"), (bound, "dashed")):
            if shown is not None:
                means = [source.mean(shown, at | {along: value}) for value in values]
                stream = source.streams[shown]
                y = [np.nan if mean is None else _column(stream, mean[None])[0] for mean in means]
                label = _label(source, shown) * (shown == port or not number)
                label = ", ".join(map(str, rest)) if rest and shown == port else label
                drawn.append(series(label, style, values if numeric else range(len(y)), y, number))
                every += y
    if not np.isfinite(every).any():
        return None
    points = math.prod(map(len, source.axes.values()))
    shown_points = len(values) * min(math.prod(map(len, others.values())), _MOST_CURVES)
    return panel(
        along,
        _axis(source.streams[port], _label(source, port)),
        *drawn,
        log=_is_logarithmic(source.streams[port], np.array(every)),
        ticks=None if numeric else list(map(str, values)),
        note=f"{shown_points} of {points} points; each mean is over its own valid scenes",
    )


def _bound_of(source: Source, port: str) -> str | None:
    stream = source.streams[port]
    role = facts.ROLE.get(stream, "")
    # Where a graph has several estimators, only an MSE says which bound is its own.
    wanted = facts.BOUND.get(stream) if role == "mse" else f"{role.removesuffix('_rmse')}_bound"
    if role != "mse" and len(source.in_role(role)) > 1:
        return None
    metrics = (one for one in source.in_role(wanted) if source.streams[one].kind == "metric")
    return next((one for one in metrics if source.name_of(one)), None)


def _label(source: Source, port: str) -> str:
    return source.name_of(port) or port


def _axis(stream: Stream, name: str) -> str:
    columns, unit = facts.COLUMNS.get(stream), facts.UNIT.get(stream)
    return (
        name
        + (f", {columns[_shown_column(stream)]}" if columns else "")
        + f" ({unit})" * bool(unit)
    )


def _shown_column(stream: Stream) -> int:
    columns = list(facts.COLUMNS.get(stream, []))
    return columns.index("total") if "total" in columns else 0


def _column(stream: Stream, items: Array) -> Array:
    if not len(items):
        raise InputError("This metric has no scenes.")
    return items.reshape(len(items), -1)[:, _shown_column(stream)].astype(float)


def _aligned(other: Items, scenes: Array) -> Array:
    rows = scenes - 1 - other.start
    known = (rows >= 0) & (rows < len(other.items))
    return np.where(known, _column(other.stream, other.items).take(rows, mode="clip"), np.nan)


def _running_mean(values: Array, valid: Array, restarts: tuple[int, ...]) -> Array:
    parts = zip(
        np.split(np.where(valid, values, 0), restarts), np.split(valid, restarts), strict=True
    )
    with np.errstate(invalid="ignore"):
        return np.concatenate([part.cumsum() / used.cumsum() for part, used in parts])


def _is_logarithmic(stream: Stream, values: Array) -> bool:
    return facts.UNIT.get(stream) != "dB" and (values > 0).any().item() and not (values < 0).any()
