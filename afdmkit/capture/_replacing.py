"""Putting a finished file in another's place, safely across a power cut and on Windows."""

import itertools
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO
from weakref import WeakValueDictionary

import h5py

# Virus scanners and indexers hold a new file for a moment, and Windows then refuses to move it.
_PATIENCE_SECONDS = 2.0

_open_captures: WeakValueDictionary[tuple[Path, int], h5py.File] = WeakValueDictionary()
_numbers = itertools.count()


def note_open(path: Path, file: h5py.File) -> None:
    """Let `replace` close this capture, where the system cannot replace an open file."""
    _open_captures[path.resolve(), next(_numbers)] = file


def held_elsewhere(path: Path) -> bool:
    """Whether another program keeps `path` from being replaced, as any reader does on Windows."""
    if _open_here(path) or not path.exists():
        return False
    try:
        _replace_patiently(path, path)
    except PermissionError:
        return True
    return False


def flush(file: BinaryIO) -> None:
    """Wait until the file is on the disk."""
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the bytes in the drive's own cache.
        with suppress(OSError):
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    os.fsync(file.fileno())


def replace(flushed: Path, path: Path) -> None:
    try:
        flushed.replace(path)
    except PermissionError:
        for file in _open_here(path):
            file.close()
        _replace_patiently(flushed, path)
    # The new name is safe once its folder is. Windows cannot open a folder, and need not.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _open_here(path: Path) -> list[h5py.File]:
    target, known = path.resolve(), list(_open_captures.items())
    return [file for (place, _), file in known if file and place == target]


def _replace_patiently(source: Path, path: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            source.replace(path)
            return
        time.sleep(0.05)
    source.replace(path)
