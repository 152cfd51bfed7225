"""Digital RF channels: a folder of HDF5 files, each with a stretch of samples and its index."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afdmkit._arrays import Array, Mask
from afdmkit._errors import InputError
from afdmkit.formats._binary import BLOCK_BYTES, File
from afdmkit.formats._catalogue import choose
from afdmkit.formats._concatenated import Concatenated
from afdmkit.formats._hdf5_file import Dataset, opened
from afdmkit.formats._hdf5_guard import require_self_contained, require_stored
from afdmkit.formats._limits import damaged
from afdmkit.formats._recording import Gap, Recording, gaps_within
from afdmkit.formats._samples import hertz, is_numeric, part_names

PROPERTIES = "drf_properties.h5"
_MAX_RUNS = 10**6
_MAX_CHANNELS = 2**16


class _Run(NamedTuple):
    """Samples with no gap among them. `start` counts from 1970, and `row` from the first file."""

    start: int
    row: int
    length: int

    @property
    def end(self) -> int:
        return self.start + self.length


def open_digital_rf(folder: Path, dataset: str | None) -> Recording:
    channel = _channel(folder, dataset)
    sample_rate, continuous = _properties(File.at(channel / PROPERTIES))
    parts: list[Dataset] = []
    runs: list[_Run] = []
    for file in _files(channel, "rf"):
        part, index = _part(file)
        if parts and (part.dtype, part.shape[1]) != (parts[0].dtype, parts[0].shape[1]):
            raise damaged(file, "its type or its subchannels differ from the first file's")
        parts.append(part)
        _add_runs(runs, file, index, part.shape[0])
    if not parts:
        raise InputError(f"{channel} is empty: it has no rf@*.h5 files. Copy its subfolders too.")
    samples = Concatenated(parts)
    tunings = sorted(_tunings(channel / "metadata"))
    carriers = {frequency for _, frequencies in tunings for frequency in frequencies}
    varies = "carrier is unknown, as it varies in time or by subchannel"
    notes = (varies,) if len(carriers) > 1 else ()
    return Recording(
        samples,
        sample_rate=sample_rate,
        carrier=hertz(carriers.pop()) if len(carriers) == 1 else None,
        gaps=gaps_within(_gaps(runs, tunings), samples.shape[0]),
        padding=_padding(channel, samples) if continuous else (),
        has_channels=samples.shape[1] > 1,
        notes=notes,
    )


def _gaps(runs: list[_Run], tunings: list[tuple[int, tuple[float, ...]]]) -> Iterator[Gap]:
    """Between two runs, and where the radio is retuned inside one, which loses no samples."""
    for before, after in pairwise(runs):
        yield Gap(after.row, after.start - before.end)
    for (_, old), (start, new) in pairwise(tunings):
        if old != new:
            for run in runs:
                if run.start < start < run.end:
                    yield Gap(run.row + start - run.start, 0)


def _channel(folder: Path, dataset: str | None) -> Path:
    found = list(folder.glob(PROPERTIES)) or list(folder.glob(f"*/{PROPERTIES}"))
    channels = {path.parent.absolute().name: path.parent for path in found}
    if not channels:
        raise InputError(
            f"{folder} is a folder, and not a Digital RF channel: it has no {PROPERTIES}. "
            "Name a file in it."
        )
    return channels[choose(folder, "Digital RF channels", channels, dataset)]


def _files(folder: Path, prefix: str) -> Iterator[File]:
    """The files in order of time, but for unfinished ones (tmp.) and macOS's twins (._)."""
    pattern = re.compile(r"(?!tmp\.|\._)" + prefix + r"@(\d+(?:\.\d+)?)\.h5")
    named = [(pattern.fullmatch(path.name), path) for path in folder.glob("*/*.h5")]
    for _, path in sorted((float(match[1]), path) for match, path in named if match):
        if not path.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{path} links out of its channel's folder. Copy the file in.")
        yield File.at(path)


