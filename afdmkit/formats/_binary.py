"""Arrays that lie as plain bytes in a file, or in a compressed part of one."""

import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._limits import damaged, require_unpackable

BLOCK_BYTES = 2**22
_HEAD_BYTES = 2**12
_SEEK_WORTH_BYTES = 2**13


@dataclass(frozen=True)
class File:
    """A regular file as it was when first seen."""

    path: Path
    size: int
    modified: int

    @classmethod
    def at(cls, path: Path) -> Self:
        try:
            status = path.stat()
        except OSError as error:
            raise _unreadable(path, error) from None
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file. Record to a file first.")
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def __str__(self) -> str:
        return str(self.path)

    def require_intact(self) -> None:
        if File.at(self.path) != self:
            raise InputError(f"{self} changed while it was read. Wait until it is complete.")

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        self.require_intact()
        try:
            with self.path.open("rb") as stream:
                yield stream
        except OSError as error:
            raise _unreadable(self.path, error) from None


def beside(path: Path, name: str) -> Path | None:
    """The file called `name` in the folder of `path`, with its suffix in any letter case."""
    wanted = path.parent / name
    try:
        if wanted.exists():
            return wanted
        twins = (other for other in path.parent.iterdir() if other.stem == wanted.stem)
        return next((twin for twin in twins if twin.suffix.lower() == wanted.suffix.lower()), None)
    except (OSError, ValueError):
        return None


def head_of(path: Path) -> bytes:
    """The first bytes of a file, which tell its format."""
    with File.at(path).open() as stream:
        return stream.read(_HEAD_BYTES)


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror or error}. Check the path.")


@dataclass(frozen=True)
class Deflated:
    """`size` bytes, packed into `packed` at `offset`: by zip if there is a `crc`, else by zlib."""

    file: File
    offset: int
    packed: int
    size: int
    crc: int | None = None

    def __str__(self) -> str:
        return str(self.file)

    def head(self, count: int) -> bytes:
        """The first `count` bytes, or as many as there are."""
        return self._inflate(count)[0]

    def require_intact(self) -> None:
        self.file.require_intact()
        _unpacked(self)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        self.require_intact()
        yield BytesIO(_unpacked(self))

    def _inflate(self, limit: int) -> tuple[bytes, bool]:
        """At most `limit` bytes, and whether the stream ends there."""
        inflater = zlib.decompressobj(zlib.MAX_WBITS if self.crc is None else -zlib.MAX_WBITS)
        content, step = BytesIO(), 2**14
        with self.file.open() as stream:
            stream.seek(self.offset)
            for done in range(0, self.packed, step):
                piece = stream.read(min(step, self.packed - done))
                try:
                    content.write(inflater.decompress(piece, limit - content.tell()))
                except zlib.error as error:
                    raise damaged(self, error) from None
                if inflater.eof or content.tell() == limit:
                    break
        return content.getvalue(), inflater.eof


# Deflated data cannot be entered in the middle, so the part last used is kept for the next read.
@lru_cache(maxsize=1)
def _unpacked(part: Deflated) -> bytes:
    require_unpackable(f"a compressed array in {part}", part.size, part.packed)
    content, ended = part._inflate(part.size + 1)
    if not ended or len(content) != part.size or part.crc not in (None, zlib.crc32(content)):
        raise damaged(part, "compressed data do not match their size or checksum")
    return content


@dataclass(frozen=True)
class Packed:
    """An array that starts `offset` bytes into `source`, in C or Fortran order."""

    source: File | Deflated
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool = False

    def take(self, axis: int, start: int, stop: int) -> Array:
        if self.fortran:
            return self._take(self.shape[::-1], len(self.shape) - 1 - axis, start, stop).T
        return self._take(self.shape, axis, start, stop)

    def _take(self, shape: tuple[int, ...], axis: int, start: int, stop: int) -> Array:
        """The slice is one run of bytes in each slab, a slab being one pass along `axis`."""
        slabs = prod(shape[:axis])
        step = prod(shape[axis + 1 :]) * self.dtype.itemsize
        slab = shape[axis] * step
        runs = np.empty((slabs, (stop - start) * step), np.uint8)
        with self.source.open() as stream:
            if slab < _SEEK_WORTH_BYTES:
                stream.seek(self.offset)
                for first in range(0, slabs, BLOCK_BYTES // slab):
                    some = runs[first : first + BLOCK_BYTES // slab]
                    whole = np.empty((len(some), slab), np.uint8)
                    self._fill(whole, stream)
                    some[:] = whole[:, start * step : stop * step]
            else:
                for index, run in enumerate(runs):
                    stream.seek(self.offset + index * slab + start * step)
                    self._fill(run, stream)
        return runs.view(self.dtype).reshape(*shape[:axis], stop - start, *shape[axis + 1 :])

    def _fill(self, content: Array, stream: Any) -> None:
        if stream.readinto(content) < content.size:
            raise damaged(self.source, "it ends inside the array")
