"""Captures: what a run returns, and what opens a recorded file."""

import io
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, Self

import h5py
import numpy as np
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError, unknown
from afdmkit.capture._manifest import FORMAT, FORMAT_VERSION, Manifest, as_data
from afdmkit.capture._statistics import Summary, scene_filter, summarise
from afdmkit.capture._stored import StoredStream, damage_errors
from afdmkit.capture._workspace import partial_folder
from afdmkit.engine._stream import METRIC
from afdmkit.formats._hdf5_guard import require_self_contained


class Capture:
    """The streams and metrics of a run. `capture["y"]` is a whole stream as an array."""

    def __init__(self, path: str | Path) -> None:
        self.path: Path | None = Path(path)
        self._origin = str(path)
        self._open(_open_hdf5(Path(path)))

    @classmethod
    def _in_memory(cls, content: BinaryIO) -> "Capture":
        capture = cls.__new__(cls)
        capture.path, capture._origin = None, "this result"
        capture._open(h5py.File(content, "r"))
        return capture

    @property
    def complete(self) -> bool:
        """False for what an interrupted run left."""
        return self._manifest.complete

    @property
    def seed(self) -> int:
        return self._manifest.seed

    @property
    def notes(self) -> list[str]:
        """The warnings of the run."""
        return list(self._manifest.notes)

    @property
    def flags(self) -> list[str]:
        """One line for each reason that frames or scenes were flagged. Tags say which."""
        counts: dict[str, Counter[tuple[bool, bool, str]]] = {}
        totals: Counter[tuple[bool, bool, str]] = Counter()
        for path, entry in self._manifest.entries.items():
            # A flag travels on with its item. Of the streams that show it, the least is named.
            stream = entry.kind == METRIC, entry.kind != "bound", path.rpartition("/")[2]
            totals[stream] += len(self._stored(path))
            for tag in self._stored(path).tags:
                if tag.key == "flag":
                    counts.setdefault(str(tag.value), Counter())[stream] += 1
        named = {reason: min(streams) for reason, streams in counts.items()}
        return [
            f"{counts[reason][stream]} of {totals[stream]} in {stream[2]} are flagged: {reason}"
            for reason, stream in named.items()
        ]

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The swept names and their values; empty for a plain run."""
        return dict(self._manifest.axes)

    @property
    def streams(self) -> list[str]:
        return self._manifest.names("streams")

    @property
    def metrics(self) -> list[str]:
        """Every metric, as "NAME", or as "NAME.COLUMN" where it has columns."""
        return [
            f"{name}.{column}" if column else name
            for name in self._manifest.names("metrics")
            for column in self._columns(name) or [""]
        ]

    def __getitem__(self, name: str) -> Array:
        return self.stream(name)[:]

    def stream(self, name: str, at: dict[str, Any] | None = None) -> StoredStream:
        """A stream with its description and tags. In a sweep, `at` picks the point."""
        if name not in self.streams:
            metric = name in self._manifest.names("metrics") or name in self.metrics
            advice = " It is a metric; read it with metric()." * metric
            raise InputError(f"{self._origin}: {unknown('stream', name, self.streams)}{advice}")
        return self._stored(self._manifest.path(self._point(at or {}), f"streams/{name}"))

    def metric(self, name: str) -> Real:
        """A metric's value in every scene: (axes..., scenes). Scenes that did not run are NaN."""
        points = [self._values(name, point) for point in range(len(self._manifest.points))]
        grid = np.full((len(points), max(map(len, points))), np.nan)
        for row, values in zip(grid, points, strict=True):
            row[: len(values)] = values
        return grid.reshape(*map(len, self.axes.values()), grid.shape[1])

    def summary(self, name: str, where: str | None = None) -> Summary:
        """A metric's statistics, over the scenes that meet a rule like "weakest_path >= 0.1"."""
        points, trials = [], []
        for point in range(len(self._manifest.points)):
            points.append(self._values(name, point, where))
            path = self._manifest.path(point, f"metrics/{name.partition('.')[0]}")
            trials.append(self._manifest.entries[path].facts.get("trials"))
        return summarise(self.axes, points, trials)

    def stopped(self, at: dict[str, Any] | None = None) -> str:
        """Why a point ended."""
        return self._manifest.points[self._point(at or {})].stopped or "interrupted"

    def verify(self) -> None:
        """Read everything, and raise an error that names the stream and rows of any damage."""
        for path in self._manifest.entries:
            stored = self._stored(path)
            rows = sum(len(items) for _, items in stored._batches())
            with damage_errors(self._origin, path):
                if stored.tags and stored.tags[-1].position >= rows:
                    raise ValueError("it has tags past its last row")
        for name in self._manifest.names("metrics") if self.axes else []:
            with damage_errors(self._origin, f"metrics/{name}"):
                grid = self._file[f"metrics/{name}"]
                if grid.nbytes > 4 * self._file.id.get_filesize():
                    raise ValueError("it declares more values than the file holds")
                grid[()]

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "" if self.complete else ", incomplete"
        return (
            f"<Capture of {self._manifest.name}{state}: streams {self.streams}, axes {self.axes}>"
        )

    def _repr_html_(self) -> str:
        # The report is a layer above this one; only a notebook asks for it.
        return str(import_module("afdmkit._report").as_html(self))

    def _open(self, file: h5py.File) -> None:
        self._file = file
        self._opened: dict[str, StoredStream] = {}
        try:
            self._manifest = _read_manifest(file, self._origin)
        except InputError:
            file.close()
            raise

    def _stored(self, path: str) -> StoredStream:
        if path not in self._opened:
            entry = self._manifest.entries[path]
            self._opened[path] = StoredStream(self._file, path, entry, self._origin)
        return self._opened[path]

    def _columns(self, name: str) -> list[str]:
        entry = self._manifest.entries[self._manifest.path(0, f"metrics/{name}")]
        return list(entry.facts.get("columns", [])) if entry.shape else []

    def _values(self, name: str, point: int, where: str | None = None) -> Real:
        if name not in self.metrics:
            raise InputError(f"{self._origin}: {unknown('metric', name, self.metrics)}")
        metric, _, column = name.partition(".")
        rows = self._stored(self._manifest.path(point, f"metrics/{metric}"))[:].astype(float)
        values = rows[:, self._columns(metric).index(column)] if column else rows
        if where:
            return values[
                scene_filter(where, lambda other: self._values(other, point), len(values))
            ]
        return values

    def _point(self, at: dict[str, Any]) -> int:
        for name in at.keys() - self.axes.keys():
            raise unknown("sweep axis", name, self.axes)
        point = 0
        for name, values in self.axes.items():
            chosen = as_data(at.get(name, values[0] if len(values) == 1 else None))
            if chosen not in values:
                raise InputError(
                    f"{self._origin} is a sweep. Pick a point: {name} is one of {values}."
                )
            point = point * len(values) + values.index(chosen)
        return point


def check_version(version: int, origin: object) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has capture format version {version}, and this afdmkit reads up to version "
            f"{FORMAT_VERSION}. Upgrade afdmkit."
        )


def _open_hdf5(path: Path) -> h5py.File:
    if not path.exists() and partial_folder(path).is_dir():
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
        return h5py.File(path, "r")


def _read_manifest(file: h5py.File, origin: str) -> Manifest:
    with damage_errors(origin, "its manifest"):
        if str(file.attrs.get("format")) != FORMAT:
            raise _not_a_capture(origin)
        check_version(int(file.attrs["format_version"]), origin)
        require_self_contained(file)
        if file["manifest"].nbytes > file.id.get_filesize():
            raise ValueError("it declares more text than the file holds")
        text = bytes(file["manifest"][()])
        if crc32(text) != file["manifest"].attrs["crc32"]:
            raise ValueError("it fails its checksum")
        return Manifest.model_validate_json(text)


def _not_a_capture(origin: object) -> InputError:
    return InputError(
        f"{origin} is not an afdmkit capture. `afdmkit import` converts other recordings, and "
        "`afdmkit run receiver --set source=FILE` reads them directly."
    )
