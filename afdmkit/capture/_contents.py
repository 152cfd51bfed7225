"""What an open capture holds. `Capture` is its public face."""

import io
import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import h5py
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError, unknown
from afdmkit.capture._checked import damage_errors, require_open, require_plausible_size
from afdmkit.capture._manifest import FORMAT, Manifest
from afdmkit.capture._migration import check_version, current_manifest
from afdmkit.capture._replacing import note_open
from afdmkit.capture._statistics import scene_filter
from afdmkit.capture._stored import StoredStream, StreamContents
from afdmkit.capture._workspace import partial_folder
from afdmkit.engine._facts import COLUMNS
from afdmkit.engine._stream import METRIC, Tag
from afdmkit.formats._hdf5_guard import require_self_contained

# HDF5 holds kilobytes for each open dataset, and a sweep can have a quarter of a million.
_KEPT_OPEN = 256
# A flag travels on with its item. Of the streams that show it, the one ranked first is named.
_RANKS = {"bound": 0, "targets": 1, METRIC: 3}
_RANK_OF_OTHERS = 2


class Contents:
    """A capture's `manifest` and streams. `origin` is what messages call it.

    A run gives the `manifest` that it has just written, and its file is then taken on trust.
    """

    def __init__(self, source: str | Path | BinaryIO, manifest: Manifest | None = None) -> None:
        if isinstance(source, str | Path):
            self.origin, self.file = str(source), _open_hdf5(Path(source))
            note_open(Path(source), self.file)
        else:
            self.origin, self.file = "this result", h5py.File(source, "r")
        self._opened: dict[str, StoredStream] = {}
        self._grids: dict[str, Array] = {}
        self._point_metrics: dict[str, Array] = {}
        try:
            self.manifest = manifest or _read_manifest(self.file, self.origin)
        except InputError:
            self.file.close()
            raise
        self.streams = self.manifest.names("streams")
        self.metrics = [
            f"{name}.{column}" if column else name
            for name in self.manifest.names("metrics")
            for column in self.columns(name) or [""]
        ]

    def stored(self, path: str) -> StoredStream:
        """The stream at one of the manifest's paths."""
        if path not in self._opened:
            if len(self._opened) >= _KEPT_OPEN:
                del self._opened[next(iter(self._opened))]
            self._opened[path] = StoredStream(self._open(path))
        return self._opened[path]

    def length(self, path: str) -> int:
        """How many rows a stream holds. A sweep's manifest tells without opening the stream."""
        if self.manifest.lengths is None:
            return len(self._open(path))
        return self.manifest.lengths.get(path, self.manifest.entries[path].rows or 0)

    def flagged(self, path: str) -> dict[int, str]:
        """The position of each flagged item of a stream, and its reason."""
        return {tag.position: str(tag.value) for tag in self._flag_tags(path)}

    def grid(self, metric: str) -> Array:
        """A sweep's metric over all its points: (axes..., scenes) or (axes..., scenes, columns)."""
        require_open(self.file, self.origin)
        with damage_errors(self.origin, f"metrics/{metric}"):
            dataset = self.file[f"metrics/{metric}"]
            require_plausible_size(dataset, "values")
            grid: Array = dataset[()]
        return grid

    def columns(self, name: str) -> list[str]:
        entry = self.manifest.entries[self.manifest.path(0, f"metrics/{name}")]
        return list(COLUMNS.get(entry, [])) if entry.shape else []

    def values(self, name: str, point: int, where: str | None = None) -> Real:
        """A metric such as "mse.total" in a point's scenes, or in those that meet a rule."""
        if name not in self.metrics:
            raise InputError(f"{self.origin}: {unknown('metric', name, self.metrics)}")
        metric, _, column = name.partition(".")
        rows = self._metric_rows(metric, point).astype(float)
        values = rows[:, self.columns(metric).index(column)] if column else rows
        if where:
            return values[scene_filter(where, lambda other: self.values(other, point), len(values))]
        return values

    def point(self, at: dict[str, Any]) -> int:
        return self.manifest.point_at(at, self.origin)

    def flags(self) -> list[str]:
        """One line for each reason that items were flagged, over all points."""
        alike: defaultdict[tuple[int, str], list[str]] = defaultdict(list)
        counts: defaultdict[str, Counter[tuple[int, str]]] = defaultdict(Counter)
        require_open(self.file, self.origin)
        for path, entry in self.manifest.entries.items():
            stream = _RANKS.get(entry.kind, _RANK_OF_OTHERS), path.rpartition("/")[2]
            alike[stream].append(path)
            for tag in self._flag_tags(path):
                counts[str(tag.value)][stream] += 1
        named = {reason: min(by_stream) for reason, by_stream in counts.items()}
        totals = {stream: sum(map(self.length, alike[stream])) for stream in set(named.values())}
        return [
            f"{counts[reason][rank, name]} of {totals[rank, name]} in {name} are flagged: {reason}"
            for reason, (rank, name) in named.items()
        ]

    def _metric_rows(self, metric: str, point: int) -> Array:
        path = self.manifest.path(point, f"metrics/{metric}")
        if not self.manifest.axes:
            return self.stored(path)[:]
        if self.manifest.lengths is None:
            # Version 1 does not say where a point's scenes end in the grid.
            if path not in self._point_metrics:
                self._point_metrics[path] = self.stored(path)[:]
            return self._point_metrics[path]
        if metric not in self._grids:
            grid, points = self.grid(metric), len(self.manifest.points)
            with damage_errors(self.origin, f"metrics/{metric}"):
                scenes = grid.shape[len(self.manifest.axes) :][:1]
                shape = points, *scenes, *self.manifest.entries[path].shape
                self._grids[metric] = grid.reshape(shape)
        return self._grids[metric][point, : self.length(path)]

    def _flag_tags(self, path: str) -> Iterator[Tag]:
        return self._open(path).flags() if path.encode() in self._tagged else iter(())

    @cached_property
    def _tagged(self) -> set[bytes]:
        """The paths of the streams that have tags."""
        tagged: set[bytes] = set()
        require_open(self.file, self.origin)
        with damage_errors(self.origin, "its tags"):
            if (tables := self.file.get("tags")) is not None:
                tables.id.links.visit(tagged.add)
        return tagged

    def _open(self, path: str) -> StreamContents:
        return StreamContents(self.file, path, self.manifest.entries[path], self.origin)


