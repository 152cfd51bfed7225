"""Choosing a file's reader: by content where that is possible, and else by raw type or suffix."""

import re
import struct
from dataclasses import replace
from math import isclose
from os import PathLike
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit._plugins import explain
from afdmkit.formats._binary import head_of
from afdmkit.formats._file_names import read_name
from afdmkit.formats._limits import damaged
from afdmkit.formats._raw import RAW_ADVICE, Raw, raw_type_named
from afdmkit.formats._reader import Reader, readers
from afdmkit.formats._recording import Recording, interpret

# A name's number is often rounded, as in 433.92M.
_NAME_TOLERANCE = 1e-3
_COMPRESSED = re.compile(rb"\x1f\x8b\x08|\xfd7zXZ|BZh[1-9]|\x28\xb5\x2f\xfd")


def open_recording(
    path: str | PathLike[str],
    *,
    dataset: str | None = None,
    raw_type: str | None = None,
    iq_axis: int | None = None,
) -> Recording:
    """Open a file of I/Q samples in any supported format, without loading its samples.

    Args:
        path: The file or folder. `afdmkit blocks` lists the formats that can be read.
        dataset: Which array, archived recording or Digital RF channel to read, if there are
            several. "I,Q" joins the real arrays `I` and `Q`, and "I," joins `I` with the array
            whose name matches it.
        raw_type: How a raw file stores its samples, such as "cf32", "ci16" or "cu8". It is needed
            only if the file's name does not say.
        iq_axis: The axis of length 2 along which a real array holds I and Q. Axes are counted as
            in the program that saved the array.

    Returns:
        A `Recording`, whose `read` method gives the samples.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.formats import open_recording
        >>> np.array([16384, -8192, 0, 4096], "<i2").tofile("roof_915MHz_2Msps.ci16")
        >>> recording = open_recording("roof_915MHz_2Msps.ci16")
        >>> recording.read(0, 2).tolist(), recording.sample_rate, recording.carrier
        ([(0.5-0.25j), 0.125j], 2000000.0, 915000000.0)
    """
    path = Path(path)
    head = _head(path)
    candidates = [reader(path, head, dataset, raw_type) for reader in readers().in_turn()]
    reader, notes = _choose(candidates)
    try:
        recording = _open(reader)
    except InputError as error:
        if raw_type is None or isinstance(reader, Raw):
            raise
        raise InputError(
            f"{error} Its format is {reader.name}, not raw. Leave out raw_type (--raw-type)."
        ) from None
    recording = replace(recording, format=reader.name, notes=(*notes, *recording.notes))
    return interpret(_with_named_rates(recording, path.name), str(path), iq_axis)


def _head(path: Path) -> bytes:
    if _is_folder(path):
        return b""
    head = head_of(path)
    if not head:
        raise InputError(f"{path} is empty. Check the program that wrote it.")
    return head


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:
        return False


def _choose(candidates: list[Reader]) -> tuple[Reader, list[str]]:
    """The reader for the file, and notes on that choice."""
    raw = next(reader for reader in candidates if type(reader) is Raw)
    claimed = raw.raw_type or raw_type_named(raw.path.suffix)
    notes = []
    for reader in candidates:
        try:
            recognised = reader.recognises()
        except InputError:
            raise
        except Exception as error:
            notes.append(f"the reader {reader.name} failed, and is passed over: {explain(error)}")
            continue
        if recognised:
            if claimed:
                notes.append(
                    f"the file's format is {reader.name}, so it is not read as raw {claimed}"
                )
            return reader, notes
    if raw.raw_type is None:
        for reader in candidates:
            if raw.path.name.lower().endswith(tuple(map(str.lower, reader.suffixes))):
                return reader, notes
    if raw.raw_type is None and read_name(raw.path.name).raw_type is None:
        raise _unrecognised(raw.path, raw.head, notes)
    return raw, notes


def _open(reader: Reader) -> Recording:
    path = reader.path
    if reader.dataset is not None and not reader.has_datasets:
        raise InputError(f"{path} holds just one array. Leave out dataset (--dataset).")
    try:
        recording = reader.open()
    except InputError:
        raise
    except struct.error:
        raise damaged(path, f"its {reader.name} header is cut short") from None
    except Exception as error:
        raise InputError(f"the reader {reader.name} failed on {path}: {explain(error)}") from error
    if not isinstance(recording, Recording):
        raise InputError(f"the reader {reader.name} must return a Recording from open().")
    return recording


def _with_named_rates(recording: Recording, name: str) -> Recording:
    """`recording`, with the rate and carrier of the file's name where its content has none."""
    named, notes = read_name(name), list(recording.notes)
    rates = {}
    for fact in ("sample_rate", "carrier"):
        stated, guess = getattr(recording, fact), getattr(named, fact)
        rates[fact] = stated or guess
        if guess and not stated:
            notes.append(f"{fact} is taken from the file's name: {guess:.12g} Hz")
        elif guess and not isclose(stated, guess, rel_tol=_NAME_TOLERANCE):
            notes.append(
                f"{fact} is {stated:.12g} Hz as the file says, though its name says {guess:.12g}"
            )
    return replace(recording, notes=tuple(notes), **rates)


def _unrecognised(path: Path, head: bytes, notes: list[str]) -> InputError:
    if _COMPRESSED.match(head):
        return InputError(f"{path} is compressed. Unpack it first.")
    advice = (
        f"cannot tell the format of {path}. If it holds raw samples, {RAW_ADVICE}. "
        "`afdmkit blocks` lists the formats; a plugin can add one."
    )
    return InputError("\n".join([advice, *notes, *readers().all_problems()]))
