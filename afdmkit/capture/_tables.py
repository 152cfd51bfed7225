"""A capture's metrics as summaries, and as a header and rows for CSV and pandas."""

from functools import partial
from typing import Any

import numpy as np

from afdmkit.capture._contents import Contents
from afdmkit.capture._statistics import STATISTICS, Summary, scene_filter, summarise
from afdmkit.engine._facts import TRIALS

Rows = tuple[list[str], list[list[Any]]]


def summary_of(contents: Contents, name: str, where: str | None) -> Summary:
    manifest, points, trials = contents.manifest, [], []
    for point in range(len(manifest.points)):
        points.append(contents.values(name, point, where))
        path = manifest.path(point, f"metrics/{name.partition('.')[0]}")
        trials.append(TRIALS.get(manifest.entries[path]))
    return summarise(dict(manifest.axes), points, trials)


def summary_table(contents: Contents, where: str | None = None) -> Rows:
    """One row for each point and metric."""
    summaries = {name: summary_of(contents, name, where) for name in contents.metrics}
    rows = [
        [
            *point.settings.values(),
            name,
            *(getattr(summary, statistic).flat[number] for statistic in STATISTICS),
            point.stopped or "interrupted",
        ]
        for number, point in enumerate(contents.manifest.points)
        for name, summary in summaries.items()
    ]
    return [*contents.manifest.axes, "metric", *STATISTICS, "stopped"], rows


def scene_table(contents: Contents, where: str | None = None, absent: float | None = None) -> Rows:
    """One row for each point and scene. `absent` stands in where a metric has fewer scenes."""
    rows = []
    for number, point in enumerate(contents.manifest.points):
        columns = [contents.values(name, number) for name in contents.metrics]
        count = max(map(len, columns))
        kept = np.ones(count, bool)
        if where:
            kept = scene_filter(where, partial(contents.values, point=number), count)
        for scene in np.flatnonzero(kept):
            values = [column[scene] if scene < len(column) else absent for column in columns]
            rows.append([*point.settings.values(), scene, *values])
    return [*contents.manifest.axes, "scene", *contents.metrics], rows
