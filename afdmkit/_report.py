"""What a capture holds, as tables of text for a terminal or a notebook."""

from collections import Counter
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

import numpy as np

from afdmkit._arrays import Array
from afdmkit.capture._reader import Capture
from afdmkit.capture._stored import StoredStream
from afdmkit.model import bin_sizes

_MOST_FRAMES = 20_000
_MOST_POINTS = 60


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""


def results(capture: Capture, *, everything: bool = False) -> Iterator[Table]:
    """The metrics that the flowgraph's `table` names, or all; with none, the targets found."""
    names = capture._manifest.names("metrics")
    headline = (capture._manifest.flowgraph or {}).get("table") or names
    if _counts_targets(capture):
        counts = [name for name in ("misses", "false_alarms") if name in names]
        headline = list(dict.fromkeys([*headline, *counts]))
    if capture.axes and names:
        yield _sweep(capture, headline)
    elif names:
        yield from _comparison(capture, [name for name in headline if capture._columns(name)])
        # The comparison leaves out flagged scenes, so the leading metric is shown over all too.
        rest = [name for name in headline if name == headline[0] or not capture._columns(name)]
        rest = names if everything else rest
        yield _statistics(capture, rest)
    elif not capture.axes:
        for name in _estimates(capture):
            if len(capture.stream(name)):
                yield _paths(capture, name)


def failure(capture: Capture) -> str:
    """Why a run that only finds targets has no result, or "" if it has one."""
    if capture.axes or capture.metrics:
        return ""
    streams = [capture.stream(name) for name in _estimates(capture)]
    if not streams or any(len(_flagged(stored)) < len(stored) for stored in streams):
        return ""
    total = len(streams[0])
    return f"every frame is flagged ({total} in all)." if total else "no frame was found."


def contents(capture: Capture) -> Table:
    rows = []
    for name in capture.streams:
        stored = capture._stored(capture._manifest.path(0, f"streams/{name}"))
        tags = Counter(tag.key for tag in stored.tags)
        remarks = [f"{count} {key} tags" for key, count in tags.items()]
        remarks += filter(None, [stored._entry.facts.get("relative")])
        shape = " x ".join(map(str, stored.shape))
        rows.append([name, stored._entry.kind, shape, str(stored.dtype), "; ".join(remarks)])
    title = "Streams of the first point" if capture.axes else "Streams"
    return Table(title, ["name", "kind", "shape", "type", "remarks"], rows)


def as_html(capture: Capture) -> str:
    manifest = capture._manifest
    state = "" if capture.complete else ", incomplete"
    parts = [f"<p><b>{escape(manifest.name)}</b>, seed {manifest.seed}{state}</p>"]
    for table in (*results(capture), contents(capture)):
        lines = [("th", table.header), *(("td", row) for row in table.rows)]
        body = "".join(
            "<tr>" + "".join(f"<{cell}>{escape(text)}</{cell}>" for text in row) + "</tr>"
            for cell, row in lines
        )
        parts.append(f"<table><caption>{escape(table.title)}</caption>{body}</table>")
        parts.append(f"<p>{escape(table.caption)}</p>" if table.caption else "")
    parts += [f"<p>{escape(line)}</p>" for line in (*capture.notes, *capture.flags)]
    return "".join(parts)


def _estimates(capture: Capture) -> list[str]:
    entries = {name: capture.stream(name)._entry for name in capture.streams}
    return [
        name
        for name, entry in entries.items()
        if entry.kind == "targets" and "estimator" in entry.facts
    ]


def _flagged(stored: StoredStream) -> Array:
    return np.unique(np.array([tag.position for tag in stored.tags if tag.key == "flag"], int))


def _counts_targets(capture: Capture) -> bool:
    blocks = (block for point in capture._manifest.points for block in point.blocks.values())
    return any(block.get("false_alarm", "off") != "off" for block in blocks)


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2e}" if value else "0"


def _comparison(capture: Capture, names: list[str]) -> Iterator[Table]:
    """Metrics side by side, over the scenes where all of them have a value."""
    for columns in dict.fromkeys(tuple(capture._columns(name)) for name in names):
        group = [name for name in names if tuple(capture._columns(name)) == columns]
        values = [capture._stored(f"metrics/{name}")[:] for name in group]
        scenes = min(map(len, values))
        finite = [np.isfinite(rows[:scenes]).all(axis=1) for rows in values]
        shared = np.all([mask for mask in finite if mask.any()] or [np.zeros(scenes, bool)], axis=0)
        kept = [part[:scenes][shared] for part in values]
        blank = np.full(len(columns), np.nan)
        means = np.transpose([part.mean(axis=0) if len(part) else blank for part in kept])
        medians = [np.median(part[:, -1]) if len(part) else np.nan for part in kept]
        labelled = zip([*columns, f"{columns[-1]}, median"], [*means, medians], strict=True)
        rows = [[label, *map(_number, numbers)] for label, numbers in labelled]
        left_out = scenes - shared.sum()
        caption = f"Left out of every column: {left_out} flagged of {scenes}." if left_out else ""
        header = [name.upper() if len(name) <= 4 else name for name in group]
        yield Table(f"Mean over {_count(shared.sum(), 'scene')}", ["", *header], rows, caption)


