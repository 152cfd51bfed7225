"""File readers. Every one arrives through the `afdmkit_readers` hook, ours included."""

import re
from collections.abc import Iterable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import ClassVar

from afdmkit._errors import InputError
from afdmkit._plugins import STOCK_BLOCKS, Catalogue, hookspec, installed
from afdmkit.formats._binary import File
from afdmkit.formats._limits import MAX_HEADER_BYTES, damaged
from afdmkit.formats._recording import Recording


class Reader:
    """One file format. A subclass defines `open`, and `recognises` or `suffixes`.

    Attributes:
        name: the format's name in lists and notes; by default the class's, as in `my_radio`.
        suffixes: endings of file names, which count only if no reader recognises the content.
        has_datasets: whether a file can hold several recordings, for `dataset` to choose from.
        path: the file or folder to read.
        head: the file's first 4,096 bytes, or fewer; empty for a folder.
        dataset, raw_type: what the user gave, or None.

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
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __init__(
        self, path: Path, head: bytes, dataset: str | None = None, raw_type: str | None = None
    ) -> None:
        self.path, self.head, self.dataset, self.raw_type = path, head, dataset, raw_type

    def recognises(self) -> bool:
        """Whether the content shows this format. It is asked of every file, so must be quick."""
        return False

    def open(self) -> Recording:
        """The recording, usually from `raw_recording` or `array_recording`."""
        raise NotImplementedError("a reader must define open()")

    def bytes_at(self, offset: int, count: int) -> bytes:
        """`count` bytes of a header, up to 64 MB. A file that ends before them is refused."""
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
