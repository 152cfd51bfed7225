"""The result of a run that only tracks targets."""

from collections.abc import Iterator

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit._report._index import Index
from afdmkit._report._table import Number, Table, counted, sentences
from afdmkit.capture._reader import contents_of

_MOST_TRACKS = 20


def track_tables(index: Index) -> Iterator[Table | str]:
    """The longest tracks, each with its last state."""
    if index.capture.axes:
        return
    tracks = contents_of(index.capture.stream(index.streams_as("tracks")[0]))
    spans: dict[float, tuple[int, int, Real]] = {}
    for start, items in tracks.batches():
        for number in np.unique(items[..., 0][np.isfinite(items[..., 0])]).tolist():
            updates, slots = np.nonzero(items[..., 0] == number)
            first = spans[number][0] if number in spans else start + updates[0]
            spans[number] = first, start + updates[-1], items[updates[-1], slots[-1], 1:4]
    if not spans:
        yield f"No track was confirmed in {counted(len(tracks), 'update')}."
        return
    times = next(map(index.capture.stream, index.streams_as("time")), None)
    longest = sorted(spans, key=lambda number: spans[number][0] - spans[number][1])[:_MOST_TRACKS]
    rows: list[list[str]] = []
    for number in sorted(longest):
        *ends, state = spans[number]
        when = [float(end if times is None else times[end]) for end in ends]
        rows.append([Number(f"{value:.6g}", value) for value in (number, *when)])
        rows[-1] += [Number(f"{value:z.2f}", value) for value in state.tolist()]
    unit = "update" if times is None else "(s)"
    distance = "path length (m)" if facts.BISTATIC.get(tracks.entry) else "range (m)"
    header = ["track", f"from {unit}", f"to {unit}", distance, "velocity (m/s)", "angle (degrees)"]
    relative = facts.RELATIVE.get(tracks.entry, "")
    caption = sentences(
        relative and f"{relative[0].upper()}{relative[1:]}.",
        f"These are the longest of {len(spans)} tracks." * (len(spans) > len(rows)),
    )
    title = f"Each track's last state, after {counted(len(tracks), 'update')}"
    yield Table(title, header[: len(rows[0])], rows, caption)
