"""Users' text: reading it however it was saved, and showing it safely."""

import codecs
import re
from pathlib import Path

from afdmkit._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = 16 * 2**20) -> str:
    """Return a file's text with plain newlines, whether it was saved as UTF-8, UTF-16 or UTF-32.

    Args:
        path: The file.
        limit: The most bytes that it may have.

    Examples:
        >>> from pathlib import Path
        >>> from afdmkit.inspection import read_text
        >>> _ = Path("notes.txt").write_text("n = 64", encoding="utf-16")
        >>> read_text(Path("notes.txt"))
        'n = 64'
    """
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > limit:
        raise InputError(f"{path} is over the limit of {limit >> 20} MB. Is it the right file?")
    return decode(content, str(path))


def decode(content: bytes, origin: str) -> str:
    """`content` as text; `origin` names it in errors."""
    encoding = _encoding(content)
    if "\0" in content[:4096].decode(encoding, "ignore"):
        raise InputError(
            f"{origin} is not a text file. If it is a recording, `afdmkit info` describes it."
        )
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{origin}, line {line}: this is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def looks_like_text(head: bytes) -> bool:
    """Whether a file's first bytes are lines that are mostly ASCII, in any encoding read here."""
    text = head.decode(_encoding(head), "replace")
    plain = re.findall(r"[\t\n\r -~]", text)
    has_controls = re.search(r"[\0-\x08\x0e-\x19\x1b-\x1f\x7f]", text)
    return (
        len(plain) >= max(32, 0.9 * len(text)) and not has_controls and bool({*"\n\r"} & {*plain})
    )


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 with no mark shows itself by the zero half of its first character.
    if content[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if content[1:2] == b"\0" else "utf-8"


def printable(text: str, keep: str = "") -> str:
    """`text` without the control characters that would steer a terminal, or break a font or XML."""
    return "".join(letter if letter.isprintable() or letter in keep else " " for letter in text)
