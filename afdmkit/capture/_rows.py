"""One stream's rows while a capture is being written. Their history is in the journal alone."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, TypedDict

import numpy as np

from afdmkit._arrays import Array
from afdmkit.capture._checksums import Bytes, checksums_of, run_bytes
from afdmkit.capture._manifest import Entry
from afdmkit.capture._tags import TagColumns, tag_columns, tag_widths
from afdmkit.engine._stream import Tag

_COPY_BYTES = 2**22

Extent = tuple[int, int]
"""Where some bytes start in a file, and how many they are."""


class News(TypedDict):
    """What a stream has gained. `checksums` start with the run that holds its first new row."""

    count: int
    checksums: list[int]
    extents: list[Extent]
    tags: TagColumns


@dataclass(slots=True)
class Tally:
    """How much a stream holds, and the offset at which its last row ends."""

    count: int = 0
    end: int = 0
    checksum: int = 0
    tags: int = 0
    widths: tuple[int, int] = (1, 1)

    def after(self, news: News) -> "Tally":
        return Tally(
            news["count"],
            sum(news["extents"][-1]) if news["extents"] else self.end,
            news["checksums"][-1] if news["checksums"] else 0,
            self.tags + len(news["tags"]["positions"]),
            tag_widths(news["tags"], self.widths),
        )


@dataclass
class Arena:
    """The end of a file, from which streams of unknown length take whole chunks in turn."""

    end: int

    def take(self, size: int) -> int:
        self.end += size
        return self.end - size


class RowWriter:
    """`place` is a reserved offset in `file`, an arena in it, or None for the file's end."""

    __slots__ = ("_extents", "_file", "_place", "_run", "entry", "row_bytes", "tally")

    def __init__(self, entry: Entry, file: BinaryIO, place: int | Arena | None) -> None:
        self.entry, self._file, self._place = entry, file, place
        self.row_bytes, self._run = entry.row_bytes, run_bytes(entry.row_bytes)
        self.tally = Tally()
        self._extents: list[Extent] = []

    @property
    def count(self) -> int:
        return self.tally.count

    def write(self, items: Array, tags: list[Tag]) -> News:
        """Put rows in the file. They count only once their news is accepted."""
        content = np.ascontiguousarray(items).reshape(-1).view(np.uint8).data
        stored = self.count * self.row_bytes
        extents, rest = self._room_for(stored, len(content)), content
        for start, length in extents:
            write_at(self._file, start, rest[:length])
            rest = rest[length:]
        return {
            "count": self.count + len(items),
            "checksums": checksums_of(content, self._run, stored, self.tally.checksum),
            "extents": extents,
            "tags": tag_columns(tags, self.count),
        }

    def accept(self, news: News, tally: Tally) -> None:
        self.tally = tally
        if self.entry.rows is not None:
            _join(self._extents, news["extents"])

    def array(self) -> Array:
        """The rows so far, of a stream whose length is planned."""
        values = np.frombuffer(b"".join(pieces(self._file, self._extents)), self.entry.dtype)
        return values.reshape(self.count, *self.entry.shape)

    def _room_for(self, stored: int, size: int) -> list[Extent]:
        if isinstance(self._place, Arena):
            topped_up = min(-stored % self._run, size)
            rest = size - topped_up
            start = self._place.take(rest + -rest % self._run)
            extents = [(self.tally.end, topped_up), (start, rest)]
        elif self._place is None:
            extents = [(self._file.seek(0, io.SEEK_END), size)]
        else:
            extents = [(self._place + stored, size)]
        return _join([], [extent for extent in extents if extent[1]])


def merged(series: list[News], entry: Entry) -> News:
    """A stream's successive news as one."""
    if len(series) == 1:
        return series[0]
    checksums: list[int] = []
    extents: list[Extent] = []
    tags, count, run = tag_columns([], 0), 0, entry.rows_per_checksum
    for news in series:
        if count % run:
            del checksums[-1:]
        checksums += news["checksums"]
        _join(extents, news["extents"])
        tags["positions"] += news["tags"]["positions"]
        tags["names"] += news["tags"]["names"]
        tags["texts"] += news["tags"]["texts"]
        count = news["count"]
    return {"count": count, "checksums": checksums, "extents": extents, "tags": tags}


def pieces(file: BinaryIO, extents: Iterable[Extent]) -> Iterator[bytes]:
    """The bytes of these extents, a few megabytes at a time, as far as the file has them."""
    for start, length in extents:
        end = start + length
        while start < end:
            file.seek(start)
            piece = file.read(min(end - start, _COPY_BYTES))
            if not piece:
                return
            start += len(piece)
            yield piece


def write_at(file: BinaryIO | io.RawIOBase, offset: int, content: Bytes) -> None:
    file.seek(offset)
    view = memoryview(content)
    while view:
        view = view[file.write(view) or 0 :]


def _join(extents: list[Extent], further: Iterable[Extent]) -> list[Extent]:
    for start, length in further:
        if extents and sum(extents[-1]) == start:
            extents[-1] = extents[-1][0], extents[-1][1] + length
        else:
            extents.append((start, length))
    return extents