def _properties(file: File) -> tuple[float | None, bool]:
    with opened(file) as root:
        attributes = root.attrs
        numerator = hertz(attributes.get("sample_rate_numerator"))
        denominator = hertz(attributes.get("sample_rate_denominator"))
        rate = numerator / denominator if numerator and denominator else None
        return rate, bool(attributes.get("is_continuous", 0))


def _part(file: File) -> tuple[Dataset, list[list[int]]]:
    """A file's samples, and the (global index, row) at which each of its blocks starts."""
    with opened(file) as root:
        require_self_contained(root)
        data, index = root["rf_data"], root["rf_data_index"]
        shape = tuple(getattr(data, "shape", None) or [])
        if len(shape) != 2 or not 0 < shape[1] <= _MAX_CHANNELS or not is_numeric(data.dtype):
            raise damaged(file, "rf_data is not an array of (samples, subchannels)")
        blocks = tuple(getattr(index, "shape", None) or [])
        if blocks[1:] != (2,) or not 0 < blocks[0] <= _MAX_RUNS or index.dtype.kind not in "iu":
            raise damaged(file, "rf_data_index is not a list of (global index, row)")
        require_stored(data)
        require_stored(index)
        return Dataset(file, data.name, shape, data.dtype), index[()].tolist()


def _add_runs(runs: list[_Run], file: File, index: list[list[int]], rows: int) -> None:
    """Extend `runs` by one file's blocks, each given as (global index, row in that file)."""
    first_rows = [row for _, row in index]
    lengths = [end - first for first, end in pairwise([*first_rows, rows])]
    for (start, _), length in zip(index, lengths, strict=True):
        last = runs[-1] if runs else _Run(start, 0, 0)
        if first_rows[0] != 0 or length <= 0 or start < last.end:
            raise damaged(file, "its index overlaps earlier samples, or does not fit its data")
        if start == last.end:
            runs[-1:] = [last._replace(length=last.length + length)]
        else:
            runs.append(_Run(start, last.row + last.length, length))
    _require_few(file, len(runs), "gaps")


def _tunings(folder: Path) -> Iterator[tuple[int, tuple[float, ...]]]:
    """(global index, each subchannel's carrier) from the Digital Metadata beside the samples."""
    for file in _files(folder, ".*"):
        with opened(file) as root:
            require_self_contained(root)
            for start in filter(str.isdecimal, root):
                tuning = root.get(f"{start}/center_frequencies")
                if 0 < (getattr(tuning, "size", 0) or 0) <= _MAX_CHANNELS:
                    require_stored(tuning)
                    yield int(start), tuple(np.ravel(tuning[()]).astype(float).tolist())


def _padding(channel: Path, samples: Concatenated) -> tuple[tuple[int, int], ...]:
    """The runs of rows that hold nothing but the fill value."""
    edges: list[int] = []
    length, channels = samples.shape
    step = max(1, BLOCK_BYTES // (channels * samples.dtype.itemsize))
    for start in range(0, length, step):
        filled = _is_fill(samples.take(0, start, min(start + step, length))).all(axis=1)
        inside = len(edges) % 2 == 1
        edges += (start + np.flatnonzero(np.diff(filled, prepend=inside))).tolist()
        _require_few(channel, len(edges) // 2, "runs of padding")
    edges.append(length)
    return tuple((start, end - start) for start, end in zip(edges[::2], edges[1::2], strict=False))


def _is_fill(values: Array) -> Mask:
    """Digital RF fills with NaN, or with an integer type's lowest value, in both I and Q."""
    if names := part_names(values.dtype):
        return _is_fill(values[names[0]]) & _is_fill(values[names[1]])
    if values.dtype.kind in "iu":
        return np.asarray(values == np.iinfo(values.dtype).min)
    return np.asarray(np.isnan(values))


def _require_few(origin: object, count: int, what: str) -> None:
    if count > _MAX_RUNS:
        raise InputError(f"{origin} is over the limit of {_MAX_RUNS:,} {what}. Read a part of it.")
