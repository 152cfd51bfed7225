"""What an open capture holds. `Capture` is its public face."""

import io
import json
import os
from pathlib import Path
from typing import Any, BinaryIO

import h5py
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError, unknown
from afdmkit.capture._checked import damage_errors
from afdmkit.capture._manifest import FORMAT, Manifest, as_data
from afdmkit.capture._migration import check_version, current_manifest
from afdmkit.capture._replacing import note_open
from afdmkit.capture._statistics import scene_filter
from afdmkit.capture._stored import StoredStream, StreamContents
from afdmkit.capture._workspace import partial_folder
from afdmkit.formats._hdf5_guard import require_self_contained

# HDF5 holds kilobytes for each open dataset, and a sweep can have a quarter of a million.
_KEPT_OPEN = 256


class Contents:
    """A capture's `manifest` and streams. `origin` is what messages call it."""

    def __init__(self, source: str | Path | BinaryIO) -> None:
        if isinstance(source, str | Path):
            self.origin, self.file = str(source), _open_hdf5(Path(source))
            note_open(Path(source), self.file)
        else:
            self.origin, self.file = "this result", h5py.File(source, "r")
        self._opened: dict[str, StoredStream] = {}
        self._point_metrics: dict[str, Array] = {}
        try:
            self.manifest = _read_manifest(self.file, self.origin)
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
            entry = self.manifest.entries[path]
            self._opened[path] = StoredStream(StreamContents(self.file, path, entry, self.origin))
        return self._opened[path]

    def columns(self, name: str) -> list[str]:
        entry = self.manifest.entries[self.manifest.path(0, f"metrics/{name}")]
        return list(entry.facts.get("columns", [])) if entry.shape else []

    def values(self, name: str, point: int, where: str | None = None) -> Real:
        """A metric such as "mse.total" in a point's scenes, or in those that meet a rule."""
        if name not in self.metrics:
            raise InputError(f"{self.origin}: {unknown('metric', name, self.metrics)}")
        metric, _, column = name.partition(".")
        path = self.manifest.path(point, f"metrics/{metric}")
        rows = self._point_metrics[path] if path in self._point_metrics else self.stored(path)[:]
        if self.manifest.axes:
            self._point_metrics[path] = rows
        rows = rows.astype(float)
        values = rows[:, self.columns(metric).index(column)] if column else rows
        if where:
            return values[scene_filter(where, lambda other: self.values(other, point), len(values))]
        return values

    def point(self, at: dict[str, Any]) -> int:
        """The number of the point with these swept values."""
        axes = self.manifest.axes
        for name in at.keys() - axes.keys():
            raise unknown("sweep axis", name, axes)
        point = 0
        for name, values in axes.items():
            chosen = as_data(at.get(name, values[0] if len(values) == 1 else None))
            if chosen not in values:
                raise InputError(
                    f"{self.origin} is a sweep. Pick a point: {name} is one of {values}."
                )
            point = point * len(values) + values.index(chosen)
        return point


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
        return current_manifest(json.loads(text), version)


def _not_a_capture(origin: object) -> InputError:
    return InputError(
        f"{origin} is not an afdmkit capture. `afdmkit import` converts other recordings, and "
        "`afdmkit run receiver --set source=FILE` reads them directly."
    )
