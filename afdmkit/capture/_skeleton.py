"""The HDF5 structure of a capture, built in memory with holes where the rows go.

HDF5 cannot survive a full disk or a kill, so it never touches one: we write its bytes ourselves.
"""

import io
import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import h5py
import numpy as np
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array
from afdmkit.capture._manifest import FORMAT, FORMAT_VERSION, Entry, Manifest
from afdmkit.capture._rows import Rows, write_at
from afdmkit.engine._stream import Tag


class Skeleton(io.RawIOBase):
    """A file that remembers only what was written to it. `offsets` says where rows belong."""

    def __init__(self) -> None:
        self.offsets: dict[str, int | None] = {}
        self.size = 0
        self._writes: list[tuple[int, bytes]] = []
        self._position = 0

    def save(self, file: BinaryIO) -> None:
        for offset, content in self._writes:
            write_at(file, offset, content)
        if file.seek(0, io.SEEK_END) < self.size:
            write_at(file, self.size - 1, b"\0")

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, content: Any) -> int:
        self._writes.append((self._position, written := bytes(content)))
        self._position += len(written)
        self.size = max(self.size, self._position)
        return len(written)

    def readinto(self, buffer: Any) -> int:
        start, end = self._position, self._position + len(buffer)
        found = bytearray(end - start)
        for offset, content in self._writes:
            first, last = max(start, offset), min(end, offset + len(content))
            if first < last:
                found[first - start : last - start] = content[first - offset : last - offset]
        memoryview(buffer).cast("B")[:] = found
        self._position = end
        return len(found)


def reserve(entries: Mapping[str, Entry]) -> Skeleton:
    """Where these streams will lie in the finished file, if they reach their planned length."""
    skeleton = Skeleton()
    with _create(skeleton) as file:
        for path, entry in entries.items():
            skeleton.offsets[path] = _hole(file, path, entry, entry.rows or 0).id.get_offset()
    return skeleton


def build(manifest: Manifest, streams: Mapping[str, Rows]) -> Skeleton:
    """The whole structure. Streams with a reserved place come first, which keeps that place."""
    skeleton = Skeleton()
    with _create(skeleton) as file:
        for path, rows in sorted(streams.items(), key=lambda item: item[1].offset is None):
            skeleton.offsets[path] = _hole(file, path, rows.entry, rows.count).id.get_offset()
        for path, rows in streams.items():
            _label(file[path], rows.entry)
            file[f"checksums/{path}"] = np.array(rows.checksums, np.uint32)
            file[f"checksums/{path}"].attrs["rows_per_checksum"] = rows.entry.rows_per_checksum
            if rows.tags:
                _small(file, f"tags/{path}", _tag_table(rows.tags))
        if manifest.axes:
            _sweep_grids(file, manifest, streams)
        text = manifest.model_dump_json().encode()
        file["manifest"] = np.bytes_(text)
        file["manifest"].attrs["crc32"] = np.uint32(crc32(text))
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            complete=manifest.complete,
            seed=manifest.seed,
        )
        file.require_group("metrics")
    return skeleton


def _create(skeleton: Skeleton) -> h5py.File:
    # From version 1.8 on, HDF5 checksums its own headers.
    return h5py.File(skeleton, "w", libver=("v108", "v108"))


def _hole(file: h5py.File, path: str, entry: Entry, rows: int) -> h5py.Dataset:
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    shape = (rows, *entry.shape)
    return file.create_dataset(path, shape, entry.dtype, dcpl=creation, fill_time="never")


def _small(file: h5py.File, path: str, values: Array) -> h5py.Dataset:
    return file.create_dataset(path, data=values, fletcher32=values.size > 0)


def _label(dataset: h5py.Dataset, entry: Entry) -> None:
    """Copy the simple facts to attributes, for those who read the file with h5py alone."""
    dataset.attrs["kind"] = entry.kind
    for name, value in entry.facts.items():
        if isinstance(value, float | str) or (isinstance(value, int) and abs(value) < 2**63):
            dataset.attrs[name] = value
    if entry.facts.get("columns"):
        dataset.attrs["columns"] = [str(column) for column in entry.facts["columns"]]


def _tag_table(tags: list[Tag]) -> Array:
    keys = np.array([tag.key.encode() for tag in tags])
    values = np.array([json.dumps(tag.value).encode() for tag in tags])
    table = np.empty(
        len(tags), [("position", np.int64), ("key", keys.dtype), ("value", values.dtype)]
    )
    table["position"], table["key"], table["value"] = [tag.position for tag in tags], keys, values
    return table


def _sweep_grids(file: h5py.File, manifest: Manifest, streams: Mapping[str, Rows]) -> None:
    """Each metric as one array (axes..., scene, column), with the axes as dimension scales."""
    scales = []
    for name, values in manifest.axes.items():
        numeric = all(isinstance(value, int | float) for value in values)
        labels = [value if isinstance(value, str) else json.dumps(value) for value in values]
        file[f"axes/{name}"] = values if numeric else np.array(labels, h5py.string_dtype())
        scales.append(file[f"axes/{name}"])
        scales[-1].make_scale(name)
    for name in manifest.names("metrics"):
        paths = [manifest.path(point, f"metrics/{name}") for point in range(len(manifest.points))]
        parts = [streams[path].array() for path in paths]
        grid = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
        for point, part in enumerate(parts):
            grid[point, : len(part)] = part
        grid = grid.reshape(*map(len, manifest.axes.values()), *grid.shape[1:])
        dataset = _small(file, f"metrics/{name}", grid)
        dataset.attrs["columns"] = streams[paths[0]].entry.facts.get("columns", [])
        for dimension, label in zip(
            dataset.dims, [*manifest.axes, "scene", "column"], strict=False
        ):
            dimension.label = label
        for dimension, scale in zip(dataset.dims, scales, strict=False):
            dimension.attach_scale(scale)
