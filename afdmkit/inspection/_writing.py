"""Saving text."""

from pathlib import Path

from afdmkit.formats._atomic import replacing


def write_text(path: Path, text: str) -> None:
    """Save text so that a failure leaves the file as it was.

    Args:
        path: The file, which is replaced if it exists.
        text: What to write, as UTF-8 and with its newlines as they are.

    Examples:
        >>> from pathlib import Path
        >>> from afdmkit import Graph, inspection
        >>> inspection.write_text(Path("mine.toml"), 'extends = "link"')
        >>> Graph.load("mine.toml").name
        'mine'
    """
    with replacing([path]) as (file,):
        file.write(text.encode())
