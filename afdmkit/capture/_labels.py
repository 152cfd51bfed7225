"""A stream's simple facts as HDF5 attributes, for those who read a capture with h5py alone."""

from functools import cache
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5s, h5t

from afdmkit.capture._manifest import Entry

Labels = dict[str, Any]

_TEXT = h5py.string_dtype()


def labels_of(entry: Entry) -> Labels:
    """The kind, the columns, and the facts that are one number or one text."""
    labels: Labels = {}
    for name, value in ({"kind": entry.kind} | entry.facts).items():
        if name == "columns" and isinstance(value, list) and value:
            labels[name] = [str(column) for column in value]
        elif isinstance(value, str | float) or (isinstance(value, int) and abs(value) < 2**63):
            labels[name] = value
    return labels


def relabel(dataset: h5d.DatasetID, old: Labels, new: Labels) -> None:
    """Give a dataset that has the `old` labels the `new` ones, touching only those that differ."""
    # True equals 1 and 1.0, and each is stored in a type of its own.
    kept = {name for name in old if name in new and repr(old[name]) == repr(new[name])}
    for name in old:
        if name not in kept:
            h5a.delete(dataset, storable(name).encode())
    for name, value in new.items():
        if name not in kept:
            if isinstance(value, str | list):
                texts = storable(value) if isinstance(value, str) else list(map(storable, value))
                array = np.array(texts, _TEXT)
            else:
                array = np.array(value)
            space = h5s.create_simple(array.shape)
            h5a.create(dataset, storable(name).encode(), hdf5_type(array.dtype), space).write(array)


def storable(text: str) -> str:
    """HDF5's text is UTF-8 that ends at the first NUL. The manifest keeps the exact one."""
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")


@cache
def hdf5_type(dtype: np.dtype[Any]) -> h5t.TypeID:
    return h5t.py_create(dtype, logical=True)
