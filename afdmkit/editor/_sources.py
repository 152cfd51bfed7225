"""Where the plots get their items: a run that is under way, or a capture."""

from contextlib import suppress
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from afdmkit import Capture, InputError, Run, Stream, facts
from afdmkit.editor._document import Reading
from afdmkit.editor._panels import Array
from afdmkit.editor._playback import Playback
from afdmkit.editor._surface import PilotFilter

# One of the engine's batches fits in this. A longer burst is played from its last part.
_MOST_PLAYED_BYTES = 2**22


class Items(NamedTuple):
    """Items up to the position `end`. A setting changed at each of the rows in `changes`."""

    stream: Stream
    items: Array
    end: int
    changes: tuple[int, ...] = ()

    @property
    def start(self) -> int:
        return self.end - len(self.items)

    def between(self, start: int, end: int) -> "Items":
        """Those of the items that lie between two positions."""
        first, last = (min(max(at - self.start, 0), len(self.items)) for at in (start, end))
        changes = tuple(row - first for row in self.changes if first <= row < last)
        return Items(self.stream, self.items[first:last], self.start + last, changes)


class Source:
    """`streams` describes each "BLOCK.PORT", in the order of the flowgraph's blocks."""

    def __init__(self, reading: Reading, streams: dict[str, Stream], label: str = "") -> None:
        self.reading, self.streams, self.label = reading, streams, label
        self.axes: dict[str, list[Any]] = reading.tables["sweep"]
        self._filters: dict[str, PilotFilter] = {}
        self._roles: dict[str, list[str]] = {}

    def advance(self, port: str) -> int | None:
        """Move on to what should be shown next. Returns its position, if the stream has one."""
        raise NotImplementedError

    def latest(self, port: str, count: int) -> Items | None:
        """The last `count` of the items that are shown."""
        raise NotImplementedError

    def rows(self, port: str, start: int, stop: int) -> Items | None:
        """The items between two positions, as far as they are at hand."""
        raise NotImplementedError

    def mean(self, port: str, at: dict[str, Any]) -> Array | None:
        """A metric's mean at one point of a sweep, with an entry for each column."""
        raise NotImplementedError

    def beside(self, port: str, shown: Items, count: int) -> Array | None:
        """The last `count` items of `port` up to `shown`'s last, and within the same scene."""
        theirs = facts.FRAMES_PER_SCENE.get(self.streams[port], 1)
        ours = facts.FRAMES_PER_SCENE.get(shown.stream)
        if not ours and facts.BURST.get(shown.stream, 1) > 1:
            # With bursts and no scenes, nothing says which of their items belong together.
            return None
        last = (shown.end - 1) * theirs // (ours or 1)
        scene_start = last - last % theirs if ours else 0
        found = self.rows(port, max(last + 1 - count, scene_start), last + 1)
        return found.items if found and found.end == last + 1 and len(found.items) else None

    def pilot_filter(self, port: str, stream: Stream) -> PilotFilter:
        """The filter for a port, made anew when a change of settings gives it another `stream`."""
        if port not in self._filters or self._filters[port].stream is not stream:
            self._filters[port] = PilotFilter(stream)
        return self._filters[port]

    def in_role(self, role: str | None) -> list[str]:
        """The ports in a role, with the recorded ones first."""
        if role and role not in self._roles:
            found = [port for port, one in self.streams.items() if facts.ROLE.get(one) == role]
            self._roles[role] = sorted(found, key=lambda port: not self.name_of(port))
        return self._roles[role] if role else []

    def name_of(self, port: str) -> str | None:
        return next((name for name, at in self.reading.records.items() if at == port), None)


