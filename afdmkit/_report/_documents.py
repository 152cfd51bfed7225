"""A capture's results as HTML for a notebook, and as JSON for a script."""

import json
import math
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np

from afdmkit._report._flags import warnings_of
from afdmkit._report._index import Index
from afdmkit._report._screen import contents, results
from afdmkit._report._setup import pilot_share
from afdmkit._report._table import Number, Table
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._statistics import STATISTICS


def as_html(capture: Capture) -> str:
    manifest = contents_of(capture).manifest
    state = "" if capture.complete else ", incomplete"
    parts = (
        *capture.remarks,
        *results(capture),
        contents(capture),
        *capture.notes,
        *warnings_of(capture),
    )
    title = f"<p><b>{escape(manifest.name)}</b>, seed {manifest.seed}{state}</p>"
    return title + "".join(map(_html, parts))


def _html(part: Table | str) -> str:
    if isinstance(part, str):
        return f"<p>{escape(part)}</p>" if part else ""
    lines = [("th", part.header), *(("td", row) for row in part.rows)]
    body = "".join(
        "<tr>" + "".join(f"<{cell}>{escape(text)}</{cell}>" for text in row) + "</tr>"
        for cell, row in lines
    )
    return f"<table><caption>{escape(part.title)}</caption>{body}</table>{_html(part.caption)}"


def as_json(capture: Capture) -> dict[str, Any]:
    """The first screen with every digit and every point, and each metric's summary."""
    index, screen = Index(capture), results(capture, most_points=None)
    manifest = index.manifest
    return {
        "flowgraph": manifest.name,
        "capture": capture.path and str(capture.path),
        "seed": manifest.seed,
        "complete": manifest.complete,
        "settings": index.flowgraph.get("settings", {}),
        "axes": manifest.axes,
        "pilot_share": _over_points(index, lambda point: pilot_share(index, point)),
        "stopped": _over_points(index, lambda at: manifest.points[at].stopped or "interrupted"),
        "metrics": {name: _summary(index, name) for name in capture.metrics},
        "tables": [_table(part) for part in screen if isinstance(part, Table)],
        "text": [line for part in screen if isinstance(part, str) for line in part.splitlines()],
        "streams": _table(contents(capture))["rows"],
        "warnings": [*capture.notes, *warnings_of(capture)],
        "remarks": capture.remarks,
        "flags": capture.flags,
        "versions": manifest.versions,
    }


def strict_json(document: Any) -> str:
    """JSON has neither NaN nor infinity: they become null, and "inf" or "-inf"."""
    return json.dumps(_plain(document), indent=1, allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _over_points(index: Index, value_at: Callable[[int], Any]) -> Any:
    values = np.array([value_at(point) for point in range(len(index.manifest.points))], object)
    return values.reshape([len(axis) for axis in index.manifest.axes.values()]).tolist()


def _summary(index: Index, metric: str) -> dict[str, Any]:
    summary, words = index.capture.summary(metric), index.words(metric)
    described = {"role": index.role(metric), "label": words.label, "unit": words.unit}
    return described | {name: getattr(summary, name) for name in STATISTICS}


def _table(table: Table) -> dict[str, Any]:
    rows = [
        {
            name or "row": cell.value if isinstance(cell, Number) else cell
            for name, cell in zip(table.header, row, strict=True)
        }
        for row in table.rows
    ]
    return {"title": table.title, "rows": rows, "caption": table.caption}
