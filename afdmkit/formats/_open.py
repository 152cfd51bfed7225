"""Telling a file's format, by its content where that is possible and else by its suffix."""

from os import PathLike
from pathlib import Path

from afdmkit.formats._binary import File
from afdmkit.formats._raw import open_raw
from afdmkit.formats._recording import Recording, interpret


def open_recording(
    path: str | PathLike[str],
    *,
    dataset: str | None = None,
    raw_type: str | None = None,
    iq_axis: int | None = None,
) -> Recording:
    """Open a recording without reading its samples."""
    path = Path(path)
    return interpret(open_raw(File.at(path), raw_type or path.suffix), str(path), iq_axis)
