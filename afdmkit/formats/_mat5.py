"""Numeric arrays in MATLAB v5 to v7 files, at the top level or in structs and cells.

scipy.io.loadmat reads a variable whole, and allocates whatever size the file declares. Here the
tags are checked first, and an uncompressed array streams.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._binary import Deflated, File, Packed
from afdmkit.formats._catalogue import ListedArray, open_entry
from afdmkit.formats._limits import MAX_CELLS, damaged
from afdmkit.formats._recording import Recording
from afdmkit.formats._samples import pair_of

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
DATA_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
DATA_TYPES |= {12: "i8", 13: "u8"}
CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))

_CELL, _STRUCT, _OPAQUE = 1, 2, 17
_OTHER_CLASSES = {_CELL: "a cell array", _STRUCT: "a struct array", 4: "text", 5: "a sparse matrix"}
_MAX_DEPTH = 32
_MAX_FIELD_NAME_BYTES = 2**20
_LABEL_BYTES = 1024


def is_mat5(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[124:128] in (b"\0\1IM", b"\1\0MI")


def open_mat5(file: File, dataset: str | None) -> Recording:
    with file.open() as stream:
        order = "<" if stream.read(HEADER_BYTES).endswith(b"IM") else ">"
    try:
        entries = dict(_variables(file, order))
        return open_entry(file, entries, dataset)
    except struct.error:
        raise damaged(file, "a variable's description is cut short") from None


class _Element(NamedTuple):
    kind: int
    start: int
    size: int
    next: int

    @property
    def end(self) -> int:
        return self.start + self.size


@dataclass(frozen=True)
class _Tagged:
    """Tagged elements in `source`. `head` saves unpacking a variable just to learn its name."""

    source: File | Deflated
    order: str
    head: bytes = b""

    def read(self, start: int, count: int) -> bytes:
        if start + count <= len(self.head):
            return self.head[start : start + count]
        with self.source.open() as stream:
            stream.seek(start)
            return stream.read(count)

    def element(self, position: int, end: int) -> _Element:
        kind, size = struct.unpack(self.order + "II", self.read(position, 8))
        if kind >> 16:
            # Up to four bytes of data share the eight bytes of their tag.
            element = _Element(kind & 0xFFFF, position + 4, kind >> 16, position + 8)
        else:
            padding = 0 if kind == COMPRESSED else -size % 8
            element = _Element(kind, position + 8, size, position + 8 + size + padding)
        if element.end > min(end, element.next):
            raise damaged(self.source, f"an element declares {element.size:,} bytes that it lacks")
        return element

    def content(self, element: _Element, limit: int = _LABEL_BYTES) -> bytes:
        if element.size > limit:
            raise damaged(self.source, f"a name or shape declares {element.size:,} bytes")
        return self.read(element.start, element.size)

    def integers(self, element: _Element) -> tuple[int, ...]:
        if element.size == 0:
            raise damaged(self.source, "a variable's description is empty")
        return struct.unpack(f"{self.order}{element.size // 4}I", self.content(element))


def _variables(file: File, order: str) -> Iterator[tuple[str, ListedArray | str]]:
    reader, position = _Tagged(file, order), HEADER_BYTES
    while position < file.size:
        element = reader.element(position, file.size)
        position, inner = element.next, reader
        if element.kind == COMPRESSED:
            head = Deflated(file, element.start, element.size, 0).head(_LABEL_BYTES)
            size = 8 + struct.unpack(order + "II", head[:8])[1]
            inner = _Tagged(Deflated(file, element.start, element.size, size), order, head)
            element = inner.element(0, size)
        yield from _matrix(inner, element, "", 0)


def _matrix(
    reader: _Tagged, matrix: _Element, name: str, depth: int
) -> Iterator[tuple[str, ListedArray | str]]:
    """The entries of one variable, or of the field or cell called `name`."""
    if matrix.kind != MATRIX:
        raise damaged(reader.source, f"an element of type {matrix.kind} is where a variable is due")
    if matrix.size == 0:
        yield name, "empty"
        return
    part = reader.element(matrix.start, matrix.end)
    flags = reader.integers(part)[0]
    kind, shape = flags & 0xFF, tuple[int, ...]()
    if kind != _OPAQUE:
        part = reader.element(part.next, matrix.end)
        shape = reader.integers(part)
    part = reader.element(part.next, matrix.end)
    name = name or reader.content(part).decode(errors="replace")
    if not name:
        # The one nameless variable is MATLAB's private store for objects.
        return
    count = prod(shape)
    if kind == _STRUCT and count == 1 and depth < _MAX_DEPTH:
        yield from _fields(reader, part.next, matrix.end, [name], depth)
    elif kind in (_CELL, _STRUCT) and count > MAX_CELLS:
        yield name, f"{_OTHER_CLASSES[kind]} over the limit of {MAX_CELLS:,} elements"
    elif kind in (_CELL, _STRUCT) and depth < _MAX_DEPTH:
        numbers = range(1, count + 1)
        if kind == _CELL:
            inner = _elements(
                reader, part.next, matrix.end, [f"{name}{{{n}}}" for n in numbers], depth
            )
        else:
            inner = _fields(reader, part.next, matrix.end, [f"{name}({n})" for n in numbers], depth)
        try:
            yield from [(name, _OTHER_CLASSES[kind]), *inner]
        except InputError as error:
            # The file's other variables can still be read.
            yield name, f"{_OTHER_CLASSES[kind]} that cannot be read ({error})"
    elif kind not in CLASSES:
        yield name, _OTHER_CLASSES.get(kind, "a MATLAB object")
    elif flags & LOGICAL_FLAG:
        yield name, "a MATLAB logical"
    elif count == 0:
        yield name, "empty"
    else:
        yield name, ListedArray(shape, lambda: _open(reader, part.next, matrix.end, shape, flags))


def _fields(
    reader: _Tagged, position: int, end: int, structs: list[str], depth: int
) -> Iterator[tuple[str, ListedArray | str]]:
    part = reader.element(position, end)
    width = max(reader.integers(part)[0], 1)
    part = reader.element(part.next, end)
    table = reader.content(part, _MAX_FIELD_NAME_BYTES)
    fields = [
        table[start : start + width].partition(b"\0")[0].decode(errors="replace")
        for start in range(0, len(table), width)
    ]
    names = (f"{owner}/{field}" for owner in structs for field in fields)
    yield from _elements(reader, part.next, end, names, depth)


def _elements(
    reader: _Tagged, position: int, end: int, names: Iterable[str], depth: int
) -> Iterator[tuple[str, ListedArray | str]]:
    for name in names:
        part = reader.element(position, end)
        yield from _matrix(reader, part, name, depth + 1)
        position = part.next


@dataclass(frozen=True)
class Planes:
    """Real and perhaps imaginary parts. MATLAB may store either in less than its class, `part`."""

    planes: tuple[Packed, ...]
    part: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.planes[0].shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return pair_of(self.part) if len(self.planes) == 2 else self.part

    def take(self, axis: int, start: int, stop: int) -> Array:
        parts = [plane.take(axis, start, stop) for plane in self.planes]
        with np.errstate(invalid="ignore", over="ignore"):
            stacked = np.stack(parts, axis=-1).astype(self.part, order="C", copy=False)
        return stacked.view(self.dtype)[..., 0]


def _open(
    reader: _Tagged, position: int, end: int, shape: tuple[int, ...], flags: int
) -> Recording:
    planes = []
    for _ in range(2 if flags & COMPLEX_FLAG else 1):
        data = reader.element(position, end)
        if data.kind not in DATA_TYPES:
            raise damaged(reader.source, f"an array has the unknown type {data.kind}")
        dtype = np.dtype(reader.order + DATA_TYPES[data.kind])
        if data.size != prod(shape) * dtype.itemsize:
            raise damaged(reader.source, f"an array of shape {shape} has {data.size:,} bytes")
        planes.append(Packed(reader.source, data.start, shape, dtype, fortran=True))
        position = data.next
    planes[0].source.require_intact()
    return Recording(Planes(tuple(planes), np.dtype(CLASSES[flags & 0xFF])))
