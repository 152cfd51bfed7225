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
    """Return the files that `write_arrays` would write: two for a SigMF pair, and otherwise one.

    Args:
        path: The output's name. A suffix that cannot be written is refused.

    Examples:
        >>> from afdmkit.formats import output_paths
        >>> [path.name for path in output_paths("sent.sigmf-data")]
        ['sent.sigmf-meta', 'sent.sigmf-data']
    """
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
    """Write arrays as MATLAB, SigMF, raw samples or CSV, according to the file's suffix.

    The rows are written a block at a time, so an array may be larger than the memory.

    Args:
        path: The file to write. An existing one is replaced once the new one is complete.
        arrays: The arrays by name. Each can be anything with a `shape`, a `dtype` and rows that
            can be sliced, such as an h5py dataset. Only .mat takes more than one.
        sample_rate: Samples per second, for .mat and SigMF.
        carrier: The centre frequency in Hz, for .mat and SigMF.
        columns: For CSV, the names of the entries along the last axis.
        gaps: For .mat and SigMF, each gap as (first row after it, samples missing or None).
        has_channels: For SigMF and raw files, whether axis 1 holds channels. Otherwise each row
            is a frame, and the frames are written one after another.
        settings: For SigMF, the frame's settings, as `afdmkit.settings_of` returns them.

    Returns:
        Notes for the user, such as that the format could not keep the gaps.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.formats import open_recording, write_arrays
        >>> write_arrays("frames.sigmf", {"x": np.ones((3, 16), complex)}, sample_rate=1e6)
        ()
        >>> open_recording("frames.sigmf").shape
        (48,)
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
