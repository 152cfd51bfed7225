"""Reading rows and tags from HDF5 a part at a time, with their checksums checked."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, overload

import h5py
import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.capture._checksums import checksums_of, rows_per_checksum, run_bytes
from afdmkit.capture._tags import tags_in
from afdmkit.engine._stream import Tag

# A binary search keeps returning to the same few runs of tags.
_KEPT_RUNS = 32


class CheckedRows:
    """A dataset's rows. One that is not `summed` has HDF5's own checksums in place of ours."""

    def __init__(self, file: h5py.File, path: str, origin: str, *, summed: bool = True) -> None:
        self._file, self._path, self._origin = file, path, origin
        with self.errors():
            self._dataset = file[path]
            self.shape: tuple[int, ...] = self._dataset.shape
            self.dtype: np.dtype[Any] = self._dataset.dtype
            self._row_bytes = self.dtype.itemsize * math.prod(self.shape[1:])
            self.run = rows_per_checksum(self._row_bytes)
            self._checksums = file[f"checksums/{path}"] if summed else None
            needed = -(-len(self) // self.run) if self._row_bytes else 0
            if self._checksums is not None and self._checksums.shape != (needed,):
                raise ValueError(f"it declares {len(self)} rows, which its checksums do not cover")
            if 4 * needed > file.id.get_filesize():
                raise ValueError(f"it declares {len(self)} rows, more than the file holds")

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, start: int, stop: int) -> Array:
        first, end = start // self.run, -(-stop // self.run)
        count = min(end * self.run, len(self)) - first * self.run
        rows = np.empty((count, *self.shape[1:]), self.dtype)
        if rows.size:
            with self.errors():
                _read_into(rows, self._dataset, first * self.run)
                self._check(rows, first)
        return rows[start - first * self.run : stop - first * self.run]

    def errors(self) -> AbstractContextManager[None]:
        require_open(self._file, self._origin)
        return damage_errors(self._origin, self._path)

    def _check(self, rows: Array, first: int) -> None:
        if self._checksums is None:
            return
        found = checksums_of(rows.reshape(-1).view(np.uint8).data, run_bytes(self._row_bytes))
        recorded = np.empty(len(found), np.uint32)
        _read_into(recorded, self._checksums, first)
        for bad in (np.flatnonzero(recorded != found) + first).tolist():
            raise InputError(
                f"{self._origin} is damaged: rows {bad * self.run} to "
                f"{min((bad + 1) * self.run, len(self)) - 1} of {self._path} fail their checksum. "
                "Restore the file from a copy, or run again."
            )


class StoredTags(Sequence[Tag]):
    """A stream's tags in order, read as they are asked for."""

    def __init__(self, table: CheckedRows) -> None:
        self._table = table
        self._runs: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self._table)

    @overload
    def __getitem__(self, key: int) -> Tag: ...
    @overload
    def __getitem__(self, key: slice) -> list[Tag]: ...
    def __getitem__(self, key: int | slice) -> Tag | list[Tag]:
        with self._table.errors():
            if isinstance(key, slice):
                chosen = range(len(self))[key]
                if not chosen:
                    return []
                first, last = sorted((chosen[0], chosen[-1]))
                return tags_in(self._table.read(first, last + 1)[:: chosen.step])
            number, row = divmod(range(len(self))[key], self._table.run)
            return tags_in(self._run(number)[row : row + 1])[0]

    def __iter__(self) -> Iterator[Tag]:
        for start in range(0, len(self), self._table.run):
            yield from self[start : start + self._table.run]

    def _run(self, number: int) -> Array:
        rows, size = self._runs.pop(number, None), self._table.run
        if rows is None:
            rows = self._table.read(number * size, min((number + 1) * size, len(self)))
        if len(self._runs) >= _KEPT_RUNS:
            del self._runs[next(iter(self._runs))]
        self._runs[number] = rows
        return rows


def _read_into(rows: Array, dataset: h5py.Dataset, start: int) -> None:
    """As `read_direct`, without the overhead that a sweep would pay for each stream."""
    space = dataset.id.get_space()
    space.select_hyperslab((start, *[0] * (rows.ndim - 1)), rows.shape)
    dataset.id.read(h5py.h5s.create_simple(rows.shape), space, rows)


def require_plausible_size(dataset: h5py.Dataset, what: str) -> None:
    """A damaged size must not exhaust the memory."""
    if dataset.nbytes > 4 * dataset.file.id.get_filesize():
        raise ValueError(f"it declares more {what} than the file holds")


def require_open(file: h5py.File, origin: str) -> None:
    if not file:
        raise InputError(
            f"{origin} is closed, by close() or by a later run that replaced it. "
            "Open it again with afdmkit.Capture."
        )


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
