"""Reading one stream of a capture, with its checksums checked."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.capture._manifest import Entry
from afdmkit.capture._rows import checksums_of
from afdmkit.engine._stream import Stream, Tag

_BATCH_BYTES = 2**22


class StreamContents:
    """A stream's `entry` in the manifest, and its rows and tags in the file."""

    def __init__(self, file: h5py.File, path: str, entry: Entry, origin: str) -> None:
        self._file, self.path, self.entry, self.origin = file, path, entry, origin
        with damage_errors(origin, path):
            self._dataset = file[path]
            self.shape: tuple[int, ...] = self._dataset.shape
            self.dtype: np.dtype[Any] = self._dataset.dtype
            if (list(self.shape[1:]), self.dtype.name) != (entry.shape, entry.dtype):
                raise ValueError("its shape or type is not the recorded one")
            checksums = file[f"checksums/{path}"]
            needed = -(-len(self) // entry.rows_per_checksum) if entry.row_bytes else 0
            if checksums.shape != (needed,) or checksums.nbytes > file.id.get_filesize():
                raise ValueError(f"it declares {len(self)} rows, which its checksums do not cover")
            self._checksums = checksums[:]

    def __len__(self) -> int:
        return self.shape[0]

    @cached_property
    def description(self) -> Stream:
        with damage_errors(self.origin, f"the description of {self.path}"):
            return self.entry.stream()

    @cached_property
    def tags(self) -> list[Tag]:
        with damage_errors(self.origin, f"the tags of {self.path}"):
            table = self._file.get(f"tags/{self.path}")
            if table is not None and table.nbytes > 4 * self._file.id.get_filesize():
                raise ValueError("they declare more entries than the file holds")
            return [
                Tag(int(position), key.decode(), json.loads(value))
                for position, key, value in ([] if table is None else table[:].tolist())
            ]

    def batches(self) -> Iterator[tuple[int, Array]]:
        block = self.entry.rows_per_checksum
        size = block * max(1, _BATCH_BYTES // max(block * self.entry.row_bytes, 1))
        for start in range(0, len(self), size):
            yield start, self.read(start, min(start + size, len(self)))

    def read(self, start: int, stop: int) -> Array:
        block = self.entry.rows_per_checksum
        first, end = start // block, -(-stop // block)
        rows = np.empty((min(end * block, len(self)) - first * block, *self.shape[1:]), self.dtype)
        if rows.size:
            with damage_errors(self.origin, self.path):
                self._dataset.read_direct(rows, np.s_[first * block : first * block + len(rows)])
            found = checksums_of(rows.reshape(-1).view(np.uint8).data, self.entry)
            for bad in (np.flatnonzero(self._checksums[first:end] != found) + first).tolist():
                raise InputError(
                    f"{self.origin} is damaged: rows {bad * block} to "
                    f"{min((bad + 1) * block, len(self)) - 1} of {self.path} fail their checksum. "
                    "Restore the file from a copy, or run again."
                )
        return rows[start - first * block : stop - first * block]


class StoredStream:
    """A recorded stream. Index it like an array; only the rows asked for are read."""

    def __init__(self, contents: StreamContents) -> None:
        self._contents = contents
        self.shape, self.dtype = contents.shape, contents.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        rows, rest = (key[0], key[1:]) if isinstance(key, tuple) and key else (key, ())
        picked: Array
        if isinstance(rows, slice) and rows.step in (None, 1):
            start, stop, _ = rows.indices(len(self))
            picked = self._contents.read(start, max(start, stop))[:, *rest]
        elif isinstance(rows, int | np.integer):
            row = range(len(self))[rows]
            picked = self._contents.read(row, row + 1)[0, *rest]
        else:
            picked = self._contents.read(0, len(self))[key]
        return picked

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        path, kind = self._contents.path, self._contents.entry.kind
        return f"<{path}: {len(self)} {kind}, shape {self.shape}>"

    @property
    def description(self) -> Stream:
        return self._contents.description

    @property
    def tags(self) -> list[Tag]:
        return self._contents.tags

    @property
    def _entry(self) -> Entry:
        return self._contents.entry

    def _batches(self) -> Iterator[tuple[int, Array]]:
        return self._contents.batches()


@contextmanager
def damage_errors(origin: str, part: str) -> Iterator[None]:
    """Report whatever HDF5 or JSON makes of a damaged part as bad input."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(
            f"{origin} is damaged: cannot read {part} ({reason}). "
            "Restore the file from a copy, or run again."
        ) from None
