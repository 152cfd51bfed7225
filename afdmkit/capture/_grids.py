"""A sweep's metrics as arrays over its axes, labelled as netCDF and xarray expect."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from afdmkit._arrays import Array
from afdmkit.capture._labels import storable
from afdmkit.capture._manifest import Manifest
from afdmkit.engine._facts import COLUMNS


def add_grids(file: h5py.File, manifest: Manifest, metrics: Mapping[str, Array]) -> None:
    """Each metric as one array (axes..., scene, column), with a dimension scale on every axis."""
    names = manifest.names("metrics")
    scales = _Scales(file.require_group("metrics"), set(names))
    swept = [scales.of(name, values) for name, values in manifest.axes.items()]
    for name, values in manifest.axes.items():
        file[f"axes/{name}"] = _coordinates(values)
    for name in names:
        paths = [manifest.path(point, f"metrics/{name}") for point in range(len(manifest.points))]
        parts = [metrics[path] for path in paths]
        grid = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
        for point, part in enumerate(parts):
            grid[point, : len(part)] = part
        columns = [str(one) for one in COLUMNS.get(manifest.entries[paths[0]], [])]
        own = [scales.of("scene", list(range(grid.shape[1])))]
        own += [
            scales.of("column", columns if len(columns) == size else list(range(size)))
            for size in grid.shape[2:]
        ]
        grid = grid.reshape(*map(len, manifest.axes.values()), *grid.shape[1:])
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
