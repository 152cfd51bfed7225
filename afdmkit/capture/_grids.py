"""A sweep's metrics as arrays over its axes, labelled as netCDF and xarray expect."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from afdmkit._arrays import Array
from afdmkit.capture._journal import Journal
from afdmkit.capture._labels import storable
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._rows import pieces
from afdmkit.engine._facts import COLUMNS


def gathered_grids(journal: Journal) -> dict[str, Array]:
    """Each metric of a sweep by name: (points, scenes) or (points, scenes, columns).

    Scenes that a point did not run are NaN.
    """
    manifest, grids = journal.manifest, {}
    points = range(len(manifest.points))
    for name in manifest.names("metrics"):
        key = f"metrics/{name}"
        scenes = max(journal.tallies[manifest.path(point, key)].count for point in points)
        columns = manifest.entries[manifest.path(0, key)].shape
        grids[name] = np.full((len(points), scenes, *columns), np.nan)
    for path, before, news in journal.news():
        _, point, folder, name = path.split("/")
        if folder == "metrics":
            entry = manifest.entries[path]
            content = b"".join(pieces(journal.file(path), news["extents"]))
            rows = np.frombuffer(content, entry.dtype).reshape(-1, *entry.shape)
            grids[name][int(point), before : news["count"]] = rows
    return grids


def add_grids(file: h5py.File, manifest: Manifest, grids: Mapping[str, Array]) -> None:
    """Store each grid as (axes..., scene, column), with a dimension scale on every axis."""
    scales = _Scales(file.require_group("metrics"), set(grids))
    swept = [scales.of(name, values) for name, values in manifest.axes.items()]
    for name, values in manifest.axes.items():
        file[f"axes/{name}"] = _coordinates(values)
    for name, by_point in grids.items():
        entry = manifest.entries[manifest.path(0, f"metrics/{name}")]
        columns = [str(one) for one in COLUMNS.get(entry, [])]
        own = [scales.of("scene", list(range(by_point.shape[1])))]
        own += [
            scales.of("column", columns if len(columns) == size else list(range(size)))
            for size in by_point.shape[2:]
        ]
        grid = by_point.reshape(*map(len, manifest.axes.values()), *by_point.shape[1:])
        dataset = file.create_dataset(f"metrics/{name}", data=grid, fletcher32=grid.size > 0)
        dataset.attrs["columns"] = [storable(column) for column in columns]
        labels = [*manifest.axes, "scene", "column"]
        for dimension, scale, label in zip(dataset.dims, swept + own, labels, strict=False):
            dimension.label = label
            dimension.attach_scale(scale)


class _Scales:
    """Dimension scales. They lie beside the metrics, where xarray takes its coordinates from."""

    def __init__(self, group: h5py.Group, taken: set[str]) -> None:
        self._group, self._taken = group, taken
        self._made: dict[tuple[str, str], h5py.Dataset] = {}

    def of(self, name: str, values: list[Any]) -> h5py.Dataset:
        key = name, json.dumps(values)
        if key not in self._made:
            free, number = name, 1
            while free in self._taken:
                number += 1
                free = f"{name}_{number}"
            self._taken.add(free)
            self._made[key] = self._group.create_dataset(free, data=_coordinates(values))
            self._made[key].make_scale(name)
        return self._made[key]


def _coordinates(values: list[Any]) -> Array:
    """Numbers as numbers, with floats for whole ones beyond 64 bits. Anything else is text."""
    if all(isinstance(value, int | float) for value in values):
        numbers = np.array(values)
        return numbers.astype(float) if numbers.dtype == object else numbers
    texts = [storable(value) if isinstance(value, str) else json.dumps(value) for value in values]
    return np.array(texts, h5py.string_dtype())
