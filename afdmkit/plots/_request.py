"""What the user asked to see, and the streams of a capture that can show it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.capture._reader import Capture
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

    def named(self, name: str) -> StoredStream | None:
        return self.capture.stream(name, self.at) if name in self.capture.streams else None

    def of_kind(self, *kinds: str) -> Iterator[tuple[str, StoredStream]]:
        """The streams of these kinds that hold items. Of them, only `stream` if it is given."""
        for name in [self.stream] if self.stream else self.capture.streams:
            stored = self.capture.stream(name, self.at)
            if len(stored) and (not kinds or stored._entry.kind in kinds):
                yield name, stored

    def received(self) -> StoredStream | None:
        """The demodulated frames."""
        frames = dict(self.of_kind("DAFT frames"))
        name = self.stream or next((name for name in frames if _is_received(frames[name])), "y")
        return frames.get(name)

    def estimates(self) -> StoredStream | None:
        streams = (self.capture.stream(name, self.at) for name in self.capture.streams)
        return next((one for one in streams if _is_estimates(one) and len(one)), None)

    def scene_rows(self, stored: StoredStream) -> range:
        """A stream's rows in the chosen scene. A recording is one long scene."""
        size = stored._entry.rows_per_scene or max(len(stored), 1)
        rows = range(len(stored))[self.scene * size : (self.scene + 1) * size]
        if not rows:
            scenes = -(-len(stored) // size)
            raise InputError(
                f"there is no scene {self.scene}: {self.capture._origin} holds {scenes}, "
                "counted from 0."
            )
        return rows

    def scene_items(self, stored: StoredStream, most: int) -> Array:
        rows = self.scene_rows(stored)[:most]
        return stored[rows.start : rows.stop]


def flagged_rows(stored: StoredStream) -> dict[int, str]:
    return {tag.position: str(tag.value) for tag in stored.tags if tag.key == "flag"}


def _is_received(stored: StoredStream) -> bool:
    return bool(stored._entry.facts.keys() & {"noise_variance", "delay_origin_found"})


def _is_estimates(stored: StoredStream) -> bool:
    return stored._entry.kind == "targets" and "estimator" in stored._entry.facts
