"""The result of a run that only finds targets, such as a receiver's."""

from collections.abc import Iterator

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Array
from afdmkit._report._index import Index, flagged_rows
from afdmkit._report._table import Number, Table, counted
from afdmkit.capture._manifest import Entry
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.engine._stream import Stream
from afdmkit.model import bin_sizes

_MOST_FRAMES = 20_000


def path_tables(index: Index) -> Iterator[Table]:
    for name in [] if index.capture.axes else index.streams_as("estimates"):
        stored = index.capture.stream(name)
        if len(stored) and stored.shape[2:] == (4,) and facts.N.get(contents_of(stored).entry):
            yield _paths(index, stored)


def failure(capture: Capture) -> str:
    """Why a run that only finds targets has no result, or "" if it has one."""
    if capture.axes or capture.metrics:
        return ""
    streams = [capture.stream(name) for name in Index(capture).streams_as("estimates")]
    if not streams or any(len(_flagged(stored)) < len(stored) for stored in streams):
        return ""
    total = len(streams[0])
    return f"every frame is flagged ({total} in all)." if total else "no frame was found."


def _flagged(stored: StoredStream) -> Array:
    return np.array(sorted(flagged_rows(stored)), int)


def _paths(index: Index, stored: StoredStream) -> Table:
    entry = contents_of(stored).entry
    flagged = _flagged(stored)
    good = np.setdiff1d(np.arange(min(len(flagged) + _MOST_FRAMES, len(stored))), flagged)
    good = good[:_MOST_FRAMES]
    if not len(good):
        totals = len(stored), len(flagged)
        return Table("", ["frames", "flagged"], [[Number(str(n), n) for n in totals]])
    pieces = np.split(good, np.flatnonzero(np.diff(good // _MOST_FRAMES)) + 1)
    frames = np.concatenate([stored[rows[0] : rows[-1] + 1][rows - rows[0]] for rows in pieces])
    bistatic = any(map(facts.BISTATIC.get, index.manifest.entries.values()))
    table, used = median_paths(frames, entry, bistatic=bistatic)
    title = f"Median over {used} of {counted(len(stored), 'frame')}"
    left_out = {
        "flagged": len(flagged),
        "with another number of paths": len(good) - used,
        f"after the first {_MOST_FRAMES} good ones": len(stored) - len(flagged) - len(good),
    }
    counts = ", ".join(f"{number} {why}" for why, number in left_out.items() if number)
    remarks = [table.caption, counts and f"Left out: {counts}."]
    return table._replace(title=title, caption=" ".join(filter(None, remarks)))


def median_paths(frames: Array, entry: Entry | Stream, *, bistatic: bool) -> tuple[Table, int]:
    """Each path's median, in order of delay, and the frames used: those with the usual count."""
    found = np.isfinite(frames[..., 3]).sum(axis=1)
    count = np.bincount(found).argmax()
    frames = frames[found == count]
    frames = np.take_along_axis(frames, frames[..., 3:].argsort(axis=1), axis=1)[:, :count]
    velocity, distance = bin_sizes(
        facts.N.of(entry), facts.SAMPLE_RATE.of(entry), facts.CARRIER.of(entry), bistatic=bistatic
    )
    rows: list[list[str]] = []
    for path in frames.swapaxes(0, 1):
        size, (doppler, delay) = np.median(np.hypot(*path.T[:2])), np.median(path[:, 2:], axis=0)
        values = size, doppler, delay, doppler * velocity, delay * distance
        cells = zip(values, (".3g", "z.3f", "z.3f", "z.1f", "z.2f"), strict=True)
        rows.append([Number(format(value, style), value) for value, style in cells])
    header = ["|h|", "k", "l", "velocity (m/s)", "path length (m)" if bistatic else "range (m)"]
    label = facts.RELATIVE.get(entry, "")
    return Table("", header, rows, label and f"{label[0].upper()}{label[1:]}."), len(frames)
