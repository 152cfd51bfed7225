"""Arrays in HDF5 files: plain ones, and those of MATLAB v7.3, Octave and ITU-R SM.2117."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._binary import File
from afdmkit.formats._catalogue import ListedArray, entry_for, open_entry
from afdmkit.formats._hdf5_file import CAPTURE_FORMAT, Dataset, opened, text_of
from afdmkit.formats._hdf5_guard import require_self_contained, require_stored
from afdmkit.formats._limits import MAX_CELLS
from afdmkit.formats._recording import Recording
from afdmkit.formats._samples import hertz, is_complex

_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+")
_OCTAVE_NUMBERS = re.compile(r"(float )?(complex )?(u?int\d+ )?(matrix|scalar)")


def open_hdf5(file: File, dataset: str | None) -> Recording:
    with opened(file) as root:
        require_self_contained(root)
        if text_of(root.attrs.get("format")) == CAPTURE_FORMAT:
            raise InputError(f"{file} is an afdmkit capture already. Use it as it is.")
        if dataset is None and "rf_data_index" in root:
            raise InputError(
                f"{file} is one file of a Digital RF channel. Name the channel's folder, or set "
                "dataset (--dataset) to rf_data to read this file alone, with no regard to gaps."
            )
        items = _items(root)
        entries = {name: _entry(file, item) for name, item in items.items()}
        if dataset and dataset not in entries and (linked := root.get(dataset)) is not None:
            dataset = next((name for name, item in items.items() if item == linked), dataset)
        return open_entry(file, entries, dataset, lambda name: _attributes(items[name]))


def _items(root: Any) -> dict[str, Any]:
    """Each variable by name: a dataset, or a group that stands for one value."""
    import h5py

    items: dict[str, Any] = {}
    seen = {root.id}
    waiting = deque(_members("", root))
    while waiting:
        name, item = waiting.popleft()
        if item.id in seen or isinstance(item, h5py.Datatype):
            continue
        seen.add(item.id)
        if _octave_type(item) == "scalar struct":
            waiting += _members(f"{name}/", item["value"])
        elif isinstance(item, h5py.Dataset) or _is_one_value(item):
            items[name] = item
            waiting += _elements(name, item)
        else:
            waiting += _members(f"{name}/", item)
    return items


def _members(prefix: str, group: Any) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        # MATLAB keeps the contents of cells and objects in groups such as #refs#.
        hidden = re.fullmatch("#.*#", name)
        if not hidden and not isinstance(group.get(name, getlink=True), h5py.SoftLink):
            yield prefix + name, group[name]


def _elements(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    """What a cell array holds, or one field of a struct array, under MATLAB's names for it."""
    import h5py

    if _octave_type(item) == "cell" and isinstance(item["value"], h5py.Group):
        for key, element in islice(_members("", item["value"]), MAX_CELLS):
            if re.fullmatch("_[0-9]{1,9}", key):
                yield f"{name}{{{int(key[1:]) + 1}}}", element
    if not isinstance(item, h5py.Dataset) or h5py.check_ref_dtype(item.dtype) is not h5py.Reference:
        return
    is_cell = _matlab_class(item) == "cell"
    if (is_cell or _matlab_class(item.parent) == "struct") and 0 < (item.size or 0) <= MAX_CELLS:
        owner, _, field = name.rpartition("/")
        # The axes are stored in reverse, so this order is MATLAB's own.
        for number, reference in enumerate(np.ravel(item[()]), start=1):
            if reference:
                label = f"{name}{{{number}}}" if is_cell else f"{owner}({number})/{field}"
                yield label, item.file[reference]


def _is_one_value(group: Any) -> bool:
    return bool(_octave_type(group)) or _matlab_class(group) not in ("", "struct")


def _matlab_class(item: Any) -> str:
    return text_of(item.attrs.get("MATLAB_class"))


