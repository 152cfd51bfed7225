"""Whether a file's bytes look like samples of the raw type that it is said to hold.

Read as the right type, I and Q gather around zero on one scale, and few bits would encode them.
Read as another, they scatter over the type's whole range. So each type is scored by the length of
that code, as a share of the bits stored.
"""

from collections.abc import Mapping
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


def doubts(file: File, given: str, types: Mapping[str, np.dtype[Any]]) -> list[str]:
    """A warning if the file is likelier to hold another of `types`, or has values not finite."""
    rows = _sampled_rows(file)
    parts = {name: _parts(rows, dtype) for name, dtype in types.items()}
    with np.errstate(all="ignore"):
        values = parts[given].astype(float)
        finite = np.isfinite(values)
        seen = []
        if not finite.all():
            seen.append(f"{100 * np.mean(~finite):.2g}% of the values checked are NaN or infinite")
        if len(np.unique(rows, axis=0)) >= _LEAST_ROWS:
            costs = {name: _cost(one) for name, one in parts.items() if _is_balanced(one)}
            likeliest = min(costs, key=costs.__getitem__, default=given)
            if likeliest != given and costs[likeliest] < min(_cost(parts[given]), 1) - _MARGIN:
                if parts[given].dtype.kind == "f" and finite.any():
                    seen.append(f"the largest is {np.abs(values[finite]).max():.1e}")
                return [
                    f"the samples do not look like {given}{f' ({_all(seen)})' if seen else ''}. "
                    f"They look like {likeliest}: set raw_type (--raw-type) to {likeliest}"
                ]
    return [f"read as {given}, {text}. Check raw_type (--raw-type)" for text in seen]


def _all(findings: list[str]) -> str:
    return ", and ".join(findings)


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
    """The mean of -log2(p(x) step(x)) over the bits stored, for a Cauchy p of the median size."""
    bits, is_float = 8 * parts.itemsize, parts.dtype.kind == "f"
    sizes = np.abs(parts.astype(float))
    usable = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not usable.size:
        return np.inf
    width = np.median(usable)
    steps = np.spacing(np.abs(parts)).astype(float) if is_float else 1.0
    lengths = np.log2(np.pi * width * (1 + (sizes / width) ** 2) / steps)
    if is_float:
        # An exact zero is common, though its step is minute.
        lengths = lengths[sizes != 0]
    return float(np.fmin(lengths, bits + _OUTLIER_BITS).mean() / bits)
