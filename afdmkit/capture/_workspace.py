"""FILE.h5.partial, the folder that holds a capture until it is whole.

lock       held by the one process that may write
manifest   the planned streams, and where each one's rows go
rows       the capture to be: large streams go straight to their final place
spill      the other streams' rows, in order of arrival
journal    one checksummed line per commit; rows count only once a line names them
room       filler that is deleted to close a run of unknown length on a full disk
joined     a compact copy, while a run that ended early is closed
"""

import errno
import io
import json
import os
import shutil
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from filelock import FileLock, Timeout
from zlib_ng.zlib_ng import crc32

from afdmkit._errors import InputError, RunError
from afdmkit.capture import _replacing
from afdmkit.capture._rows import write_at
from afdmkit.capture._sharing import as_json

_PARTS = ("manifest", "journal", "rows", "spill", "joined", "room")
# The filler grows by this much at a time, so that few commits have to write any.
_ROOM_STEP_BYTES = 2**18
# Flushing more often costs more than it saves, and less often leaves more for the end.
_FLUSH_STEP_BYTES = 2**24
_WINDOWS = os.name == "nt"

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


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise RunError(_in_use(path)) from None
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Make room on that disk." if full else "Check that disk."
        raise RunError(f"cannot write {path}: {error.strerror}. {remedy}") from None


class Scratch:
    """The workspace of a capture that stays in memory."""

    def __init__(self) -> None:
        self._files: defaultdict[str, BinaryIO] = defaultdict(io.BytesIO)
        self._journal: list[str] = []

    def open(self, part: str) -> BinaryIO:
        return self._files[part]

    def commit(self, news: dict[str, Any]) -> None:
        self._journal.append(json.dumps(news))

    def commits(self) -> Iterator[dict[str, Any]]:
        return map(json.loads, self._journal)

    def has_room_for(self, size: int) -> bool:
        return True

    def release_room(self) -> None:
        """Memory needs none kept."""


class Workspace:
    """Entering takes the lock. Leaving removes the folder unless it holds work."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = partial_folder(path)
        self._files: dict[str, BinaryIO] = {}
        self._journal_end = self._room = self._unflushed = 0
        self._flusher = ThreadPoolExecutor(1)
        self._flushing: Future[None] | None = None

    def __enter__(self) -> Self:
        try:
            self._check_name()
            self.folder.mkdir(exist_ok=True)
            self._lock = FileLock(self.folder / "lock", timeout=0)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"another run is writing {self.path}. Wait for it, or choose another file."
            ) from None
        except OSError as error:
            remedy = "Choose a folder that exists and that you can write to."
            if error.errno in (errno.ENAMETOOLONG, errno.EINVAL):
                remedy = "Choose a shorter or plainer name."
            raise InputError(f"cannot write {self.path}: {error.strerror}. {remedy}") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._flusher.shutdown()
        self._close_files()
        spent = not self.holds_work
        # POSIX needs the lock deleted while it is held, or two runs could come to hold it.
        if spent:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._lock.release()
        # Windows deletes no open file: not our lock until now, nor one that another run has taken.
        if spent and _WINDOWS:
            with suppress(OSError):
                (self.folder / "lock").unlink(missing_ok=True)
                self.folder.rmdir()

    @property
    def holds_work(self) -> bool:
        """An unfinished copy of the capture that is being resumed does not count."""
        return any(not commit.get("copying") for commit in self.commits())

    def open(self, part: str) -> BinaryIO:
        if part not in self._files:
            (self.folder / part).touch()
            self._files[part] = (self.folder / part).open("r+b", buffering=0)
        return self._files[part]

    def start(self, header: bytes) -> int:
        """Begin a recording with its header as JSON, and return the size that this takes."""
        if _replacing.held_elsewhere(self.path):
            raise InputError(_in_use(self.path))
        write_at(self.open("manifest"), 0, line := _line(header))
        self._journal_end = 0
        return len(line)

    def commit(self, news: dict[str, Any]) -> None:
        line = _line(as_json(news))
        write_at(self.open("journal"), self._journal_end, line)
        self._journal_end += len(line)

    def header(self) -> dict[str, Any] | None:
        return next(self._lines("manifest"), None)

    def commits(self) -> Iterator[dict[str, Any]]:
        started = os.access(self.folder / "manifest", os.R_OK)
        return self._lines("journal") if started else iter(())

    def has_room_for(self, size: int) -> bool:
        return shutil.disk_usage(self.folder).free > size

    def keep_room(self, size: int) -> None:
        """Take up at least `size` bytes of the disk, with filler that no file system can shrink."""
        while self._room < size:
            write_at(self.open("room"), self._room, os.urandom(_ROOM_STEP_BYTES))
            self._room += _ROOM_STEP_BYTES

    def release_room(self) -> None:
        self._delete("room")
        self._room = 0

    def wrote(self, size: int) -> None:
        """Send rows on to the disk in the background, so that closing has little to wait for."""
        self._unflushed += size
        if self._unflushed >= _FLUSH_STEP_BYTES and (not self._flushing or self._flushing.done()):
            self._await_flush()
            self._flushing = self._flusher.submit(os.fsync, self.open("rows").fileno())
            self._unflushed = 0

    def flush(self) -> None:
        self._await_flush()
        for file in self._files.values():
            _replacing.flush(file)

    def publish(self, part: str) -> None:
        """Make a part the capture, in one step."""
        self._await_flush()
        _replacing.flush(self.open(part))
        self._close_files()
        _replacing.replace(self.folder / part, self.path)
        self.clear()

    def clear(self) -> None:
        with suppress(OSError):
            self._await_flush()
        for part in _PARTS:
            self._delete(part)

    def _await_flush(self) -> None:
        """The system reports a failed write to one flush alone, so its error must be passed on."""
        flushing, self._flushing = self._flushing, None
        if flushing:
            flushing.result()

    def _check_name(self) -> None:
        if "\0" in str(self.path):
            raise InputError(f"{str(self.path)!r} cannot name a file. Choose a plainer name.")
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

    def _delete(self, part: str) -> None:
        if part in self._files:
            self._files.pop(part).close()
        (self.folder / part).unlink(missing_ok=True)

    def _close_files(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

    def _lines(self, part: str) -> Iterator[dict[str, Any]]:
        if not os.access(self.folder / part, os.R_OK):
            return
        with (self.folder / part).open("rb") as file:
            for line in file:
                checksum, _, content = line.partition(b" ")
                if checksum != b"%08x" % crc32(content):
                    return
                yield json.loads(content)


def _line(text: bytes) -> bytes:
    return b"%08x %s\n" % (crc32(b"\n", crc32(text)), text)


def _in_use(path: Path) -> str:
    return (
        f"cannot replace {path}: another program has it open, or it is read-only. "
        "Close it there, or choose another name."
    )
