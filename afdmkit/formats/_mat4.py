"""Matrices in MATLAB v4 files: each a header of five integers, a name, and the numbers."""

import re
import struct
from dataclasses import dataclass
from functools import partial

import numpy as np

from afdmkit.formats._binary import File, Packed
from afdmkit.formats._catalogue import ListedArray, open_entry
from afdmkit.formats._limits import damaged
from afdmkit.formats._mat5 import Planes
from afdmkit.formats._recording import Recording

_HEADER_BYTES, _MAX_NAME_BYTES = 20, 256
_NUMBERS = ("f8", "f4", "i4", "i2", "u2", "u1")
_OTHER_KINDS = {1: "text", 2: "a sparse matrix"}
_NAME = re.compile(rb"[A-Za-z_][\w.]*\0+")


@dataclass(frozen=True)
class _Matrix:
    name: str
    kind: int
    shape: tuple[int, int]
    dtype: np.dtype[np.generic]
    planes: int
    header_bytes: int

    @property
    def plane_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize


def is_mat4(head: bytes) -> bool:
    return _matrix(head) is not None


def open_mat4(file: File, dataset: str | None) -> Recording:
    entries: dict[str, ListedArray | str] = {}
    position = 0
    with file.open() as stream:
        while position < file.size:
            stream.seek(position)
            matrix = _matrix(stream.read(_HEADER_BYTES + _MAX_NAME_BYTES))
            if matrix is None:
                raise damaged(file, f"no variable starts at byte {position:,}")
            start = position + matrix.header_bytes
            position = start + matrix.planes * matrix.plane_bytes
            if position > file.size:
                raise damaged(file, f"it ends inside {matrix.name}")
            if matrix.kind or not matrix.plane_bytes:
                entries[matrix.name] = _OTHER_KINDS.get(matrix.kind, "empty")
            else:
                entries[matrix.name] = ListedArray(
                    matrix.shape, partial(_open, file, start, matrix)
                )
    return open_entry(file, entries, dataset)


def _matrix(content: bytes) -> _Matrix | None:
    """The first integer's decimal digits are the byte order, 0, the number type and the kind."""
    if len(content) < _HEADER_BYTES:
        return None
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", content)
        number, kind = divmod(code - 1000 * machine, 10)
        name = content[_HEADER_BYTES : _HEADER_BYTES + name_bytes]
        known = 0 <= number < len(_NUMBERS) and kind <= 2 and imaginary <= 1
        if known and len(name) == name_bytes and _NAME.fullmatch(name):
            dtype = np.dtype(order + _NUMBERS[number])
            label, size = name.rstrip(b"\0").decode(), _HEADER_BYTES + name_bytes
            return _Matrix(label, kind, (rows, columns), dtype, 1 + imaginary, size)
    return None


def _open(file: File, start: int, matrix: _Matrix) -> Recording:
    planes = tuple(
        Packed(file, start + plane * matrix.plane_bytes, matrix.shape, matrix.dtype, fortran=True)
        for plane in range(matrix.planes)
    )
    # Every v4 matrix is double, however its numbers are stored.
    return Recording(Planes(planes, np.dtype(float)))
