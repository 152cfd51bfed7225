"""Headerless files of interleaved little-endian I and Q."""

from typing import Any

import numpy as np

from afdmkit._errors import InputError, unknown
from afdmkit.formats._binary import File, Packed
from afdmkit.formats._recording import Recording
from afdmkit.formats._samples import pair_of

RAW_TYPES: dict[str, np.dtype[Any]] = {
    "cf32": np.dtype("<c8"),
    "cf64": np.dtype("<c16"),
    "ci16": pair_of("<i2"),
    "ci8": pair_of("i1"),
    "cu8": pair_of("u1"),
}
_OTHER_NAMES = {
    "fc32": "cf32",
    "cfile": "cf32",
    "fc64": "cf64",
    "cs16": "ci16",
    "sc16": "ci16",
    "cs8": "ci8",
    "sc8": "ci8",
}


def raw_type_named(name: str) -> str | None:
    """The raw type that a suffix or a user's word stands for."""
    word = name.strip(". ").lower().removesuffix("_le")
    return word if word in RAW_TYPES else _OTHER_NAMES.get(word)


def open_raw(file: File, raw_type: str) -> Recording:
    name = raw_type_named(raw_type)
    if name is None:
        raise unknown("raw type", raw_type, RAW_TYPES)
    dtype = RAW_TYPES[name]
    count, notes = whole_samples(str(file), file.size, dtype.itemsize)
    return Recording(Packed(file, 0, (count,), dtype), notes=notes)


def whole_samples(origin: str, size: int, sample_size: int) -> tuple[int, tuple[str, ...]]:
    """How many samples `size` bytes hold, and a note if some bytes are left over."""
    count, rest = divmod(size, sample_size)
    if count == 0:
        raise InputError(
            f"{origin} is empty: one sample needs {sample_size} bytes, and it has {size}. "
            "Check the recorder."
        )
    note = f"a partial last sample ({rest} of {sample_size} bytes) is left out"
    return count, (note,) if rest else ()
