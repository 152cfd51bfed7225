"""Where the plots get their items: a run that is under way, or a capture."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from afdmkit import Capture, InputError, Run, Stream, facts
from afdmkit.editor._document import Reading

Array = NDArray[Any]


class Items(NamedTuple):
    """Items up to the position `end`. A setting changed at each of the rows in `changes`."""

    stream: Stream
    items: Array
    end: int
    changes: tuple[int, ...] = ()


class Source:
    """`streams` describes each "BLOCK.PORT", in the order of the flowgraph's blocks."""

    def __init__(self, reading: Reading, streams: dict[str, Stream], label: str = "") -> None:
        self.reading, self.streams, self.label = reading, streams, label
        self.axes: dict[str, list[Any]] = reading.tables["sweep"]

    def latest(self, port: str, count: int) -> Items | None:
        raise NotImplementedError

    def position(self, port: str) -> int | None:
        """A number that stays the same while there is nothing new to draw, if one is known."""
        return None

    def mean(self, port: str, at: dict[str, Any]) -> Array | None:
        """A metric's mean at one point of a sweep, with an entry for each column."""
        raise NotImplementedError

    def beside(self, port: str, shown: Items, count: int) -> Array | None:
        """The last `count` items of `port` up to `shown`'s last, and within the same scene."""
        theirs = facts.FRAMES_PER_SCENE.get(self.streams[port], 1)
        ours = facts.FRAMES_PER_SCENE.get(shown.stream, 1)
        if facts.BURST.get(shown.stream, 1) > 1 and not facts.FRAMES_PER_SCENE.get(shown.stream):
            # With bursts and no scenes, nothing says which of their items belong together.
            return None
        last = (shown.end - 1) * theirs // ours
        first = last - count + 1
        if facts.FRAMES_PER_SCENE.get(shown.stream):
            first = max(first, last - last % theirs)
        return self._rows(port, max(first, 0), last + 1)

    def in_role(self, role: str | None) -> list[str]:
        """The ports in a role, with the recorded ones first."""
        found = [port for port, one in self.streams.items() if role and facts.ROLE.get(one) == role]
        return sorted(found, key=lambda port: port not in self.reading.records.values())

    def name_of(self, port: str) -> str | None:
        return next((name for name, at in self.reading.records.items() if at == port), None)

    def _rows(self, port: str, start: int, stop: int) -> Array | None:
        raise NotImplementedError


class Running(Source):
    # Streams advance in batches of their own, so one must keep rows that another has not reached.
    _SLACK = 1024

    def __init__(self, run: Run, reading: Reading, streams: dict[str, Stream]) -> None:
        super().__init__(reading, streams)
        self._run = run
        self._history: dict[str, Items] = {}

    def latest(self, port: str, count: int) -> Items | None:
        if self.axes:
            raise InputError("A sweep shows its metrics only. Press Live to look at one point.")
        seen = self._run.watch(port, count)
        if seen is None:
            return None
        changes = tuple(tag.position for tag in seen.tags if tag.key == "change")
        latest = Items(seen.stream, seen.items, seen.end, changes)
        if seen.stream.kind == "metric":
            # A snapshot starts afresh at a change, and the plot should show what came before.
            latest = self._history[port] = _joined(self._history.get(port, latest), latest, count)
        return latest

    def position(self, port: str) -> int | None:
        with suppress(InputError):
            return seen.end if (seen := self._run.watch(port)) else None
        return None

    def mean(self, port: str, at: dict[str, Any]) -> Array | None:
        seen = self._run.watch(port, at=at)
        return None if seen is None else np.atleast_1d(seen.mean)

    def _rows(self, port: str, start: int, stop: int) -> Array | None:
        with suppress(InputError):
            if (seen := self.latest(port, self._SLACK)) is not None:
                first = seen.end - len(seen.items)
                if first < stop <= seen.end:
                    return seen.items[max(start - first, 0) : stop - first]
        return None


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

    def position(self, port: str) -> int:
        return self.frame

    def holds(self, port: str) -> bool:
        return port in self._stored or bool(self._columns(port))

    def latest(self, port: str, count: int) -> Items | None:
        if not self.holds(port) and self._run and self.frame == self.frames:
            return self._run.latest(port, count)
        if not self.holds(port) or self.axes:
            raise InputError(f"The capture does not hold {port}. Record it, and run again.")
        rows = self._stored[port] if port in self._stored else self._metric(port)
        end = -(-len(rows) * self.frame // self.frames) if self.frames else len(rows)
        return Items(self.streams[port], rows[max(end - count, 0) : end], end) if end else None

    def mean(self, port: str, at: dict[str, Any]) -> Array | None:
        if not self._columns(port):
            return None
        values = self._metric(port)[tuple(self.axes[name].index(at[name]) for name in self.axes)]
        return np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)  # type: ignore[no-any-return]

    def _rows(self, port: str, start: int, stop: int) -> Array | None:
        return self._stored[port][start:stop] if port in self._stored else None

    def _columns(self, port: str) -> list[str]:
        return [one for one in self.capture.metrics if one.partition(".")[0] == self.name_of(port)]

    def _metric(self, port: str) -> Array:
        if port not in self._metrics:
            columns = [self.capture.metric(name) for name in self._columns(port)]
            self._metrics[port] = np.stack(columns, axis=-1)
        return self._metrics[port]


def _joined(earlier: Items, later: Items, count: int) -> Items:
    """The last `count` rows of both. Rows that neither holds are NaN."""
    first = max(min(one.end - len(one.items) for one in (earlier, later)), later.end - count)
    rows = np.full((later.end - first, *later.items.shape[1:]), np.nan)
    changes = set()
    for part in (earlier, later):
        start = part.end - len(part.items) - first
        if part.end > first:
            rows[max(start, 0) : part.end - first] = part.items[max(-start, 0) :]
        changes |= {start + row for row in part.changes if start + row >= 0}
    return Items(later.stream, rows, later.end, tuple(sorted(changes)))
