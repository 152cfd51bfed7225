"""Saving text."""

from pathlib import Path

from afdmkit.formats._atomic import replacing


def write_text(path: Path, text: str) -> None:
    """Write `text` as UTF-8, with its newlines as they are. A failure leaves the file as it was."""
    with replacing([path]) as (file,):
        file.write(text.encode())
