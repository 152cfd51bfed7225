"""One stream of an open capture."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from afdmkit._arrays import Array
from afdmkit.capture._checked import CheckedRows, StoredTags, damage_errors, require_plausible_size
from afdmkit.capture._manifest import Entry
from afdmkit.engine._stream import Stream, Tag

_BATCH_BYTES = 2**22
# A tag as a Python object is far larger than a small item, so batches are bounded in both.
_BATCH_TAGS = 2**15


class StreamContents(CheckedRows):
    """A stream's `entry` in the manifest, and its rows and tags in the file."""

    def __init__(self, file: h5py.File, path: str, entry: Entry, origin: str) -> None:
        super().__init__(file, path, origin)
        self.path, self.entry = path, entry
        with self.errors():
            if (list(self.shape[1:]), self.dtype.name) != (entry.shape, entry.dtype):
                raise ValueError("its shape or type is not the recorded one")

    @cached_property
    def description(self) -> Stream:
        with damage_errors(self._origin, f"the description of {self.path}"):
            return self.entry.stream()

    @cached_property
    def tags(self) -> Sequence[Tag]:
        """They stay in the file: loop over them, or take a part with `tags_between`."""
        with self.errors():
            if f"tags/{self.path}" not in self._file:
                return ()
            table = self._file[f"tags/{self.path}"]
            require_plausible_size(table, "tags")
            summed = not table.fletcher32
        return StoredTags(CheckedRows(self._file, f"tags/{self.path}", self._origin, summed=summed))

    def flags(self) -> Iterator[Tag]:
        """The tags that mark an item as not to be trusted. Each value is a reason."""
        return (tag for tag in self.tags if tag.key == "flag")

    def batches(self) -> Iterator[tuple[int, Array]]:
        """All rows, each batch with its position."""
        rows = _BATCH_BYTES // max(self.entry.row_bytes, 1)
        if self.tags:
            rows = min(rows, _BATCH_TAGS * len(self) // len(self.tags))
        size = self.run * max(1, rows // self.run)
        for start in range(0, len(self), size):
            yield start, self.read(start, min(start + size, len(self)))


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
        """The stream's kind, item type and shape, and its facts."""
        return self._contents.description

    @cached_property
    def tags(self) -> list[Tag]:
        """All its tags, in order of position."""
        return list(self._contents.tags)
