"""Interleaved samples: alone in a file, or behind any format's header."""

import re
from collections.abc import Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError, unknown
from afdmkit._text import looks_like_text
from afdmkit.formats._binary import File, Packed, beside
from afdmkit.formats._concatenated import Concatenated
from afdmkit.formats._file_names import read_name
from afdmkit.formats._limits import damaged
from afdmkit.formats._plausibility import doubts
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Gap, Recording, gaps_within
from afdmkit.formats._samples import hertz, is_complex, join, pair_of
from afdmkit.formats._views import Converted, Stored

RAW_TYPES = ("cf32", "cf64", "ci16", "ci8", "cu8", "ci32", "cu16")
RAW_ADVICE = f"set raw_type (--raw-type) to one of {', '.join(RAW_TYPES)}"
# As UHD, SoapySDR, rtl_433 and Universal Radio Hacker spell them.
_OTHER_NAMES = {
    "cf32": ("fc32", "cfile", "complex"),
    "cf64": ("fc64",),
    "ci16": ("cs16", "sc16", "complex32s"),
    "ci8": ("cs8", "sc8", "complex16s"),
    "cu8": ("complex16u",),
    "ci32": ("cs32", "sc32"),
    "cu16": ("complex32u",),
}
_SPELLINGS = {word: name for name in RAW_TYPES for word in (name, *_OTHER_NAMES[name])}
_SAMPLE_TYPE = re.compile(r"([cr])(f(?:32|64)|[iu](?:8|16|32|64)|i24)(?:_([lb])e)?")
_LIKELY_TYPES = (*RAW_TYPES, "cf32_be", "ci16_be")


class Raw(Reader):
    """I and Q in turn, with no header."""

    suffixes = tuple(f".{word}" for word in _SPELLINGS)

    def open(self) -> Recording:
        given = raw_type_named(self.path.suffix) if self.raw_type is None else self.raw_type
        name = raw_type_named(given) if given is not None else read_name(self.path.name).raw_type
        if name is None:
            raise unknown("raw type", given, RAW_TYPES)
        if looks_like_text(self.head):
            raise InputError(
                f"{self.path} is text, not raw samples. If it holds columns of I and Q, "
                "give it the suffix .csv."
            )
        notes = [f"the raw type {name} is taken from the file's name"] if given is None else []
        if self.raw_type and (meta := beside(self.path, f"{self.path.stem}.sigmf-meta")):
            notes.append(f"{meta.name} is not used, because raw_type is set")
        types = {one: _dtype_of(one) for one in (name, *_LIKELY_TYPES)}
        return raw_recording(self.path, name, notes=notes + doubts(File.at(self.path), name, types))


def raw_type_named(name: str) -> str | None:
    """The raw type that a suffix or a user's word stands for."""
    word = name.strip(". ").lower().removesuffix("_le")
    known = _SPELLINGS.get(word.removesuffix("_be"))
    return f"{known}_be" if known and word.endswith("_be") else known


def raw_recording(
    path: str | PathLike[str],
    sample_type: str,
    spans: Iterable[tuple[int, int | None]] = ((0, None),),
    *,
    channels: int = 1,
    scale: float | None = None,
    sample_rate: float | None = None,
    carrier: float | None = None,
    gaps: Iterable[Gap] = (),
    notes: Iterable[str] = (),
) -> Recording:
    """Make a `Recording` of samples that lie in a file as plain numbers, for a `Reader`.

    Args:
        path: The file. Its samples are read on demand.
        sample_type: The type as SigMF writes it, such as "ci16" or "rf32_be". It starts with c
            (I and Q in turn) or r (real). Then comes f32, f64, i24, or i or u with 8, 16, 32 or
            64 bits. It ends in _be if the numbers are big-endian.
        spans: The (offset, size) in bytes of each stretch of samples. A size of None means
            "to the end of the file".
        channels: How many channels are interleaved, sample by sample.
        scale: What each stored number is multiplied by. By default, integers fill [-1, 1).
        sample_rate: Samples per second, or 0 or None if unknown.
        carrier: The centre frequency in Hz, or 0 or None if unknown.
        gaps: The places where the recording is not continuous.
        notes: What the user should be told about the file.

    Examples:
        >>> from pathlib import Path
        >>> from afdmkit.formats import raw_recording
        >>> _ = Path("mine.bin").write_bytes(b"MINE" + bytes([64, 32]))
        >>> raw_recording("mine.bin", "ci8", [(4, None)]).read(0, 1).tolist()
        [(0.5+0.25j)]
    """
    file, dtype = File.at(Path(path)), _dtype_of(sample_type)
    if channels < 1:
        raise damaged(file, f"it declares {channels} channels")
    row_bytes = channels * dtype.itemsize
    sizes = [(start, file.size - start if size is None else size) for start, size in spans]
    for start, size in sizes:
        if min(start, size) < 0 or start + size > file.size:
            raise damaged(file, f"it lacks the {size:,} bytes of samples due at byte {start:,}")
    if any(size % row_bytes for _, size in sizes[:-1]):
        raise damaged(file, "a stretch of samples ends inside a sample")
    length, partial_sample = whole_samples(str(file), sum(size for _, size in sizes), row_bytes)
    stored: Stored = Concatenated(
        Packed(file, start, (size // row_bytes, channels), dtype) for start, size in sizes
    )
    if scale is None and "i24" in sample_type:
        scale = 2.0**-23
    if scale is not None:
        convert = partial(_scaled, scale, sample_type.endswith("_be"))
        stored = Converted(
            convert, (stored,), np.dtype(complex if sample_type[0] == "c" else float)
        )
        if scale != 1:
            notes = [*notes, f"the stored numbers are {_scaling(scale)}"]
    return Recording(
        stored,
        sample_rate=hertz(sample_rate),
        carrier=hertz(carrier),
        gaps=gaps_within(gaps, length),
        has_channels=channels > 1,
        notes=(*partial_sample, *notes),
    )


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


def _dtype_of(sample_type: str) -> np.dtype[Any]:
    match = _SAMPLE_TYPE.fullmatch(sample_type)
    if not match:
        raise InputError(f"{sample_type!r} is no sample type. Write it like ci16, cu8 or rf32_be.")
    kind, number, order = match.groups()
    order, size = ">" if order == "b" else "<", int(number[1:]) // 8
    if kind == "c" and number[0] == "f":
        return np.dtype(f"{order}c{2 * size}")
    # NumPy has no integer of three bytes.
    part = np.dtype("V3" if size == 3 else f"{order}{number[0]}{size}")
    return pair_of(part) if kind == "c" else part


def _scaling(scale: float) -> str:
    whole = 0 < scale < 1 and (1 / scale).is_integer()
    return f"divided by {1 / scale:.12g}" if whole else f"multiplied by {scale:.12g}"


def _scaled(scale: float, big_endian: bool, stored: Array) -> Array:
    if stored.dtype.names:
        return join(*(_scaled(scale, big_endian, stored[part]) for part in stored.dtype.names))
    if stored.dtype.kind == "V":
        octets = np.ascontiguousarray(stored).view(np.uint8).reshape(*stored.shape, 3)
        low, middle, high = np.moveaxis(octets[..., ::-1] if big_endian else octets, -1, 0)
        stored = 65536.0 * high.view(np.int8) + 256.0 * middle + low
    return np.asarray(scale * stored.astype(complex if is_complex(stored.dtype) else float))
