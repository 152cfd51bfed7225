"""Writing arrays in the format that a file's suffix names."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from os import PathLike
from pathlib import Path

import numpy as np

from afdmkit._errors import InputError, unknown
from afdmkit.formats._atomic import replacing
from afdmkit.formats._catalogue import GAPS_NAME, hertz
from afdmkit.formats._recording import Gap
from afdmkit.formats._rows import Rows, blocks
from afdmkit.formats._sigmf import ARCHIVE, DATA, META
from afdmkit.formats._write_csv import write_array
from afdmkit.formats._write_mat import mat_variables, write_mat
from afdmkit.formats._write_sigmf import SigmfWriter

_SUFFIXES = (".mat", META, DATA, ARCHIVE, ".cf32", ".csv")


def output_paths(path: str | PathLike[str]) -> tuple[Path, ...]:
    """The files that `write_arrays` writes for `path`: two for a SigMF pair, else one."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"cannot write {path}: {unknown('suffix', path.suffix, _SUFFIXES)}")
    return (path.with_suffix(META), path.with_suffix(DATA)) if suffix in (META, DATA) else (path,)


def write_arrays(
    path: str | PathLike[str],
    arrays: Mapping[str, Rows],
    *,
    sample_rate: float | None = None,
    carrier: float | None = None,
    columns: Sequence[str] | None = None,
    gaps: Iterable[tuple[int, int | None]] = (),
    has_channels: bool = False,
) -> tuple[str, ...]:
    """Write .mat, SigMF, .cf32 or .csv, a block of rows at a time. Returns notes for the user.

    Args:
        arrays: by name, anything with `shape`, `dtype` and row slicing. Only .mat takes several.
        sample_rate, carrier: in Hz, for .mat and SigMF.
        columns: for CSV, the names along the last axis.
        gaps: (row, samples missing or None) for each discontinuity, for .mat and SigMF.
        has_channels: for SigMF and .cf32, axis 1 holds channels. Otherwise the rows are frames,
            which are written one after another.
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
    lost = (f"{suffix} has no place for gaps, so the parts are joined",) if breaks else ()
    if suffix == ".csv":
        write_array(path, name, array, columns)
        return lost
    channels = _channels(name, array, has_channels)
    if suffix == ".cf32":
        return lost + _write_cf32(path, name, array, channels)
    per_row = prod(array.shape[1:]) // channels
    inside = [Gap(row * per_row, missing) for row, missing in breaks if 0 < row < array.shape[0]]
    writer = SigmfWriter(array, channels, sample_rate, carrier, inside)
    with replacing(paths) as streams:
        if suffix == ARCHIVE:
            writer.write_archive(streams[0], path.stem)
        else:
            writer.write_pair(*streams)
    return ()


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
    for name, rate in rates.items():
        if rate is not None and hertz(rate) is None:
            raise InputError(f"{name} must be a positive number of Hz, not {rate!r}.")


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


def _write_cf32(path: Path, name: str, array: Rows, channels: int) -> tuple[str, ...]:
    if channels > 1:
        raise InputError(f"{name!r} has {channels} channels and .cf32 holds one. Use SigMF.")
    peak = 0.0
    with replacing([path]) as (stream,):
        for block in blocks(array):
            with np.errstate(over="ignore", invalid="ignore"):
                samples = np.ascontiguousarray(block, "<c8")
            if not np.isfinite(samples).all():
                raise InputError(
                    f"{name!r} has values that are not finite in 32 bits, which a radio cannot "
                    "send. Export it as .mat, SigMF or .csv."
                )
            peak = max(peak, float(np.abs(samples.view("<f4")).max()))
            stream.write(samples.tobytes())
    return (f"I or Q reaches {peak:.3g}; most radios clip above 1",) if peak > 1 else ()
