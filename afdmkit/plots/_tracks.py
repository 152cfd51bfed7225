"""Range and velocity over time."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from afdmkit import facts
from afdmkit._arrays import Array, Real
from afdmkit._report._index import flagged_rows
from afdmkit.capture._manifest import Entry
from afdmkit.capture._reader import contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.plots._request import Absent, Request, entry_of
from afdmkit.plots._sheet import Sheet
from afdmkit.plots._style import look

_MOST_FRAMES = 5000
# Beyond this many seconds, times in milliseconds have four digits or more.
_LONGEST_IN_MS = 1


def draw_tracks(sheet: Sheet, request: Request) -> None:
    streams = [stored for _, stored in request.of_kind("ranges", "velocities")]
    if not streams:
        raise Absent(
            f"{request.origin} holds no ranges or velocities. The receiver flowgraph "
            "records them, from a range_velocity block."
        )
    for stored in streams:
        entry, stride = entry_of(stored), -(-len(stored) // _MOST_FRAMES)
        frames = np.arange(0, len(stored), stride)
        times, x_label = _times(request, stored, stride)
        axes = sheet.panel("", x_label, axis_label(entry, entry.kind), wide=True)
        axes.yaxis.set_major_locator(MaxNLocator(6))
        values, flagged = _every(stored, stride), np.isin(frames, list(flagged_rows(stored)))
        grid = np.broadcast_to(times[:, None], values.shape)
        for number, (chosen, marker) in enumerate(((~flagged, "."), (flagged, "x"))):
            places = grid[chosen].ravel(), values[chosen].ravel()
            axes.plot(*places, marker, color=look(number)["color"], rasterized=values.size > 3000)
        if label := facts.RELATIVE.get(entry):
            sheet.note(f"{label[0].upper()}{label[1:]}.")
        if flagged.any():
            crossed = np.isfinite(values[flagged]).any(axis=1)
            marks = " or ".join(["crosses"] * int(crossed.any()) + ["holes"] * (not crossed.all()))
            sheet.note(f"Flagged frames, {flagged.sum()} of {len(frames)}, show as {marks}.")
        if stride > 1:
            sheet.note(f"One frame in {stride} is drawn.")


def _times(request: Request, stored: StoredStream, stride: int) -> tuple[Real, str]:
    """Where every `stride`th row lies, and on what axis. Only a recording has a clock."""
    entry, starts = entry_of(stored), request.in_role("frame_start")
    rows, rate = np.arange(0, len(stored), stride), facts.SAMPLE_RATE.get(entry)
    same_items = starts and entry_of(starts).rows_per_scene == entry.rows_per_scene
    if starts and same_items and rate and len(starts) >= len(stored):
        # Frames start at the file's samples, which a resampler has made fewer.
        file_rate = rate * facts.DECIMATION.get(entry, 1.0)
        seconds = _every(starts, stride)[: len(rows)] / file_rate
        if (seconds > _LONGEST_IN_MS).any():
            return seconds, "Time (s)"
        return 1e3 * seconds, "Time (ms)"
    if entry.rows_per_scene and len(stored) > entry.rows_per_scene:
        return rows / entry.rows_per_scene, "Scene"
    return rows.astype(float), "Frame"


def _every(stored: StoredStream, stride: int) -> Array:
    batches = contents_of(stored).batches()
    return np.concatenate([items[-start % stride :: stride].copy() for start, items in batches])


def axis_label(entry: Entry, quantity: str) -> str:
    """The label for a stream's "ranges" or "velocities"."""
    found, monostatic, bistatic = {
        "ranges": (facts.DELAY_ORIGIN_FOUND, "range (m)", "path length (m)"),
        "velocities": (facts.DOPPLER_ORIGIN_FOUND, "velocity (m/s)", "path rate (m/s)"),
    }[quantity]
    relative = "relative " * bool(found.get(entry))
    return (relative + (bistatic if facts.BISTATIC.get(entry) else monostatic)).capitalize()
