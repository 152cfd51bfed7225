"""Opening HDF5 files, and reading their attributes and datasets."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._binary import File
from afdmkit.formats._limits import damaged

CAPTURE_FORMAT = "afdmkit capture"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A damaged header can turn any object into one of another kind, hence AttributeError.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, AttributeError)


def is_hdf5(file: File) -> bool:
    """The signature is at byte 0, or after a user block of 512, 1024, 2048... bytes."""
    with file.open() as stream:
        for offset in (0, *(1 << power for power in range(9, file.size.bit_length()))):
            stream.seek(offset)
            if stream.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def is_capture(path: str | PathLike[str]) -> bool:
    """Return whether a file is an afdmkit capture, as opposed to another program's recording.

    Args:
        path: The file. One that is missing or unreadable gives False.

    Examples:
        >>> import afdmkit
        >>> from afdmkit.formats import is_capture
        >>> afdmkit.run("link", {"scenes": 1, "frames": 1}, output="run.h5").close()
        >>> is_capture("run.h5"), is_capture("missing.h5")
        (True, False)
    """
    try:
        file = File.at(Path(path))
        if not is_hdf5(file):
            return False
        with opened(file) as root:
            return text_of(root.attrs.get("format")) == CAPTURE_FORMAT
    except InputError:
        return False


@contextmanager
def opened(file: File) -> Iterator[Any]:
    """The `h5py.File`, with the many errors that h5py raises on damage made into one."""
    import h5py

    file.require_intact()
    try:
        with h5py.File(file.path, "r") as root:
            yield root
    except InputError:
        raise
    except BlockingIOError:
        raise InputError(f"{file} is open in a program that writes to it. Close that.") from None
    except _DAMAGE as error:
        # HDF5 reports a newer format and a damaged version byte in the same words.
        if "version number" in str(error):
            raise InputError(
                f"{file} needs a newer HDF5 than {h5py.version.hdf5_version}, or is truncated or "
                f"damaged ({error}). Run pip install --upgrade h5py, or copy the file again."
            ) from None
        raise damaged(file, error) from None


def text_of(value: object) -> str:
    """An attribute as text, however it is stored; empty if it is something else."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


@dataclass(frozen=True)
class Dataset:
    """A dataset; `transposed` if it was written by MATLAB or Octave, which reverse the axes."""

    file: File
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    transposed: bool = False

    def take(self, axis: int, start: int, stop: int) -> Array:
        where = [slice(None)] * len(self.shape)
        where[axis] = slice(start, stop)
        with opened(self.file) as root:
            dataset = root[self.name]
            if not dataset.shape:
                return np.asarray(dataset[()]).reshape(self.shape)
            if self.transposed:
                return np.asarray(dataset[tuple(reversed(where))]).T
            return np.asarray(dataset[tuple(where)])
