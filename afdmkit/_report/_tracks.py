"""The result of a run that only tracks targets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit._report._index import Index
from afdmkit._report._table import Number, Table, counted, sentences
from afdmkit._report._words import capital
from afdmkit.capture._reader import contents_of
from afdmkit.capture._stored import StreamContents

_MOST_TRACKS = 20


class _Span(NamedTuple):
    """A track's first and last update, and its last range, velocity and any angle."""

    first: int
    last: int
    state: Real


def track_tables(index: Index) -> Iterator[Table | str]:
    """The longest tracks, each with its last state."""
    if index.capture.axes:
        return
    tracks = contents_of(index.capture.stream(index.streams_as("tracks")[0]))
    spans = _spans(tracks)
    if not spans:
        yield f"No track was confirmed in {counted(len(tracks), 'update')}."
        return
    times = next(map(index.capture.stream, index.streams_as("time")), None)
    by_length = sorted(spans, key=lambda number: spans[number].first - spans[number].last)
    rows: list[list[str]] = []
    for number in sorted(by_length[:_MOST_TRACKS]):
        *ends, state = spans[number]
        when = [float(end if times is None else times[end]) for end in ends]
        rows.append([Number(f"{value:.6g}", value) for value in (number, *when)])
        rows[-1] += [Number(f"{value:z.2f}", value) for value in state.tolist()]
    unit = "update" if times is None else "(s)"
    distance = "path length (m)" if facts.BISTATIC.get(tracks.entry) else "range (m)"
    header = ["track", f"from {unit}", f"to {unit}", distance, "velocity (m/s)", "angle (degrees)"]
    relative = facts.RELATIVE.get(tracks.entry, "")
    caption = sentences(
        relative and f"{capital(relative)}.",
        f"These are the longest of {len(spans)} tracks." * (len(spans) > len(rows)),
    )
    title = f"Each track's last state, after {counted(len(tracks), 'update')}"
    yield Table(title, header[: len(rows[0])], rows, caption)


def _spans(tracks: StreamContents) -> dict[float, _Span]:
    """By track number. An update has a row for each slot: the number, or NaN, then the state."""
    spans: dict[float, _Span] = {}
    for start, items in tracks.batches():
        numbers, states = items[..., 0], items[..., 1:4]
        for number in np.unique(numbers[np.isfinite(numbers)]).tolist():
            updates, slots = np.nonzero(numbers == number)
            first = spans[number].first if number in spans else start + updates[0]
            spans[number] = _Span(first, start + updates[-1], states[updates[-1], slots[-1]])
    return spans
