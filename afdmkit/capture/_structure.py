"""A capture's HDF5 objects, with holes where its rows, tags and checksums go.

They are made through h5py's low-level calls, as a long sweep has half a million of them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import h5py
import numpy as np
from h5py import h5d, h5g, h5o, h5p, h5s, h5t
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array
from afdmkit.capture._checksums import rows_per_checksum
from afdmkit.capture._chunk_index import ChunkIndex
from afdmkit.capture._grids import add_grids
from afdmkit.capture._labels import hdf5_type, labels_of, relabel
from afdmkit.capture._manifest import FORMAT, FORMAT_VERSION, Entry, Manifest
from afdmkit.capture._rows import Tally, write_at
from afdmkit.capture._sharing import packed
from afdmkit.capture._skeleton import Skeleton
from afdmkit.capture._tags import tag_type

# HDF5 copies a folder's holes too, so only a folder with few rows is quicker to copy than to make.
_MOST_COPIED_BYTES = 2**17
# Up to this many attributes lie in a dataset's own header. HDF5's default of 8 is slower to copy.
_HEADER_ATTRIBUTES = 64


@dataclass(slots=True)
class Holes:
    """The offsets at which a stream's parts belong. Those of empty parts mean nothing."""

    rows: int = 0
    checksums: int = 0
    tags: int = 0
    tag_checksums: int = 0


class _Folder(NamedTuple):
    """A group of streams or of metrics: each one's entry and number of rows, by name."""

    path: str
    entries: dict[str, Entry]
    counts: dict[str, int]

    @property
    def size(self) -> int:
        return sum(self.counts[name] * entry.row_bytes for name, entry in self.entries.items())

    def has_the_datasets_of(self, other: "_Folder") -> bool:
        """Whether the two differ in nothing but their rows' values and their labels."""
        return self.counts == other.counts and all(
            (entry.dtype, entry.shape) == (other.entries[name].dtype, other.entries[name].shape)
            for name, entry in self.entries.items()
        )


