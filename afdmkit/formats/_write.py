"""Writing arrays in the format that a file's suffix names."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from afdmkit._errors import InputError, unknown
from afdmkit.formats._atomic import replacing
from afdmkit.formats._catalogue import GAPS_NAME
from afdmkit.formats._raw import raw_type_named
from afdmkit.formats._recording import Gap
from afdmkit.formats._rows import Rows, blocks
from afdmkit.formats._write_csv import write_array
from afdmkit.formats._write_mat import mat_variables, write_mat
from afdmkit.formats._write_samples import SAMPLE_SUFFIXES, SampleWriter, require_rates

_SUFFIXES = (".mat", *SAMPLE_SUFFIXES, ".csv")


def output_paths(path: str | PathLike[str]) -> tuple[Path, ...]:
    """The files that `write_arrays` writes for `path`: two for a SigMF pair, else one."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES and not raw_type_named(suffix):
        raise InputError(f"cannot write {path}: {unknown('suffix', path.suffix, _SUFFIXES)}")
    return (path,) if suffix in (".mat", ".csv") else SampleWriter.paths(path)


def write_arrays(
    path: str | PathLike[str],
    arrays: Mapping[str, Rows],
    *,
    sample_rate: float | None = None,
    carrier: float | None = None,
    columns: Sequence[str] | None = None,
    gaps: Iterable[tuple[int, int | None]] = (),
    has_channels: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> tuple[str, ...]:
    """Write .mat, SigMF, raw samples or .csv, a block of rows at a time.

    Returns notes for the user.

    Args:
        arrays: by name, anything with `shape`, `dtype` and row slicing. Only .mat takes several.
        sample_rate, carrier: in Hz, for .mat and SigMF.
        columns: for CSV, the names along the last axis.
        gaps: (row, samples missing or None) for each discontinuity, for .mat and SigMF.
        has_channels: for SigMF and raw, axis 1 holds channels. Otherwise the rows are frames,
            which are written one after another.
        settings: for SigMF, the frame's settings, as `afdmkit.settings_of` gives them.
    """
    paths = output_paths(path)
    path, suffix = paths[0], paths[0].suffix.lower()
    rates = {"sample_rate": sample_rate, "carrier": carrier}
    _require_writable(path, arrays, rates)
    breaks = [
        Gap(int(index), None if missing is None else int(missing))
        for index, missing in sorted(dict(gaps).items())
    ]
    if suffix == ".mat":
        return _write_mat(path, arrays, rates, breaks)
    ((name, array),) = arrays.items()
    if suffix == ".csv":
        write_array(path, name, array, columns)
        return (".csv has no place for gaps, so the parts are joined",) if breaks else ()
    channels = _channels(name, array, has_channels)
    per_row = prod(array.shape[1:]) // channels
    inside = [(row * per_row, missing) for row, missing in breaks if 0 < row < array.shape[0]]
    with SampleWriter(
        path,
        sample_rate=sample_rate,
        carrier=carrier,
        settings=settings,
        gaps=inside,
        channels=channels,
        dtype=_float_type(array.dtype),
    ) as writer:
        for block in blocks(array):
            writer.write(block)
    return writer.notes


def _float_type(dtype: np.dtype[Any]) -> str:
    """The SigMF type that holds every digit."""
    if dtype.kind == "c":
        return "<c8" if dtype.itemsize == 8 else "<c16"
    return "<f4" if dtype.kind == "f" and dtype.itemsize <= 4 else "<f8"


def _require_writable(
    path: Path, arrays: Mapping[str, Rows], rates: Mapping[str, float | None]
) -> None:
    if not arrays:
        raise InputError(f"there is no array to write to {path}. Choose a stream.")
    if len(arrays) > 1 and path.suffix.lower() != ".mat":
        raise InputError(
            f"{path} can hold one array. Write a .mat file, or choose one with --stream: "
            f"{', '.join(arrays)}."
        )
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name!r} is of the type {array.dtype}. Export a numeric array.")
    require_rates(rates)


def _channels(name: str, array: Rows, has_channels: bool) -> int:
    if not array.shape or not prod(array.shape) or (has_channels and len(array.shape) > 2):
        raise InputError(
            f"{name!r} has shape {array.shape}, which is not samples, frames or "
            "(samples, channels). Export it as .mat or .csv."
        )
    return prod(array.shape[1:]) if has_channels else 1


def _write_mat(
    path: Path, arrays: Mapping[str, Rows], rates: Mapping[str, float | None], gaps: list[Gap]
) -> tuple[str, ...]:
    extras = {name: np.array(rate, float) for name, rate in rates.items() if rate is not None}
    if gaps:
        extras[GAPS_NAME] = np.array(gaps, float)
    variables = mat_variables([*arrays.items(), *extras.items()])
    with replacing([path]) as (stream,):
        write_mat(stream, variables)
    renamed = zip(arrays, variables, strict=False)
    return tuple(f"{old!r} is saved as {new}" for old, new in renamed if old != new)
