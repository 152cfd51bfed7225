"""FILE.h5.partial, the folder that holds a capture until it is whole.

lock       held by the one process that may write
manifest   the planned streams, and the places reserved for them in `rows`
rows       the capture to be: large streams go straight to their final place
spill      the other streams' rows, in order of arrival
journal    one checksummed line per commit; rows count only once a line names them
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from filelock import FileLock, Timeout
from zlib_ng.zlib_ng import crc32

from afdmkit._errors import InputError
from afdmkit.capture._rows import write_at

_PARTS = ("manifest", "journal", "rows", "spill", "joined")

_OTHER_FORMATS = {
    *(".cf32", ".cf64", ".ci16", ".ci8", ".cu8", ".sigmf", ".sigmf-data", ".sigmf-meta"),
    *(".csv", ".json", ".mat", ".npy", ".npz", ".pdf", ".png", ".py", ".svg", ".toml"),
}


def same_file(first: str | Path, second: str | Path) -> bool:
    with suppress(OSError, ValueError):
        return Path(first).samefile(second)
    return False


def partial_folder(path: Path) -> Path:
    return path.parent / f"{path.name}.partial"


class Workspace:
    """Entering takes the lock. Leaving removes the folder unless it holds work."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = partial_folder(path)
        self._lock = FileLock(self.folder / "lock", timeout=0)
        self._files = ExitStack()

    def __enter__(self) -> Self:
        if self.path.is_dir():
            raise InputError(
                f"{self.path} is a folder. Name a file, such as {self.path / 'run.h5'}."
            )
        if self.path.suffix.lower() in _OTHER_FORMATS:
            raise InputError(
                f"a capture is HDF5, not {self.path.suffix}. Name it "
                f"{self.path.with_suffix('.h5')}; `afdmkit export` writes other formats."
            )
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{self.path} is not an ordinary file. Name one, such as run.h5.")
        try:
            self.folder.mkdir(exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"another run is writing {self.path}. Wait for it, or choose another file."
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write {self.path}: {error.strerror}. Choose a folder that exists and "
                "that you can write to."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()
        if not self.holds_work:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._lock.release()

    @property
    def holds_work(self) -> bool:
        return any(True for _ in self.commits())

    def open(self, part: str) -> BinaryIO:
        (self.folder / part).touch()
        return self._files.enter_context((self.folder / part).open("r+b", buffering=0))

    def start(self, header: dict[str, Any]) -> None:
        write_at(self.open("manifest"), 0, _line(header))
        self._journal = self.open("journal")
        self._journal_end = 0

    def commit(self, news: dict[str, Any]) -> None:
        line = _line(news)
        write_at(self._journal, self._journal_end, line)
        self._journal_end += len(line)

    def header(self) -> dict[str, Any] | None:
        return next(self._lines("manifest"), None)

    def commits(self) -> Iterator[dict[str, Any]]:
        return self._lines("journal") if self.header() else iter(())

    def publish(self, part: str) -> None:
        """Make a part the capture, in one step."""
        self._files.close()
        (self.folder / part).replace(self.path)
        self.clear()

    def clear(self) -> None:
        self._files.close()
        for part in _PARTS:
            (self.folder / part).unlink(missing_ok=True)

    def _lines(self, part: str) -> Iterator[dict[str, Any]]:
        if not os.access(self.folder / part, os.R_OK):
            return
        with (self.folder / part).open("rb") as file:
            for line in file:
                checksum, _, content = line.partition(b" ")
                if checksum != b"%08x" % crc32(content):
                    return
                yield json.loads(content)


def _line(content: dict[str, Any]) -> bytes:
    text = json.dumps(content, separators=(",", ":")).encode() + b"\n"
    return b"%08x %s" % (crc32(text), text)
