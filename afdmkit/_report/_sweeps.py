"""The tables of a sweep, with a row for each point."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from afdmkit._report import _accuracy
from afdmkit._report._accuracy import accuracy_of, means, shared_scenes, which_bounds
from afdmkit._report._index import Index
from afdmkit._report._table import Number, Table, counted, number, sentences

_MARK = "* without the scenes that have no value."


def sweep_tables(index: Index, shown: list[str], most_points: int | None) -> Iterator[Table]:
    points = range(len(index.manifest.points))[:most_points]
    errors = index.metrics_as("mse")
    leads = index.role(shown[0]) in ("mse", *_accuracy.ROLES)
    if leads and len(errors) == 1 and (table := _rmse(index, errors[0], points)):
        yield table
        shown = [name for name in shown if index.role(name) not in _accuracy.ROLES]
    if shown:
        yield _means(index, shown, points)


def _rmse(index: Index, mse: str, points: range) -> Table | None:
    accuracies = [found for point in points if (found := accuracy_of(index, mse, point))]
    if len(accuracies) < len(points):
        return None
    rows: list[list[str]] = []
    marked = False
    for one in accuracies:
        kept = shared_scenes(one.scenes)
        mark = "" if kept.all() else "*"
        marked |= bool(mark)
        rows.append([number(value, plain=True, mark=mark) for value in means(one.scenes[:, kept])])
    which = which_bounds(accuracies)
    # Every second column is a bound.
    columns = slice(None, None, 1 if which else 2)
    return _table(
        index,
        f"Error per target, mean over {_scenes(index, mse, points)}",
        _accuracy.HEADER[columns],
        [row[columns] for row in rows],
        sentences(which, _MARK * marked),
    )


def _means(index: Index, names: list[str], points: range) -> Table:
    metrics = [index.last_column(name) for name in names]
    columns = {metric: [_mean(index, metric, point) for point in points] for metric in metrics}
    header = [metric.removesuffix(".total") for metric in columns]
    rows: list[list[str]] = [list(row) for row in zip(*columns.values(), strict=True)]
    marked = any(cell.endswith("*") for row in rows for cell in row)
    reasons = [point.stopped or "interrupted" for point in index.manifest.points]
    if len(set(reasons)) > 1 or "stop" in index.flowgraph:
        header.append("stopped")
        rows = [[*row, reason] for row, reason in zip(rows, reasons, strict=False)]
    totals = any(index.words(metric).quantity == "Total MSE" for metric in columns)
    caption = sentences(
        "MSEs and their bounds are the paper's total of gain, Doppler and delay." * totals,
        _MARK * marked,
        "`afdmkit export` gives medians and intervals.",
    )
    return _table(index, f"Mean over {_scenes(index, names[0], points)}", header, rows, caption)


def _mean(index: Index, metric: str, point: int) -> Number:
    values = index.values(metric, point)
    used = np.sort(values[np.isfinite(values)])
    if not len(used):
        return number(np.nan)
    plain = index.words(metric).plain
    return number(used.mean(), plain=plain, mark="*" * (len(used) < len(values)))


def _scenes(index: Index, metric: str, points: range) -> str:
    counts = [len(index.values(index.last_column(metric), point)) for point in points]
    most = counted(max(counts), "scene")
    return f"{min(counts):,} to {most}" if min(counts) < max(counts) else most


def _table(
    index: Index, title: str, header: list[str], rows: list[list[str]], caption: str
) -> Table:
    axes, points = index.manifest.axes, index.manifest.points
    rows = [
        [*(_setting(point.settings[axis]) for axis in axes), *row]
        for point, row in zip(points, rows, strict=False)
    ]
    cut = f"These are the first {len(rows)} of {len(points):,} points." * (len(rows) < len(points))
    return Table(title, [*axes, *header], rows, sentences(cut, caption), len(axes))


def _setting(value: Any) -> str:
    return Number(str(value), value) if isinstance(value, int | float) else str(value)
