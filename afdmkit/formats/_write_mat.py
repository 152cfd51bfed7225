"""MATLAB v5 files, which MATLAB, Octave and SciPy all read.

scipy.io.savemat needs every array in memory; this writer needs one block of rows.
"""

import re
import struct
from collections.abc import Iterable, Mapping
from math import prod
from typing import Any, BinaryIO

import numpy as np

from afdmkit._errors import InputError
from afdmkit.formats._mat5 import CLASSES, COMPLEX_FLAG, DATA_TYPES, LOGICAL_FLAG, MATRIX
from afdmkit.formats._rows import Rows, blocks

_MAX_BYTES = 2**31 - 2**10
_MAX_NAME = 63
_HEADER = b"MATLAB 5.0 MAT-file, written by afdmkit".ljust(116) + bytes(8) + b"\0\1IM"
_CLASS_OF = {code: number for number, code in CLASSES.items()}
_TYPE_OF = {code: number for number, code in DATA_TYPES.items()}


def mat_variables(arrays: Iterable[tuple[str, Rows]]) -> dict[str, Rows]:
    """The arrays under names that MATLAB accepts, with their sizes checked."""
    variables: dict[str, Rows] = {}
    for name, array in arrays:
        variable = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))
        variable = variable[:_MAX_NAME]
        if variable in variables:
            raise InputError(f"two arrays would both be called {variable!r}. Export one at a time.")
        size = prod(array.shape) * _part_type(array).itemsize * _planes(array)
        if max((size, *array.shape)) > _MAX_BYTES:
            raise InputError(
                f"{name!r} has {size:,} bytes, over the limit of 2 GB for one array in a .mat "
                "file. Export it as SigMF, or read the capture with h5read."
            )
        variables[variable] = array
    return variables


def write_mat(stream: BinaryIO, variables: Mapping[str, Rows]) -> None:
    stream.write(_HEADER)
    for name, array in variables.items():
        _write_variable(stream, name, array)


def _planes(array: Rows) -> int:
    return 2 if array.dtype.kind == "c" else 1


def _part_type(array: Rows) -> np.dtype[Any]:
    kind, size = array.dtype.kind, array.dtype.itemsize // _planes(array)
    if kind in "fc":
        return np.dtype("<f4" if size <= 4 else "<f8")
    return np.dtype(f"<{'u' if kind == 'b' else kind}{size}")


def _element(code: str, content: bytes) -> bytes:
    return struct.pack("<II", _TYPE_OF[code], len(content)) + content + bytes(-len(content) % 8)


def _write_variable(stream: BinaryIO, name: str, array: Rows) -> None:
    part = _part_type(array)
    code = part.str[1:]
    shape = (*array.shape, 1, 1)[: max(2, len(array.shape))]
    flags = _CLASS_OF[code] | {"c": COMPLEX_FLAG, "b": LOGICAL_FLAG}.get(array.dtype.kind, 0)
    description = (
        _element("u4", struct.pack("<II", flags, 0))
        + _element("i4", struct.pack(f"<{len(shape)}i", *shape))
        + _element("i1", name.encode())
    )
    size = prod(shape) * part.itemsize
    plane_bytes = 8 + size + -size % 8
    stream.write(struct.pack("<II", MATRIX, len(description) + _planes(array) * plane_bytes))
    stream.write(description)
    starts = []
    for _ in range(_planes(array)):
        stream.write(struct.pack("<II", _TYPE_OF[code], size))
        starts.append(stream.tell())
        stream.seek(starts[-1] + size)
        stream.write(bytes(-size % 8))
    end, row = stream.tell(), 0
    for block in blocks(array):
        for start, plane in zip(starts, (block.real, block.imag), strict=False):
            # MATLAB stores columns, so a block of rows is a short run in each of them.
            columns = np.ascontiguousarray(plane.T, part).reshape(-1, len(block))
            runs = columns.reshape(1, -1) if len(block) == shape[0] else columns
            for column, run in enumerate(runs):
                stream.seek(start + (column * shape[0] + row) * part.itemsize)
                stream.write(run.tobytes())
        row += len(block)
    stream.seek(end)
