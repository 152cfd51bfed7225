"""From stored numbers to samples: complex pairs and the integer scaling rule."""

from typing import Any

import numpy as np

from afdmkit._arrays import Array, Complex

PART_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("i", "q"))


def pair_of(part: np.dtype[Any] | str) -> np.dtype[Any]:
    """The type of one interleaved I/Q sample."""
    return np.dtype([("real", part), ("imag", part)])


def part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The real and the imaginary field of a record type, if it is a complex number."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imag in PART_NAMES:
        if fields.keys() == {real, imag}:
            first, second = dtype[fields[real]], dtype[fields[imag]]
            if first == second and first.kind in "iuf":
                return fields[real], fields[imag]
    return None


def is_complex(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "c" or part_names(dtype) is not None


def is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iuf" or is_complex(dtype)


def to_samples(stored: Array) -> Array:
    """A complex128 or float64 copy of `stored`; integers are scaled to [-1, 1)."""
    if names := part_names(stored.dtype):
        return join(to_samples(stored[names[0]]), to_samples(stored[names[1]]))
    # Widening a signalling NaN sets the invalid flag, although the value is kept.
    with np.errstate(invalid="ignore", over="ignore"):
        samples = stored.astype(complex if stored.dtype.kind == "c" else float, order="C")
    if stored.dtype.kind in "iu":
        samples /= _full_scale(stored.dtype)
    if stored.dtype.kind == "u":
        samples -= 1
    return samples


def join(real: Array, imag: Array) -> Complex:
    """real + j imag, without the product that would spread a NaN to the other part."""
    samples = np.empty(real.shape, complex)
    samples.real, samples.imag = real, imag
    return samples


def scaling_notes(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """What `to_samples` does to this type, in words."""
    part = dtype[0] if dtype.names else dtype
    if part.kind not in "iu":
        return ()
    scale = _full_scale(part)
    counts = f"(count - {scale})" if part.kind == "u" else "count"
    return (f"{part.name} samples are read as {counts} / {scale}",)


def hertz(value: object) -> float | None:
    """A finite positive number in any wrapping; None for anything else, such as 0 for unknown."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if 0 < value < 1e300 else None


def rate_of_period(period: object) -> float | None:
    """1 / period, without the error in the last digits that inverting twice leaves."""
    seconds = hertz(period)
    return hertz(float(f"{1 / seconds:.14g}")) if seconds else None


def _full_scale(dtype: np.dtype[Any]) -> int:
    return 1 << (8 * dtype.itemsize - 1)
