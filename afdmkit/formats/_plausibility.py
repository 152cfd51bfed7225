"""Whether a file's bytes look like samples of the raw type that it is said to hold.

Read as the right type, I and Q gather around zero on one scale, and few bits would encode them.
Read as another, they scatter over the type's whole range. So each type is scored by the length of
that code, as a share of the bits stored.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit.formats._binary import File

_PLACES, _BYTES_PER_PLACE = 8, 2**12
# A whole number of samples, whatever the type.
_ROW_BYTES = 16
# With fewer different rows than this, a wrong type can score well by chance.
_LEAST_ROWS = 32
# The share of the stored bits that another type must save. Of 8 bits, a doubling costs 0.125.
_MARGIN = 0.05
# What marking one value as an outlier costs, on top of its own bits.
_OUTLIER_BITS = 6
# How much wider one of I and Q may be than the other, in a type that is proposed.
_IMBALANCE = 3
# No sample is this large or this small, in any unit.
_ABSURD = 1e25


def doubts(file: File, given: str, types: Mapping[str, np.dtype[Any]]) -> list[str]:
    """A warning if the file is likelier to hold another of `types`, or has impossible values."""
    rows = _sampled_rows(file)
    with np.errstate(all="ignore"):
        parts = {name: _parts(rows, dtype) for name, dtype in types.items()}
        faults = " and ".join(_faults(parts[given].astype(float)))
        likelier = _likelier(given, parts) if len(np.unique(rows, axis=0)) >= _LEAST_ROWS else None
    if likelier:
        why = f"give {faults}" if faults else "do not look like a signal"
        advice = f"They look like {likelier}: set raw_type (--raw-type) to {likelier}"
        return [f"read as {given}, the samples {why}. {advice}"]
    if faults:
        return [f"read as {given}, the samples give {faults}. Check raw_type (--raw-type)"]
    return []


def _faults(values: Array) -> Iterator[str]:
    finite = np.isfinite(values)
    if not finite.all():
        yield f"NaN or infinite values ({100 * np.mean(~finite):.2g}% of those checked)"
    if (largest := np.abs(values[finite]).max(initial=0)) > _ABSURD:
        yield f"values up to {largest:.1e}"


def _likelier(given: str, parts: Mapping[str, Array]) -> str | None:
    costs = {name: _cost(one) for name, one in parts.items() if name != given and _is_balanced(one)}
    best = min(costs, key=costs.__getitem__, default=None)
    return best if best and costs[best] < min(_cost(parts[given]), 1) - _MARGIN else None


def _sampled_rows(file: File) -> Array:
    """Bytes from all over the file, (rows, 16), without the silence that suits every type."""
    last = max(file.size - _BYTES_PER_PLACE, 0) // _ROW_BYTES
    pieces = []
    with file.open() as stream:
        for row in np.unique(np.linspace(0, last, _PLACES).astype(np.int64)).tolist():
            stream.seek(max(row * _ROW_BYTES, stream.tell()))
            pieces.append(stream.read(_BYTES_PER_PLACE))
    content = np.frombuffer(b"".join(pieces), np.uint8)
    rows = content[: content.size - content.size % _ROW_BYTES].reshape(-1, _ROW_BYTES)
    return np.asarray(rows[rows.any(axis=1)])


def _parts(rows: Array, dtype: np.dtype[Any]) -> Array:
    """I and Q as signed numbers, (samples, 2)."""
    samples = rows.reshape(-1).view(dtype)
    parts = samples.view(dtype[0] if dtype.names else samples.real.dtype).reshape(-1, 2)
    if parts.dtype.kind != "u":
        return parts
    middle = parts.dtype.type(1 << (8 * parts.itemsize - 1))
    return np.asarray(parts - middle).view(f"i{parts.itemsize}")


def _is_balanced(parts: Array) -> bool:
    low, high = np.percentile(parts.astype(float), [5, 95], axis=0)
    narrow, wide = np.sort(high - low)
    return bool(0 < wide <= _IMBALANCE * narrow)


def _cost(parts: Array) -> float:
    """The mean of -log2(p(x) step(x)) over the bits stored, for a Cauchy p of the median size.

    What never varies is free: the Q of a real signal, and the low bits of a coarse converter.
    """
    bits, is_float = 8 * parts.itemsize, parts.dtype.kind == "f"
    parts = parts[:, (parts != 0).any(axis=0)]
    sizes = np.abs(parts.astype(float))
    sane = (sizes > 1 / _ABSURD) & (sizes < _ABSURD)
    if not sane.any():
        return np.inf
    width = np.median(sizes[sane])
    steps = np.spacing(np.abs(parts)).astype(float) if is_float else 1.0
    lengths = np.log2(np.pi * width * (1 + (sizes / width) ** 2) / steps) - _idle_bits(parts)
    if is_float:
        # An exact zero is common, though its step is minute.
        lengths = np.where(sane, lengths, np.inf)[sizes != 0]
    return float(np.fmin(lengths, bits + _OUTLIER_BITS).mean() / bits * parts.shape[1] / 2)


def _idle_bits(parts: Array) -> int:
    """How many of the lowest bits are zero in every value."""
    patterns = parts.view(f"{parts.dtype.str[0]}u{parts.itemsize}")
    used = int(np.bitwise_or.reduce(patterns, axis=None))
    return (used & -used).bit_length() - 1