def _open_hdf5(path: Path) -> h5py.File:
    if not os.access(path, os.F_OK) and os.access(partial_folder(path), os.F_OK):
        raise InputError(
            f"{path} is not finished: its run is still going, or was interrupted. "
            f"`afdmkit recover {path}` makes a capture of what it left."
        )
    try:
        with path.open("rb") as file:
            file.seek(0, io.SEEK_END)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if not h5py.is_hdf5(path):
        raise _not_a_capture(path)
    with damage_errors(str(path), "its HDF5 structure"):
        # With no cache, HDF5 reads a chunk straight into the array that asked for it.
        return h5py.File(path, "r", rdcc_nbytes=0)


def _read_manifest(file: h5py.File, origin: str) -> Manifest:
    with damage_errors(origin, "its manifest"):
        if str(file.attrs.get("format")) != FORMAT:
            raise _not_a_capture(origin)
        version = int(file.attrs["format_version"])
        check_version(version, origin)
        require_self_contained(file)
        if file["manifest"].nbytes > file.id.get_filesize():
            raise ValueError("it declares more text than the file holds")
        text = bytes(file["manifest"][()])
        if crc32(text) != file["manifest"].attrs["crc32"]:
            raise ValueError("it fails its checksum")
        # Equal numbers, such as the zeros in each point's pilot, are read as one object.
        return current_manifest(json.loads(text, parse_float=lru_cache(float)), version)


def _not_a_capture(origin: object) -> InputError:
    return InputError(
        f"{origin} is not an afdmkit capture. `afdmkit import` converts other recordings, and "
        "`afdmkit run receiver --set source=FILE` reads them directly."
    )