class Structure:
    """Objects take their places in the order in which they are added, with `complete` last."""

    def __init__(self) -> None:
        self.skeleton = Skeleton()
        self.holes: dict[str, Holes] = {}
        # From version 1.8 on, HDF5 checksums its own headers.
        self._file = h5py.File(self.skeleton, "w", libver=("v108", "v108"))
        self._creation = h5p.create(h5p.DATASET_CREATE)
        self._creation.set_alloc_time(h5d.ALLOC_TIME_EARLY)
        self._creation.set_fill_time(h5d.FILL_TIME_NEVER)
        self._creation.set_obj_track_times(False)
        self._linking = h5p.create(h5p.LINK_CREATE)
        self._linking.set_create_intermediate_group(True)
        self._linking.set_char_encoding(h5t.CSET_UTF8)
        self._cover: h5d.DatasetID | None = None

    def __enter__(self) -> "Structure":
        return self

    def __exit__(self, *_: object) -> None:
        # The cover's space is free once it closes, so everything must have its place before.
        self._file.flush()
        self._file.close()

    def cover(self, end: int) -> int:
        """Keep HDF5 out of the file up to `end`, from the offset returned on."""
        self._cover = self._hole(None, (end,), np.dtype(np.uint8))
        return int(self._cover.get_offset())

    def add_contiguous(self, path: str, entry: Entry, count: int) -> int:
        dataset = self._hole(path, (count, *entry.shape), np.dtype(entry.dtype))
        self.holes[path] = Holes(dataset.get_offset() or 0)
        return self.holes[path].rows

    def add_chunked(self, path: str, entry: Entry, count: int, index: ChunkIndex) -> None:
        """Add a stream whose rows lie under the cover, and tell `index` where its root goes."""
        assert self._cover is not None
        dataset = self._file.create_dataset(
            path,
            (count, *entry.shape),
            entry.dtype,
            chunks=(entry.rows_per_checksum, *entry.shape),
            maxshape=(None, *entry.shape),
        )
        dataset.id.write_direct_chunk((0,) * dataset.ndim, b"\0")
        self._file.flush()
        chunk = dataset.id.get_chunk_info(0)
        past_cover = self._cover.get_offset() + self._cover.get_storage_size()
        index.root = self.skeleton.find(index.stand_in(chunk.byte_offset, chunk.size), past_cover)
        self.holes[path] = Holes()

    def complete(
        self, manifest: Manifest, tallies: Mapping[str, Tally], grids: Mapping[str, Array]
    ) -> None:
        """Add all that is still missing. `grids` are a sweep's metrics."""
        # Only from here on: the places of reserved streams depend on their headers' size.
        self._creation.set_attr_phase_change(_HEADER_ATTRIBUTES, _HEADER_ATTRIBUTES)
        latest: dict[str, _Folder] = {}
        for folder in _folders(manifest, tallies):
            kind = folder.path.rpartition("/")[2]
            if self._can_copy(latest.get(kind), folder):
                self._copy(latest[kind], folder)
            else:
                self._make(folder)
            latest[kind] = folder
        for path, tally in tallies.items():
            if tally.tags:
                holes, row = self.holes[path], tag_type(tally.widths)
                holes.tags = self._hole(f"tags/{path}", (tally.tags,), row).get_offset()
                holes.tag_checksums = self._checksums(f"tags/{path}", tally.tags, row.itemsize)
        if manifest.axes:
            add_grids(self._file, manifest, grids)
        self._add_manifest(packed(manifest))
        self._file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            complete=manifest.complete,
            seed=manifest.seed,
        )
        self._file.require_group("metrics")

    def _add_manifest(self, text: bytes) -> None:
        """Written past HDF5, which would make two more copies of a long sweep's text."""
        dataset = self._hole("manifest", (), np.dtype(f"S{len(text)}"))
        write_at(self.skeleton, dataset.get_offset(), text)
        h5py.Dataset(dataset).attrs["crc32"] = np.uint32(crc32(text))

    def _make(self, folder: _Folder) -> None:
        for name, entry in folder.entries.items():
            path, count = f"{folder.path}/{name}", folder.counts[name]
            if path not in self.holes:
                self.add_contiguous(path, entry, count)
            relabel(h5d.open(self._file.id, path.encode()), {}, labels_of(entry))
            self.holes[path].checksums = self._checksums(path, count, entry.row_bytes)

    def _can_copy(self, model: _Folder | None, folder: _Folder) -> bool:
        if model is None or not folder.has_the_datasets_of(model):
            return False
        added = (f"{folder.path}/{name}" in self.holes for name in folder.entries)
        return folder.size <= _MOST_COPIED_BYTES and not any(added) and not self._cover

    def _copy(self, model: _Folder, folder: _Folder) -> None:
        """One call copies a whole group, at a third of the cost of making its objects."""
        rows = self._copied_group(model.path, folder.path)
        checksums = self._copied_group(f"checksums/{model.path}", f"checksums/{folder.path}")
        for name, entry in folder.entries.items():
            dataset = h5d.open(rows, name.encode())
            if entry is not model.entries[name]:
                relabel(dataset, labels_of(model.entries[name]), labels_of(entry))
            self.holes[f"{folder.path}/{name}"] = Holes(
                dataset.get_offset() or 0, h5d.open(checksums, name.encode()).get_offset() or 0
            )

    def _copied_group(self, source: str, path: str) -> h5g.GroupID:
        h5o.copy(self._file.id, source.encode(), self._file.id, path.encode(), lcpl=self._linking)
        return h5g.open(self._file.id, path.encode())

    def _checksums(self, path: str, count: int, row_bytes: int) -> int:
        run = rows_per_checksum(row_bytes)
        shape = (-(-count // run) if row_bytes else 0,)
        dataset = self._hole(f"checksums/{path}", shape, np.dtype("<u4"))
        relabel(dataset, {}, {"rows_per_checksum": run})
        return dataset.get_offset() or 0

    def _hole(
        self, path: str | None, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> h5d.DatasetID:
        name = None if path is None else path.encode()
        space = h5s.create_simple(shape)
        return h5d.create(
            self._file.id, name, hdf5_type(dtype), space, self._creation, self._linking
        )


def _folders(manifest: Manifest, tallies: Mapping[str, Tally]) -> Iterator[_Folder]:
    """The folders of streams and of metrics, point by point."""
    for _, paths in groupby(manifest.entries, lambda path: path.split("/")[:-2]):
        folders: dict[str, _Folder] = {}
        for path in paths:
            parent, _, name = path.rpartition("/")
            folder = folders.setdefault(parent, _Folder(parent, {}, {}))
            folder.entries[name], folder.counts[name] = manifest.entries[path], tallies[path].count
        yield from folders.values()
