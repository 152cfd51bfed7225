"""The result of a run that only finds targets, such as a receiver's."""

from collections.abc import Iterator

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Array
from afdmkit._report._index import Index, flagged_rows
from afdmkit._report._table import Number, Table, counted, sentences
from afdmkit._report._words import capital
from afdmkit.capture._manifest import Entry
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.engine._stream import Stream
from afdmkit.model import bin_sizes
from afdmkit.model._aperture import points_of

# Enough for a steady median, and few enough to summarise a long recording at once.
_MOST_FRAMES = 20_000
# The columns of a target after the real and imaginary parts of its gain.
_DOPPLER, _DELAY = 2, 3
# Frames among which the most typical is sought.
_SAMPLED_FRAMES = 32
# A median stands for a path if this share of the frames lie within half a bin of it.
_STEADY_SHARE = 0.9


def path_tables(index: Index) -> Iterator[Table]:
    for name in [] if index.capture.axes else index.streams_as("estimates"):
        stored = index.capture.stream(name)
        if (
            len(stored)
            and stored.shape[2:] in ((4,), (5,))
            and facts.N.get(contents_of(stored).entry)
        ):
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
    # The good frames may lie far apart, so they are read a stretch at a time.
    pieces = np.split(good, np.flatnonzero(np.diff(good // _MOST_FRAMES)) + 1)
    frames = np.concatenate([stored[rows[0] : rows[-1] + 1][rows - rows[0]] for rows in pieces])
    bistatic = any(map(facts.BISTATIC.get, index.manifest.entries.values()))
    table, used = median_paths(frames, entry, bistatic=bistatic)
    item = "burst" if facts.BURST.get(entry) else "frame"
    title = f"Median over {used:,} of {counted(len(stored), item)}"
    left_out = {
        "flagged": len(flagged),
        "with another number of paths": len(good) - used,
        f"after the first {_MOST_FRAMES:,} good ones": len(stored) - len(flagged) - len(good),
    }
    counts = ", ".join(f"{number:,} {why}" for why, number in left_out.items() if number)
    caption = sentences(table.caption, counts and f"Left out: {counts}.")
    return table._replace(title=title, caption=caption)


def median_paths(frames: Array, entry: Entry | Stream, *, bistatic: bool) -> tuple[Table, int]:
    """Each path's median, in order of delay, and the frames used: those with the usual count."""
    found = np.isfinite(frames[..., _DELAY]).sum(axis=1)
    count = np.bincount(found).argmax()
    frames = frames[found == count]
    # Rows with no path are NaN, which sorts last.
    by_delay = frames[..., _DELAY].argsort(axis=1)[:, :count]
    frames = np.take_along_axis(frames, by_delay[..., None], axis=1)
    frames = _tracked(frames) if count else frames
    velocity, distance = bin_sizes(
        facts.N.of(entry), facts.SAMPLE_RATE.of(entry), facts.CARRIER.of(entry), bistatic=bistatic
    )
    rows: list[list[str]] = []
    for path in frames.swapaxes(0, 1):
        size = np.median(_gain_sizes(path))
        doppler, delay, *angle = np.median(path[:, _DOPPLER:], axis=0)
        values = size, doppler, delay, doppler * velocity, delay * distance, *angle
        cells = zip(values, (".3g", "z.3f", "z.3f", "z.1f", "z.2f", "z.1f"), strict=False)
        rows.append([Number(format(value, style), value) for value, style in cells])
    header = ["|h|", "k", "l", "velocity (m/s)", "path length (m)" if bistatic else "range (m)"]
    header += ["angle (degrees)"] * (frames.shape[2] > 4)
    label = facts.RELATIVE.get(entry, "")
    caption = sentences(label and f"{capital(label)}.", _unsteady(frames))
    return Table("", header, rows, caption), len(frames)


def _tracked(frames: Array) -> Array:
    """Frames (F, P, columns) with each path in one row throughout, in order of median delay.

    Sorting each frame by delay would mix up paths at one range, and shuffle in chance peaks.
    """
    some = frames[:: -(-len(frames) // _SAMPLED_FRAMES)]

    def scatter(reference: Array) -> float:
        misses = _offsets(_matched(some, reference), reference)
        return float(np.minimum(misses, 1).sum())

    frames = _matched(frames, min(some, key=scatter))
    return frames[:, np.median(frames[..., _DELAY], axis=0).argsort()]


def _matched(frames: Array, reference: Array) -> Array:
    """Each path of the `reference`, strongest first, takes the nearest row that is left."""
    matched, taken = np.empty_like(frames), np.zeros(frames.shape[:2], bool)
    every = np.arange(len(frames))
    for path in _gain_sizes(reference).argsort()[::-1]:
        distances = _offsets(frames, reference[path]).sum(axis=2)
        nearest = np.where(taken, np.inf, distances).argmin(axis=1)
        matched[:, path], taken[every, nearest] = frames[every, nearest], True
    return matched


def _gain_sizes(rows: Array) -> Array:
    sizes: Array = np.hypot(rows[:, 0], rows[:, 1])
    return sizes


def _offsets(rows: Array, reference: Array) -> Array:
    """How far apart rows are in k, in l and in any sin(angle), which parts paths in one cell."""
    return np.abs(points_of(rows) - points_of(reference))


def _unsteady(frames: Array) -> str:
    """A remark on the rows whose median many frames are far from."""
    places = frames[..., [_DOPPLER, _DELAY]]
    near = (np.abs(places - np.median(places, axis=0)) <= 0.5).all(axis=2).mean(axis=0)
    rows = [f"row {row + 1} in {1 - near[row]:.0%}" for row in np.flatnonzero(near < _STEADY_SHARE)]
    if not rows:
        return ""
    return (
        f"Not steady, as frames lie over half a bin from the median: {', '.join(rows)} of them. "
        "Such a target moves, is too weak, or is not there; false_alarm=0.001 drops chance peaks."
    )
