"""A capture's metrics as a header and rows, for CSV."""

from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._statistics import Summary, scene_filter

Table = tuple[list[str], list[list[Any]]]


def summary_table(capture: Capture, where: str | None = None) -> Table:
    """One row for each point and metric."""
    statistics = [field.name for field in fields(Summary) if field.name != "axes"]
    summaries = {name: capture.summary(name, where) for name in capture.metrics}
    rows = [
        [
            *point.settings.values(),
            name,
            *(getattr(summary, statistic).flat[number] for statistic in statistics),
            point.stopped or "interrupted",
        ]
        for number, point in enumerate(contents_of(capture).manifest.points)
        for name, summary in summaries.items()
    ]
    return [*capture.axes, "metric", *statistics, "stopped"], rows


def scene_table(capture: Capture, where: str | None = None) -> Table:
    """One row for each point and scene."""
    rows = []
    for number, point in enumerate(contents_of(capture).manifest.points):
        columns = [contents_of(capture).values(name, number) for name in capture.metrics]
        count = max(map(len, columns))
        kept = np.ones(count, bool)
        if where:
            kept = scene_filter(where, partial(contents_of(capture).values, point=number), count)
        for scene in np.flatnonzero(kept):
            values = [column[scene] if scene < len(column) else None for column in columns]
            rows.append([*point.settings.values(), scene, *values])
    return [*capture.axes, "scene", *capture.metrics], rows