def _octave_type(item: Any) -> str:
    if "OCTAVE_NEW_FORMAT" not in item.attrs:
        return ""
    label = item["type"]
    return text_of(label[()]) if label.shape == () and label.dtype.itemsize < 256 else "value"


def _entry(file: File, item: Any) -> ListedArray | str:
    matlab, octave = _matlab_class(item), _octave_type(item)
    if matlab == "char" or octave.endswith("string"):
        return "text"
    if "MATLAB_sparse" in item.attrs:
        return "a sparse matrix"
    if matlab and not _MATLAB_NUMBERS.fullmatch(matlab):
        return f"a MATLAB {matlab}"
    if octave and not _OCTAVE_NUMBERS.fullmatch(octave):
        return f"an Octave {octave}"
    dataset = item["value"] if octave else item
    if not hasattr(dataset, "shape"):
        return "a group"
    # Both programs store an empty array's shape where its values would be.
    if dataset.shape is None or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(item.attrs):
        return "empty"
    if "ITU-R data set class" in dataset.attrs and dataset.ndim == 1 and dataset.size:
        return ListedArray(dataset.shape, partial(_open_itu, file, dataset))
    if dataset.dtype.kind == "O":
        return "text or references"
    transposed = bool(matlab or octave)
    shape = (dataset.shape[::-1] if transposed else dataset.shape) or (1,)

    def open_dataset() -> Recording:
        require_stored(dataset)
        return Recording(Dataset(file, dataset.name, shape, dataset.dtype, transposed))

    return entry_for(shape, dataset.dtype, open_dataset)


def _attributes(item: Any) -> dict[str, object]:
    """The numeric attributes of `item` and of the groups around it."""
    found: dict[str, object] = {}
    while True:
        for name in item.attrs:
            attribute = item.attrs.get_id(name)
            if attribute.shape in ((), (1,), (1, 1)) and attribute.dtype.kind in "iuf":
                found[f"{item.name}/{name}".lstrip("/")] = item.attrs[name]
        if item.name == "/":
            return found
        item = item.parent


@dataclass(frozen=True)
class _Channels:
    """A list of records with one complex field per channel, seen as (samples, channels)."""

    records: Dataset
    names: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.records.shape, len(self.names))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.records.dtype[self.names[0]]

    def take(self, axis: int, start: int, stop: int) -> Array:
        if axis:
            return self.take(0, 0, self.shape[0])[:, start:stop]
        rows = self.records.take(0, start, stop)
        return np.stack([rows[name] for name in self.names], axis=1)


def _open_itu(file: File, dataset: Any) -> Recording:
    what = f"{file}: {dataset.name!r}"
    fields = dataset.dtype.names or ()
    names = tuple(name for name in fields if name.startswith("Channel_"))
    types = {dataset.dtype[name] for name in names}
    if len(types) != 1 or not is_complex(types.pop()):
        raise InputError(
            f"{what} needs Channel_ fields of one type, each with Real and Imag, as ITU-R SM.2117 "
            f"has them. Its type is {dataset.dtype}. Save it again."
        )
    scale = hertz(dataset.attrs.get("Data set scaling factor", 1))
    if scale is None:
        raise InputError(f"{what} has a scaling factor that is not a positive number. Correct it.")
    require_stored(dataset)
    notes = [f"samples are multiplied by the file's scaling factor, {scale}"] if scale != 1 else []
    if len(names) > 1:
        notes.append(f"the columns are {', '.join(names)}")
    if "BitField" in fields:
        notes.append("the flags in BitField, such as lost or invalid samples, are not read")
    return Recording(
        _Channels(Dataset(file, dataset.name, dataset.shape, dataset.dtype), names),
        sample_rate=hertz(dataset.attrs.get("Sampling frequency (Hz)")),
        carrier=hertz(dataset.attrs.get("RF carrier frequency (Hz)")),
        has_channels=len(names) > 1,
        notes=tuple(notes),
        _scale=scale,
    )
