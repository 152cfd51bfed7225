"""File readers. Every one arrives through the `afdmkit_readers` hook, ours included."""

import re
from collections.abc import Iterable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import ClassVar

from afdmkit._errors import InputError
from afdmkit._plugins import STOCK_BLOCKS, Catalogue, default_name, hookspec, installed
from afdmkit.formats._binary import File
from afdmkit.formats._limits import MAX_HEADER_BYTES, damaged
from afdmkit.formats._recording import Recording


class Reader:
    """The base class for teaching afdmkit a new file format.

    A subclass defines `open`. It also says which files are its own, by defining `recognises` or by
    setting `suffixes`. afdmkit makes an instance for each file that it is asked to open.

    Args:
        path: The file or folder to read.
        head: The file's first 4,096 bytes, or all of a shorter file. It is empty for a folder.
        dataset: The user's choice among several recordings in the file, or None.
        raw_type: The raw sample type that the user gave, or None.

    Attributes:
        name: The format's name in lists and notes. By default it is the class's, in snake case.
        suffixes: Endings of file names, which count only if no reader recognises the content.
        has_datasets: Whether one file can hold several recordings, for `dataset` to choose from.

    Examples:
        >>> from pathlib import Path
        >>> from afdmkit.formats import Reader
        >>> class MyRadio(Reader):
        ...     def recognises(self):
        ...         return self.head.startswith(b"MINE")
        >>> MyRadio.name, MyRadio(Path("a.bin"), b"MINE1234").recognises()
        ('my_radio', True)
    """

    name: ClassVar[str] = ""
    suffixes: ClassVar[tuple[str, ...]] = ()
    has_datasets: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = default_name(cls)

    def __init__(
        self, path: Path, head: bytes, dataset: str | None = None, raw_type: str | None = None
    ) -> None:
        self.path, self.head, self.dataset, self.raw_type = path, head, dataset, raw_type

    def recognises(self) -> bool:
        """Return whether the file is in this format. Every file is tested, so keep it quick."""
        return False

    def open(self) -> Recording:
        """Return the file's `Recording`, usually made by `raw_recording` or `array_recording`."""
        raise NotImplementedError("a reader must define open()")

    def bytes_at(self, offset: int, count: int) -> bytes:
        """Return `count` bytes (at most 64 MB) from byte `offset`, or refuse a file too short."""
        file = File.at(self.path)
        if not (0 <= offset <= file.size - count and 0 <= count <= MAX_HEADER_BYTES):
            raise damaged(file, f"its header needs {count:,} bytes at byte {offset:,}")
        with file.open() as stream:
            stream.seek(offset)
            return stream.read(count)


@hookspec
def afdmkit_readers() -> Iterable[type[Reader]]:  # type: ignore[empty-body]
    """Return the reader classes that this plugin adds."""


class Readers(Catalogue[Reader]):
    hook = afdmkit_readers
    base = Reader

    def check(self, member: type[Reader]) -> None:
        if not re.fullmatch(r"\w+", str(member.name)):
            raise InputError(f"{member.name!r} cannot name a reader. Use letters, digits and _.")
        suffixes = member.suffixes
        if not isinstance(suffixes, tuple | list) or any(str(one)[:1] != "." for one in suffixes):
            raise InputError('suffixes is a tuple of endings with their dots, such as (".iq",).')

    def in_turn(self) -> list[type[Reader]]:
        """The last plugin loaded is asked first, so that it can claim a kind of HDF5 or WAV."""
        plugins = list(self.versions)
        return sorted(self.members.values(), key=lambda one: -plugins.index(self.origins[one.name]))


@cache
def readers() -> Readers:
    """The readers of this process, with the installed plugins loaded."""
    loaded = Readers()
    loaded.load("stock", "", partial(import_module, "afdmkit.formats._stock"))
    for entry in installed():
        # The stock blocks are slow to import, and reading a file needs none of them.
        if entry.module != STOCK_BLOCKS:
            loaded.load_entry(entry)
    return loaded
