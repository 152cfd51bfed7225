"""One stream's rows while a capture is being written: where they lie, and their checksums."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array
from afdmkit.capture._manifest import Entry
from afdmkit.engine._stream import Tag

_COPY_BYTES = 2**22


@dataclass
class Rows:
    """`offset` is the stream's final place in `file`; with None, rows go to the end of `file`."""

    entry: Entry
    file: BinaryIO
    offset: int | None
    count: int = 0
    extents: list[tuple[int, int]] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)
    tags: list[Tag] = field(default_factory=list)
    _reported: tuple[int, int, int] = (0, 0, 0)

    def append(self, items: Array, tags: list[Tag]) -> None:
        """Write rows. They count only once they are written whole."""
        content = np.ascontiguousarray(items).reshape(-1).view(np.uint8).data
        stored = self.count * self.entry.row_bytes
        start = self.file.seek(0, io.SEEK_END) if self.offset is None else self.offset + stored
        write_at(self.file, start, content)
        block = self.entry.rows_per_checksum * self.entry.row_bytes
        rest = content
        if block and stored % block:
            missing = block - stored % block
            self.checksums[-1] = crc32(rest[:missing], self.checksums[-1])
            rest = rest[missing:]
        self.checksums += checksums_of(rest, self.entry)
        self.extents.append((start, len(content)))
        self.tags += [tag._replace(position=self.count + tag.position) for tag in tags]
        self.count += len(items)

    def news(self) -> dict[str, Any] | None:
        """What has changed since the last call, for the journal."""
        count, extents, tags = self._reported
        if count == self.count:
            return None
        self._reported = self.count, len(self.extents), len(self.tags)
        return {
            "count": self.count,
            "checksums": self.checksums[count // self.entry.rows_per_checksum :],
            "extents": self.extents[extents:],
            "tags": self.tags[tags:],
        }

    def restore(self, news: dict[str, Any]) -> None:
        self.checksums[self.count // self.entry.rows_per_checksum :] = news["checksums"]
        self.extents += [tuple(extent) for extent in news["extents"]]
        self.tags += [Tag(*tag) for tag in news["tags"]]
        self.count = news["count"]

    def keep_intact(self) -> None:
        """Drop everything from the first rows that fail their checksum."""
        found = [value for piece in self.pieces() for value in checksums_of(piece, self.entry)]
        intact = 0
        while intact < min(len(found), len(self.checksums)):
            if found[intact] != self.checksums[intact]:
                break
            intact += 1
        if self.entry.row_bytes:
            self.count = min(self.count, intact * self.entry.rows_per_checksum)
        del self.checksums[intact:]
        self.tags = [tag for tag in self.tags if tag.position < self.count]

    def pieces(self) -> Iterator[bytes]:
        """The rows' bytes, in pieces that start where checksums do."""
        block = max(self.entry.rows_per_checksum * self.entry.row_bytes, 1)
        size = max(_COPY_BYTES // block, 1) * block
        remaining = self.count * self.entry.row_bytes
        piece = bytearray()
        for start, length in self.extents:
            end = start + min(length, remaining)
            remaining -= end - start
            while start < end:
                self.file.seek(start)
                part = self.file.read(min(end - start, size - len(piece)))
                if not part:
                    return
                start += len(part)
                piece += part
                if len(piece) == size:
                    yield bytes(piece)
                    piece.clear()
        yield bytes(piece)

    def array(self) -> Array:
        values = np.frombuffer(b"".join(self.pieces()), self.entry.dtype)
        return values.reshape(self.count, *self.entry.shape)


def checksums_of(content: bytes | memoryview, entry: Entry) -> list[int]:
    """CRC-32 of each run of `rows_per_checksum` rows in `content`."""
    block = max(entry.rows_per_checksum * entry.row_bytes, 1)
    view = memoryview(content)
    return [crc32(view[start : start + block]) for start in range(0, len(view), block)]


def write_at(file: BinaryIO, offset: int, content: bytes | memoryview) -> None:
    file.seek(offset)
    view = memoryview(content)
    while view:
        view = view[file.write(view) :]
