"""A file in memory with holes, for HDF5 to build a capture's structure in.

HDF5 cannot survive a full disk or a kill, so it never touches one: we write its bytes ourselves.
"""

import io
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, BinaryIO

from zlib_ng import zlib_ng

from afdmkit.capture._rows import Extent, write_at

_PAGE_BYTES = 2**14
_EMPTY_PAGE = bytes(_PAGE_BYTES)
# HDF5 seldom returns to a page after this many others. The rest shrink to about a sixth.
_OPEN_PAGES = 2**10


class Skeleton(io.RawIOBase):
    """Keeps only the pages that were written to, the older ones packed. The rest reads as zeros."""

    def __init__(self) -> None:
        self.size = 0
        self._open: OrderedDict[int, bytearray] = OrderedDict()
        self._packed: dict[int, bytes] = {}
        self._position = 0

    def save(self, file: BinaryIO, spared: list[Extent]) -> None:
        """Write the structure around the `spared` extents of `file`, which are in order."""
        file.truncate(max((start + length for start, length in spared), default=0))
        ahead = iter([*spared, (self.size, _PAGE_BYTES)])
        hole, length = next(ahead)
        for number in sorted([*self._open, *self._packed]):
            page = self._page(number)
            first = at = number * _PAGE_BYTES
            end = min(first + _PAGE_BYTES, self.size)
            while at < end:
                while hole + length <= at:
                    hole, length = next(ahead)
                stop = min(end, hole if at < hole else hole + length)
                part = memoryview(page)[at - first : stop - first]
                if at < hole:
                    write_at(file, at, part)
                elif any(part):
                    raise RuntimeError("HDF5 put its structure in a place that holds rows.")
                at = stop
        if file.seek(0, io.SEEK_END) < self.size:
            write_at(file, self.size - 1, b"\0")

    def find(self, content: bytes, start: int) -> int:
        """The offset of `content`, from `start` on."""
        rest = bytearray(self.size - start)
        self.seek(start)
        self.readinto(rest)
        return start + rest.index(content)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")
        for number, in_page, in_view in self._advance(len(view)):
            self._page(number)[in_page] = view[in_view]
        self.size = max(self.size, self._position)
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for number, in_page, in_view in self._advance(len(view)):
            written = number in self._open or number in self._packed
            view[in_view] = (self._page(number) if written else _EMPTY_PAGE)[in_page]
        return len(view)

    def _page(self, number: int) -> bytearray:
        """A page to read or change. Opening it may pack the one that has waited longest."""
        if number not in self._open:
            packed = self._packed.pop(number, None)
            self._open[number] = bytearray(zlib_ng.decompress(packed) if packed else _EMPTY_PAGE)
            if len(self._open) > _OPEN_PAGES:
                oldest, page = self._open.popitem(last=False)
                self._packed[oldest] = zlib_ng.compress(page, 1)
        self._open.move_to_end(number)
        return self._open[number]

    def _advance(self, size: int) -> Iterator[tuple[int, slice, slice]]:
        """Move over `size` bytes. Gives each page, its part, and the part of those bytes."""
        done = 0
        while done < size:
            number, start = divmod(self._position, _PAGE_BYTES)
            step = min(size - done, _PAGE_BYTES - start)
            yield number, slice(start, start + step), slice(done, done + step)
            done += step
            self._position += step
