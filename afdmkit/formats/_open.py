"""Telling a file's format, by its content where that is possible and else by its suffix."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit.formats import _sigmf as sigmf
from afdmkit.formats._binary import File
from afdmkit.formats._digital_rf import PROPERTIES, open_digital_rf
from afdmkit.formats._hdf5 import open_hdf5
from afdmkit.formats._hdf5_file import is_hdf5
from afdmkit.formats._limits import damaged
from afdmkit.formats._mat5 import is_mat5, open_mat5
from afdmkit.formats._numpy import NPY_SIGNATURE, ZIP_SIGNATURES, open_npy, open_npz
from afdmkit.formats._raw import RAW_TYPES, open_raw, raw_type_named
from afdmkit.formats._recording import Recording, interpret

_HEAD_BYTES = 1024
_SUFFIXES = {
    ".h5": "an HDF5 file",
    ".hdf5": "an HDF5 file",
    ".mat": "a MATLAB file of v5 or later",
    ".npy": "a NumPy file",
    ".npz": "a NumPy archive",
    sigmf.ARCHIVE: "a SigMF archive",
}
_TEXT = re.compile(rb"(?=.*\n)[\t\n\r -~]{32,}", re.DOTALL)
_WAVE = re.compile(rb"(RIFF|RF64)....WAVE", re.DOTALL)
_COMPRESSED = re.compile(rb"\x1f\x8b\x08|\xfd7zXZ|BZh[1-9]|\x28\xb5\x2f\xfd")


def open_recording(
    path: str | PathLike[str],
    *,
    dataset: str | None = None,
    raw_type: str | None = None,
    iq_axis: int | None = None,
) -> Recording:
    """Open a recording, whose samples are then read on demand.

    Args:
        path: an HDF5, MATLAB, NumPy, SigMF or raw file, or a Digital RF folder.
        dataset: the array, archived recording or Digital RF channel, if there are several.
        raw_type: cf32, cf64, ci16, ci8 or cu8, if a raw file's suffix does not say.
        iq_axis: the axis of a real array that holds I and Q, in the shape that its author sees.

    >>> import numpy as np, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "radio.ci16")
    ...     np.array([16384, -8192, 0, 4096], "<i2").tofile(path)
    ...     open_recording(path).read(0, 2).tolist()
    [(0.5-0.25j), 0.125j]
    """
    path = Path(path)
    return interpret(_open(path, dataset, raw_type), str(path), iq_axis)


def _open(path: Path, dataset: str | None, raw_type: str | None) -> Recording:
    def described(name: str, opener: Callable[[], Recording]) -> Recording:
        if raw_type is not None:
            raise InputError(f"{path} is {name}, not raw samples. Leave out raw_type (--raw-type).")
        return opener()

    def alone(recording: Recording) -> Recording:
        if dataset is not None:
            raise InputError(f"{path} holds just one array. Leave out dataset (--dataset).")
        return recording

    if _is_folder(path):
        return described("a folder", lambda: open_digital_rf(path, dataset))
    file, suffix = File.at(path), path.suffix.lower()
    with file.open() as stream:
        head = stream.read(_HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty. Check the program that wrote it.")
    if path.name == PROPERTIES:
        return described("Digital RF", lambda: open_digital_rf(path.parent, dataset))
    if suffix == sigmf.META:
        return alone(described("SigMF metadata", lambda: sigmf.open_pair(path)))
    if raw_type is None and (meta := sigmf.metadata_of(path)):
        return alone(sigmf.open_pair(meta))
    if head.startswith(NPY_SIGNATURE):
        return alone(described("a NumPy file", lambda: open_npy(file)))
    if is_mat5(head):
        return described("a MATLAB file", lambda: open_mat5(file, dataset))
    if head[257:262] == b"ustar":
        return described("an archive", lambda: sigmf.open_archive(file, dataset))
    if head.startswith(ZIP_SIGNATURES):
        return described("a zip archive", lambda: open_npz(file, dataset))
    if is_hdf5(file):
        return described("an HDF5 file", lambda: open_hdf5(file, dataset))
    raw_type = raw_type_named(suffix) if raw_type is None else raw_type
    if raw_type is None or _TEXT.fullmatch(head) or _WAVE.match(head):
        raise _unrecognised(path, head)
    return alone(open_raw(file, raw_type))


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:
        return False


def _unrecognised(path: Path, head: bytes) -> InputError:
    suffix = path.suffix.lower()
    raw = f"set raw_type (--raw-type) to one of {', '.join(RAW_TYPES)}"
    if head.startswith(b"# Created by Octave"):
        return InputError(f"{path} is in Octave's text format. Save it with save -v7 or -hdf5.")
    if head.startswith(b"MATLAB"):
        return damaged(path, "it ends in or just after its MATLAB header")
    if _TEXT.fullmatch(head):
        return InputError(f"{path} is text, not a recording. Name the file with the samples.")
    if _WAVE.match(head):
        return InputError(f"{path} is a WAV file. Convert it to SigMF, or to raw I and Q.")
    if _COMPRESSED.match(head):
        return InputError(f"{path} is compressed. Unpack it first.")
    if suffix == sigmf.DATA:
        return InputError(f"{path} lacks {path.stem}{sigmf.META}. Put that beside it, or {raw}.")
    if suffix in _SUFFIXES:
        return InputError(
            f"{path} does not start as {_SUFFIXES[suffix]} does. It is truncated, damaged or "
            f"something else. Save it again or, if it holds raw samples, {raw}."
        )
    return InputError(f"cannot tell the format of {path}. If it holds raw samples, {raw}.")