class Running(Source):
    """A run, whose handle keeps the latest items of each stream that was asked for."""

    # Streams advance in batches of their own, so one must keep rows that another has not reached.
    _SLACK = 2048

    def __init__(self, run: Run, reading: Reading, streams: dict[str, Stream]) -> None:
        super().__init__(reading, streams)
        self._run = run
        self._history: dict[str, Items] = {}
        self._playbacks: dict[str, Playback] = {}
        self._kept: dict[str, int] = {}

    def advance(self, port: str) -> int | None:
        with suppress(InputError):
            if not self.axes and (held := self._held(port, 1)):
                playback = self._playbacks.setdefault(port, Playback())
                playback.advance(held.start, held.end, monotonic())
                return playback.position if self._run.running else held.end
        return None

    def latest(self, port: str, count: int) -> Items | None:
        playback = self._playbacks.get(port) if self._run.running else None
        most = _MOST_PLAYED_BYTES // max(self.streams[port].item_bytes, 1)
        held = self._held(port, count + (min(playback.burst, most) if playback else 0))
        if held is None:
            return None
        end = max(playback.position, held.start + 1) if playback else held.end
        return held.between(end - count, end)

    def rows(self, port: str, start: int, stop: int) -> Items | None:
        with suppress(InputError):
            if held := self._held(port, self._SLACK):
                return held.between(start, stop)
        return None

    def mean(self, port: str, at: dict[str, Any]) -> Array | None:
        seen = self._run.watch(port, at=at)
        return None if seen is None else np.atleast_1d(seen.mean)

    def _held(self, port: str, count: int) -> Items | None:
        """All that the run keeps of a stream, which from here on is `count` items or more."""
        if self.axes:
            raise InputError("A sweep shows its metrics only. Press Live to look at one point.")
        count = max(count, self._kept.get(port, 1))
        seen = self._run.watch(port, count)
        self._kept[port] = count
        if seen is None:
            return None
        changes = tuple(tag.position for tag in seen.tags if tag.key == "change")
        held = Items(seen.stream, seen.items, seen.end, changes)
        if seen.stream.kind == "metric":
            # A snapshot starts afresh at a change, and the plot should show what came before.
            held = self._history[port] = _joined(self._history.get(port, held), held, count)
        return held


class Captured(Source):
    """A capture, looked at up to `frame` of its `frames`. `run` fills in what it did not record."""

    def __init__(
        self, capture: Capture, reading: Reading, label: str, run: Running | None = None
    ) -> None:
        super().__init__(reading, dict(run.streams if run else reading.outline.streams), label)
        self.capture, self._run, self.axes = capture, run, capture.axes
        self._stored = {
            port: capture.stream(name)
            for name, port in reading.records.items()
            if name in capture.streams and not capture.axes
        }
        self.streams |= {port: stored.description for port, stored in self._stored.items()}
        framed = (len(one) for one in self._stored.values() if len(one.shape) > 1)
        self.frame = self.frames = max(framed, default=0)
        self._metrics: dict[str, Array] = {}

    def advance(self, port: str) -> int:
        return self.frame

    def holds(self, port: str) -> bool:
        return port in self._stored or bool(self._columns(port))

    def latest(self, port: str, count: int) -> Items | None:
        if not self.holds(port) and self._run and self.frame == self.frames:
            return self._run.latest(port, count)
        if not self.holds(port) or self.axes:
            raise InputError(f"The capture does not hold {port}. Record it, and run again.")
        length = len(self._all(port))
        end = -(-length * self.frame // self.frames) if self.frames else length
        return self.rows(port, max(end - count, 0), end) if end else None

    def rows(self, port: str, start: int, stop: int) -> Items | None:
        if not self.holds(port) or self.axes:
            return None
        items = self._all(port)[start:stop]
        return Items(self.streams[port], items, start + len(items))

    def mean(self, port: str, at: dict[str, Any]) -> Array | None:
        if not self._columns(port):
            return None
        values = self._metric(port)[tuple(self.axes[name].index(at[name]) for name in self.axes)]
        return np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)  # type: ignore[no-any-return]

    def _all(self, port: str) -> Any:
        return self._stored[port] if port in self._stored else self._metric(port)

    def _columns(self, port: str) -> list[str]:
        return [one for one in self.capture.metrics if one.partition(".")[0] == self.name_of(port)]

    def _metric(self, port: str) -> Array:
        if port not in self._metrics:
            columns = [self.capture.metric(name) for name in self._columns(port)]
            self._metrics[port] = np.stack(columns, axis=-1)
        return self._metrics[port]


def _joined(earlier: Items, later: Items, count: int) -> Items:
    """The last `count` rows of both. Rows that neither holds are NaN."""
    first = max(min(earlier.start, later.start), later.end - count)
    rows = np.full((later.end - first, *later.items.shape[1:]), np.nan)
    changes = set()
    for part in (earlier, later):
        start = part.start - first
        if part.end > first:
            rows[max(start, 0) : part.end - first] = part.items[max(-start, 0) :]
        changes |= {start + row for row in part.changes if start + row >= 0}
    return Items(later.stream, rows, later.end, tuple(sorted(changes)))
