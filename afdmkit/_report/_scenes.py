"""The tables of a run with metrics and no sweep."""

from collections.abc import Iterator

import numpy as np

from afdmkit._arrays import Mask
from afdmkit._report import _accuracy
from afdmkit._report._accuracy import (
    Accuracy,
    accuracy_of,
    means,
    shared_scenes,
    side_by_side,
    which_bounds,
)
from afdmkit._report._gap import gap
from afdmkit._report._index import Index
from afdmkit._report._table import Number, Table, counted, number, sentences
from afdmkit._report._words import COLUMN_UNITS

_UNITS = (
    f"Doppler is in {COLUMN_UNITS['doppler']} and delay in {COLUMN_UNITS['delay']}, so the total "
    "and its median add unlike units."
)


def scene_tables(index: Index, shown: list[str], everything: bool) -> Iterator[Table | str]:
    """The results in `shown`, the first of them first. `everything` adds every metric's spread."""
    errors = [name for name in shown if index.role(name) == "mse"]
    if not errors and any(index.role(name) in _accuracy.ROLES for name in shown):
        errors = index.metrics_as("mse")
    accuracies = [found for name in errors if (found := accuracy_of(index, name))]
    covered = index.metrics_as(*_accuracy.ROLES) if len(accuracies) == 1 else []
    wide = [name for name in shown if index.contents.columns(name)]
    rest = index.metrics if everything else [n for n in shown if n not in wide + covered]
    statistics = [_statistics(index, rest)] if rest else []
    leading = shown[0] in wide + covered
    if not leading:
        yield from statistics
    groups = [
        [name for name in wide if tuple(index.contents.columns(name)) == columns]
        for columns in dict.fromkeys(tuple(index.contents.columns(name)) for name in wide)
    ]
    beside = [name for group in groups if {*group} & {*errors} for name in group]
    kept = _complete_scenes(index, beside, accuracies)
    if accuracies:
        yield _rmse(index, accuracies, kept)
    for group in groups:
        # Where the RMSE is a side result, the same error in bins would add nothing.
        if leading or group != [one.metric for one in accuracies]:
            yield _comparison(index, group, kept if group == beside else None)
    if leading:
        yield from statistics
    if len(accuracies) == 1:
        yield gap(index, accuracies[0], kept)
    if "stop" in index.flowgraph:
        yield f"Stopped: {index.capture.stopped()}."


def _complete_scenes(index: Index, names: list[str], accuracies: list[Accuracy]) -> Mask:
    """The scenes in which all of these have a value, so that like is set beside like."""
    rows = [index.values(index.last_column(name)) for name in names]
    grid = side_by_side([*rows, *(row for one in accuracies for row in one.scenes)])
    return shared_scenes(grid)


def _over(index: Index, kept: Mask) -> str:
    frames = index.frames_per_scene()
    scenes = counted(int(kept.sum()), "scene")
    return f"{scenes} of {counted(frames, 'frame')}" if frames else scenes


def _left_out(kept: Mask) -> str:
    count = len(kept) - kept.sum()
    return f"Left out, for lack of a value: {count} of {len(kept)} scenes." if count else ""


def _rmse(index: Index, accuracies: list[Accuracy], kept: Mask) -> Table:
    rows = []
    for one in accuracies:
        values = means(one.scenes[:, kept[: one.scenes.shape[1]]])
        rows.append([one.estimator, *(number(value, plain=True) for value in values)])
    header = ["estimator", *_accuracy.HEADER]
    which = which_bounds(accuracies)
    if not which:
        header, *rows = ([row[0], *row[1::2]] for row in (header, *rows))
    title = f"Error per target, mean over {_over(index, kept)}"
    return Table(title, header, rows, sentences(which, _left_out(kept)))


def _comparison(index: Index, group: list[str], kept: Mask | None) -> Table:
    """Metrics with the same columns, side by side."""
    kept = _complete_scenes(index, group, []) if kept is None else kept
    columns = index.contents.columns(group[0])
    grids = []
    for column in columns:
        grid = side_by_side([index.values(f"{name}.{column}") for name in group])
        grids.append(grid[:, kept[: grid.shape[1]]])
    medians = np.median(grids[-1], axis=1) if kept.any() else means(grids[-1])
    is_error = all(index.words(name).quantity == "MSE" for name in group)
    median = "median" if is_error else f"{columns[-1]}, median"
    lines = zip([*columns, median], [*map(means, grids), medians], strict=True)
    rows: list[list[str]] = [[label, *map(number, values)] for label, values in lines]
    scenes = counted(int(kept.sum()), "scene")
    title = f"Squared error as in the paper: sum over targets, mean over {scenes}"
    caption = _UNITS if is_error else ""
    title = title if is_error else f"Mean over {scenes}"
    return Table(title, ["", *index.labels(group)], rows, sentences(caption, _left_out(kept)))


def _statistics(index: Index, names: list[str]) -> Table:
    rows: list[list[str]] = []
    for name in map(index.last_column, names):
        summary, plain = index.capture.summary(name), index.words(name).plain
        mean, low, high, median = (
            number(float(value), plain=plain)
            for value in (summary.mean, summary.low, summary.high, summary.median)
        )
        interval = f"up to {high}" if summary.low < 0 <= summary.q05 else f"{low} to {high}"
        interval = Number("-" if high == "-" else interval, [low.value, high.value])
        rows.append([name, mean, interval, median, Number(str(summary.scenes), summary.scenes)])
    words = [index.words(name) for name in names]
    caption = sentences(*dict.fromkeys(one.gloss for one in words if not one.is_bound))
    return Table("", ["metric", "mean", "95% interval", "median", "scenes"], rows, caption)
