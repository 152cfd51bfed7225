"""The first screen: what ran, and its results."""

from collections import Counter
from collections.abc import Iterator

from afdmkit import facts
from afdmkit._report._index import Index
from afdmkit._report._paths import path_tables
from afdmkit._report._scenes import scene_tables
from afdmkit._report._setup import pilot_remark, what_ran
from afdmkit._report._sweeps import sweep_tables
from afdmkit._report._table import Number, Table
from afdmkit._report._tracks import track_tables
from afdmkit.capture._reader import Capture, contents_of

_MOST_POINTS = 60


def results(
    capture: Capture, *, everything: bool = False, most_points: int | None = _MOST_POINTS
) -> list[Table | str]:
    """Paragraphs and tables: the metrics that `table` names, or all; with none, the targets."""
    index = Index(capture)
    remark = pilot_remark(index) if index.metrics else ""
    opening = f"{what_ran(index)}\n{remark}".strip()
    parts: Iterator[Table | str]
    if not index.metrics:
        parts = (track_tables if index.streams_as("tracks") else path_tables)(index)
    elif capture.axes:
        parts = sweep_tables(index, shown_metrics(index), most_points)
    else:
        parts = scene_tables(index, shown_metrics(index), everything)
    return [part for part in (opening, *parts) if part]


def shown_metrics(index: Index) -> list[str]:
    """The run's results that have a value, and what else this run has to be judged by."""
    blocks = (block for point in index.manifest.points for block in point.blocks.values())
    roles: list[str] = []
    counts = any(block.get("false_alarm", "off") != "off" for block in blocks)
    if counts and "pd" not in map(index.role, index.shown):
        roles += ["pd", "pfa", "misses", "false_alarms"]
    if index.role(index.shown[0]) == "mse" and not index.has_values(index.shown[0]):
        roles += ["nmse", "pfa", "misses", "false_alarms"]
    names = dict.fromkeys([*index.shown, *index.metrics_as(*roles)])
    return [name for name in names if index.has_values(name)] or index.shown


def contents(capture: Capture) -> Table:
    rows = []
    held = contents_of(capture)
    for name in capture.streams:
        stored = contents_of(held.stored(held.manifest.path(0, f"streams/{name}")))
        tags = Counter(tag.key for tag in stored.tags)
        remarks = [f"{count} {key} tags" for key, count in tags.items()]
        remarks += filter(None, [facts.RELATIVE.get(stored.entry)])
        shape = Number(" x ".join(map(str, stored.shape)), list(stored.shape))
        rows.append([name, stored.entry.kind, shape, str(stored.dtype), "; ".join(remarks)])
    title = "Streams of the first point" if capture.axes else "Streams"
    return Table(title, ["name", "kind", "shape", "type", "remarks"], rows)
