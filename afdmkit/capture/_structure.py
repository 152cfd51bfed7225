"""A capture's HDF5 objects, with holes where its rows, tags and checksums go.

They are made through h5py's low-level calls, as a long sweep has half a million of them.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5p, h5s, h5t
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array
from afdmkit.capture._checksums import rows_per_checksum
from afdmkit.capture._chunk_index import ChunkIndex
from afdmkit.capture._grids import add_grids, storable
from afdmkit.capture._manifest import FORMAT, FORMAT_VERSION, Entry, Manifest
from afdmkit.capture._rows import Tally
from afdmkit.capture._sharing import packed
from afdmkit.capture._skeleton import Skeleton
from afdmkit.capture._tags import tag_type

_TEXT = h5py.string_dtype()


@dataclass(slots=True)
class Holes:
    """The offsets at which a stream's parts belong. Those of empty parts mean nothing."""

    rows: int = 0
    checksums: int = 0
    tags: int = 0
    tag_checksums: int = 0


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
        self, manifest: Manifest, tallies: Mapping[str, Tally], metrics: Mapping[str, Array]
    ) -> None:
        """Add everything besides the streams' rows. `metrics` are those of a sweep's points."""
        for path, entry in manifest.entries.items():
            holes, tally = self.holes[path], tallies[path]
            _label(h5d.open(self._file.id, path.encode()), entry)
            holes.checksums = self._checksums(path, tally.count, entry.row_bytes)
            if tally.tags:
                row = tag_type(tally.widths)
                holes.tags = self._hole(f"tags/{path}", (tally.tags,), row).get_offset()
                holes.tag_checksums = self._checksums(f"tags/{path}", tally.tags, row.itemsize)
        if manifest.axes:
            add_grids(self._file, manifest, metrics)
        text = json.dumps(packed(manifest), separators=(",", ":")).encode()
        self._file["manifest"] = np.bytes_(text)
        self._file["manifest"].attrs["crc32"] = np.uint32(crc32(text))
        self._file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            complete=manifest.complete,
            seed=manifest.seed,
        )
        self._file.require_group("metrics")

    def _checksums(self, path: str, count: int, row_bytes: int) -> int:
        run = rows_per_checksum(row_bytes)
        shape = (-(-count // run) if row_bytes else 0,)
        dataset = self._hole(f"checksums/{path}", shape, np.dtype("<u4"))
        _set(dataset, "rows_per_checksum", np.array(run))
        return dataset.get_offset() or 0

    def _hole(
        self, path: str | None, shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> h5d.DatasetID:
        name = None if path is None else path.encode()
        space = h5s.create_simple(shape)
        return h5d.create(self._file.id, name, _type(dtype), space, self._creation, self._linking)


def _label(dataset: h5d.DatasetID, entry: Entry) -> None:
    """Copy the simple facts to attributes, for those who read the file with h5py alone."""
    for name, value in ({"kind": entry.kind} | entry.facts).items():
        if name == "columns" and isinstance(value, list) and value:
            _set(dataset, name, np.array([storable(str(column)) for column in value], _TEXT))
        elif isinstance(value, str):
            _set(dataset, name, np.array(storable(value), _TEXT))
        elif isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
            _set(dataset, name, np.array(value))


def _set(dataset: h5d.DatasetID, name: str, value: Array) -> None:
    space = h5s.create_simple(value.shape)
    h5a.create(dataset, storable(name).encode(), _type(value.dtype), space).write(value)


@cache
def _type(dtype: np.dtype[Any]) -> h5t.TypeID:
    return h5t.py_create(dtype, logical=True)
