"""What the user asked to see, and the streams of a capture that can show it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from afdmkit import facts
from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit._report._index import Index
from afdmkit.capture._manifest import Entry
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream


class Absent(InputError):
    """The capture lacks what a picture needs. An overview goes on without that picture."""


@dataclass(frozen=True)
class Request:
    capture: Capture
    table: str | None
    metrics: Sequence[str]
    x: str | None
    statistic: str | None
    where: str | None
    at: dict[str, Any]
    scene: int
    stream: str | None

    @cached_property
    def index(self) -> Index:
        return Index(self.capture)

    @property
    def origin(self) -> str:
        return self.index.contents.origin

    def in_role(self, role: str) -> StoredStream | None:
        """The first stream with this role that holds items."""
        streams = (self.capture.stream(name, self.at) for name in self.index.streams_as(role))
        return next(filter(len, streams), None)

    def of_kind(self, *kinds: str) -> Iterator[tuple[str, StoredStream]]:
        """The streams of these kinds that hold items. Of them, only `stream` if it is given."""
        for name in [self.stream] if self.stream else self.capture.streams:
            stored = self.capture.stream(name, self.at)
            if len(stored) and (not kinds or entry_of(stored).kind in kinds):
                yield name, stored

    def received(self) -> StoredStream | None:
        """The demodulated frames."""
        frames = dict(self.of_kind("DAFT frames"))
        names = [self.stream] if self.stream else self.index.streams_as("received")
        # Noise may also be added to frames that were never modulated.
        names += [name for name in frames if facts.NOISE_VARIANCE.get(entry_of(frames[name]))]
        return next((frames[name] for name in names if name in frames), None)

    def scene_rows(self, stored: StoredStream) -> range:
        """A stream's rows in the chosen scene. A recording is one long scene."""
        size = entry_of(stored).rows_per_scene or max(len(stored), 1)
        rows = range(len(stored))[self.scene * size : (self.scene + 1) * size]
        if not rows:
            scenes = -(-len(stored) // size)
            raise InputError(
                f"there is no scene {self.scene}: {self.origin} holds {scenes}, counted from 0."
            )
        return rows

    def scene_items(self, stored: StoredStream, most: int) -> Array:
        rows = self.scene_rows(stored)[:most]
        return stored[rows.start : rows.stop]


def entry_of(stored: StoredStream) -> Entry:
    """A stream's kind and facts, with no block built from them."""
    return contents_of(stored).entry