def _statistics(capture: Capture, names: list[str]) -> Table:
    rows = []
    for name in (_headline(capture, name) for name in names):
        summary = capture.summary(name)
        interval = f"{_number(float(summary.low))} to {_number(float(summary.high))}"
        if summary.low < 0 <= summary.q05:
            interval = f"up to {_number(float(summary.high))}"
        mean, median = _number(float(summary.mean)), _number(float(summary.median))
        rows.append([name, mean, interval, median, str(summary.scenes)])
    ruled = "stop" in (capture._manifest.flowgraph or {})
    caption = f"Stopped: {capture.stopped()}." if ruled else ""
    return Table("", ["metric", "mean", "95% interval", "median", "scenes"], rows, caption)


def _sweep(capture: Capture, names: list[str]) -> Table:
    metrics = [_headline(capture, name) for name in names]
    summaries = [capture.summary(name) for name in metrics]
    points = capture._manifest.points
    stopping = len({point.stopped for point in points}) > 1 or "stop" in (
        capture._manifest.flowgraph or {}
    )
    rows = [
        [
            *(str(point.settings[axis]) for axis in capture.axes),
            *(
                _number(summary.mean.flat[number]) + "*" * bool(summary.flagged.flat[number])
                for summary in summaries
            ),
            *[point.stopped or "interrupted"] * stopping,
        ]
        for number, point in enumerate(points[:_MOST_POINTS])
    ]
    remarks = ["* without flagged scenes."] * any(summary.flagged.any() for summary in summaries)
    if len(points) > _MOST_POINTS:
        remarks.append(f"The first {_MOST_POINTS} of {len(points)} points.")
    remarks.append("`afdmkit export` gives medians and intervals.")
    header = [
        *capture.axes,
        *(name.removesuffix(".total") for name in metrics),
        *["stopped"] * stopping,
    ]
    return Table("Mean over scenes", header, rows, " ".join(remarks))


def _paths(capture: Capture, name: str) -> Table:
    """Each path's median, in order of delay, over good frames with the usual number of paths."""
    stored = capture.stream(name)
    facts = stored._entry.facts
    flagged = _flagged(stored)
    good = np.setdiff1d(np.arange(min(len(flagged) + _MOST_FRAMES, len(stored))), flagged)
    good = good[:_MOST_FRAMES]
    if not len(good):
        return Table("", ["frames", "flagged"], [[str(len(stored)), str(len(flagged))]])
    pieces = np.split(good, np.flatnonzero(np.diff(good // _MOST_FRAMES)) + 1)
    frames = np.concatenate([stored[rows[0] : rows[-1] + 1][rows - rows[0]] for rows in pieces])
    found = np.isfinite(frames[..., 3]).sum(axis=1)
    count = np.bincount(found).argmax()
    frames = frames[found == count]
    frames = np.take_along_axis(frames, frames[..., 3:].argsort(axis=1), axis=1)[:, :count]
    bistatic = any(entry.facts.get("bistatic") for entry in capture._manifest.entries.values())
    velocity, distance = bin_sizes(
        facts["n"], facts["sample_rate"], facts["carrier"], bistatic=bistatic
    )
    rows = []
    for path in frames.swapaxes(0, 1):
        size, (doppler, delay) = np.median(np.hypot(*path.T[:2])), np.median(path[:, 2:], axis=0)
        rows.append(
            [
                f"{size:.3g}",
                f"{doppler:z.3f}",
                f"{delay:z.3f}",
                f"{doppler * velocity:z.1f}",
                f"{delay * distance:z.2f}",
            ]
        )
    header = ["|h|", "k", "l", "velocity (m/s)", "path length (m)" if bistatic else "range (m)"]
    label = facts.get("relative") or ""
    title = f"Median over {len(frames)} of {_count(len(stored), 'frame')}"
    left_out = {
        "flagged": len(flagged),
        "with another number of paths": len(good) - len(frames),
        f"after the first {_MOST_FRAMES} good ones": len(stored) - len(flagged) - len(good),
    }
    counts = ", ".join(f"{number} {why}" for why, number in left_out.items() if number)
    remarks = [label and f"{label[0].upper()}{label[1:]}.", counts and f"Left out: {counts}."]
    return Table(title, header, rows, " ".join(filter(None, remarks)))


def _headline(capture: Capture, name: str) -> str:
    return ".".join([name, *capture._columns(name)[-1:]])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * int(number != 1)}"
