"""Writing a capture so that no kill and no full disk can cost more than its last moments."""

import time
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from afdmkit._arrays import Array
from afdmkit._errors import RunError
from afdmkit.capture._closing import close, room_to_close
from afdmkit.capture._journal import Journal
from afdmkit.capture._manifest import FORMAT_VERSION, Change, Manifest, as_data
from afdmkit.capture._reader import Capture, contents_of, written_capture
from afdmkit.capture._recovery import continues_capture, recover_in
from afdmkit.capture._rows import Arena, News, RowWriter, Tally, merged, write_at
from afdmkit.capture._sharing import packed, with_members
from afdmkit.capture._structure import Structure
from afdmkit.capture._workspace import Scratch, Workspace, disk_errors
from afdmkit.engine._stream import Tag, tags_between

# The most work that a kill can cost.
_COMMIT_SECONDS = 0.5
# A smaller stream is quicker to copy at the end than to give a place beforehand.
_RESERVE_FROM_BYTES = 2**20
# A block that warns of every frame must not make the manifest grow without end.
_MAX_NOTES = 200
# JSON writes an emoji as two escapes of six characters.
_MOST_BYTES_PER_LETTER = 12
# What HDF5 needs of the file's start, and of the disk for one stream's objects, with a margin.
_FRONT_BYTES = 2**12
_OBJECT_BYTES = 2**16


class Writer:
    """Collects rows in a workspace, or in memory if there is none.

    It remembers nothing of what it has committed, so a run of any length takes the same memory.
    """

    def __init__(self, manifest: Manifest, workspace: Workspace | None) -> None:
        self.manifest, self._workspace = manifest, workspace
        self._journal = journal = Journal(workspace or Scratch(), manifest, {}, [])
        journal.workspace.open("rows")
        arena = Arena(max(self._reserve(), _FRONT_BYTES))
        if not manifest.axes:
            # A sweep keeps no signals, and a chunk for each of its streams would dwarf them.
            journal.growing = [path for path, one in manifest.entries.items() if one.rows is None]
        places = journal.offsets | dict.fromkeys(journal.growing, arena)
        self.streams = {
            path: RowWriter(entry, journal.file(path), places.get(path))
            for path, entry in manifest.entries.items()
        }
        self._news: dict[str, list[News]] = {}
        self._committed = time.monotonic()
        self._notes_committed, self._changes_committed = len(manifest.notes), len(manifest.changes)
        self._taking_over = False
        self._room_to_close = self._room_to_commit = 0
        if workspace:
            plan = {
                "version": FORMAT_VERSION,
                "offsets": journal.offsets,
                "growing": journal.growing,
            }
            size = workspace.start(with_members(plan, manifest=packed(manifest)))
            self._keep_room(2 * size + _OBJECT_BYTES * (1 + len(manifest.entries)))

    @property
    def empty(self) -> bool:
        """Whether there are streams, and none of them got a row."""
        return bool(self.streams) and not any(rows.count for rows in self.streams.values())

    def store(self, path: str, position: int, items: Array, tags: list[Tag]) -> None:
        """Add the rows from `position` on, less any that a resumed capture has already."""
        rows = self.streams[path]
        known = rows.count - position
        if known < 0:
            raise RunError(f"rows {rows.count} to {position} of {path} were never delivered.")
        if known < len(items):
            if known:
                moved = (tag._replace(position=tag.position - known) for tag in tags)
                tags = [tag for tag in moved if tag.position >= 0]
            with self._disk_errors():
                self._append(path, items[known:], tags)
        self.commit_if_due()

    def take_over(self, earlier: Capture) -> None:
        """Start from an incomplete capture, which stays the record until all of it is copied."""
        self._taking_over = True
        contents = contents_of(earlier)
        for path in self.streams:
            stored = contents_of(contents.stored(path))
            for start, items in stored.batches():
                self.store(path, start, items, tags_between(stored.tags, start, start + len(items)))
        self.note(earlier.notes)
        self.manifest.worker_versions[:0] = contents.manifest.worker_versions
        for change in contents.manifest.changes[len(self.manifest.changes) :]:
            self.log_change(change)
        self.commit()
        with self._disk_errors():
            if self._workspace:
                self._workspace.flush()
            self._taking_over = False
            self._write_commit()

    def note(self, notes: list[str]) -> None:
        known = self.manifest.notes
        for note in notes:
            if note not in known and len(known) <= _MAX_NOTES:
                known.append(note if len(known) < _MAX_NOTES else "Further notes are left out.")
                self._room_to_close += _MOST_BYTES_PER_LETTER * len(note)

    def log_change(self, change: Change) -> None:
        """Call this before storing any row that the change affects, so that a kill keeps both."""
        change = change.model_copy(update={"value": as_data(change.value)})
        self.manifest.changes.append(change)
        self._room_to_close += 2 * len(change.model_dump_json())

    def commit_if_due(self) -> None:
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        self._committed = time.monotonic()
        notes, changes = len(self.manifest.notes), len(self.manifest.changes)
        if self._news or (notes, changes) != (self._notes_committed, self._changes_committed):
            with self._disk_errors():
                self._write_commit()

    def finish(self) -> Capture:
        self.commit()
        self.manifest.complete = True
        self._journal.tallies = {path: rows.tally for path, rows in self.streams.items()}
        # A long sweep's books take hundreds of megabytes, which closing can use again.
        self.streams.clear()
        with self._disk_errors():
            part = close(self._journal)
            if self._workspace is None:
                return written_capture(self._journal.workspace.open(part), self.manifest)
            self._workspace.publish(part)
        return written_capture(self._workspace.path, self.manifest)

    def abandon(self) -> str:
        """Close the recording after a failure, and say what became of it."""
        if self._workspace is None:
            return ""
        with suppress(RunError, OSError):
            self._workspace.release_room()
            self.commit()
        path = self._workspace.path
        if not self._workspace.holds_work:
            return ""
        if not path.exists() or continues_capture(self._workspace):
            with suppress(RunError):
                recover_in(self._workspace, check_rows=False)
                return f"The work so far is in {path}; --resume finishes it."
        return (
            f"The work so far is in {self._workspace.folder}. --resume finishes it, and "
            f"`afdmkit recover {path}` makes it a capture."
        )

    def _append(self, path: str, items: Array, tags: list[Tag]) -> None:
        rows = self.streams[path]
        news = rows.write(items, tags)
        tally = rows.tally.after(news)
        if self._journal.growing:
            copied = 0 if self._journal.is_placed(path) else items.nbytes
            self._keep_room(copied + room_to_close(rows, tally), _room_in_journal(news, tally))
        self._news.setdefault(path, []).append(news)
        rows.accept(news, tally)
        if self._workspace:
            self._workspace.wrote(items.nbytes)

    def _keep_room(self, to_close: int, to_commit: int = 0) -> None:
        """A run of unknown length may fill the disk, so it holds the room to close in."""
        if self._workspace and self._journal.growing:
            self._room_to_close += to_close
            self._room_to_commit += to_commit
            self._workspace.keep_room(self._room_to_close + self._room_to_commit)

    def _write_commit(self) -> None:
        entries = self.manifest.entries
        notes = self.manifest.notes[self._notes_committed :]
        changes = self.manifest.changes[self._changes_committed :]
        self._journal.workspace.commit(
            {
                "streams": {path: merged(news, entries[path]) for path, news in self._news.items()},
                "notes": notes,
                "changes": [change.model_dump() for change in changes],
                "worker_versions": self.manifest.worker_versions,
                "copying": self._taking_over,
            }
        )
        self._news, self._room_to_commit = {}, 0
        self._notes_committed += len(notes)
        self._changes_committed += len(changes)

    def _reserve(self) -> int:
        """Give the large streams of known length their final places, and return where those end."""
        large = [
            (path, entry, entry.rows)
            for path, entry in self.manifest.entries.items()
            if entry.rows and entry.rows * entry.row_bytes >= _RESERVE_FROM_BYTES
        ]
        if not large:
            return 0
        with Structure() as structure:
            offsets = {path: structure.add_contiguous(path, one, rows) for path, one, rows in large}
        try:
            write_at(self._journal.workspace.open("rows"), structure.skeleton.size - 1, b"\0")
        except OSError:
            # Under a limit on file size, rows in order of arrival save the most.
            return 0
        self._journal.offsets = offsets
        return structure.skeleton.size

    def _disk_errors(self) -> AbstractContextManager[None]:
        return disk_errors(self._workspace.path if self._workspace else Path())


def _room_in_journal(news: News, tally: Tally) -> int:
    """An upper bound: a number takes up to 20 digits, and escaping up to triples a text."""
    numbers = len(news["checksums"]) + 2 * len(news["extents"])
    return 20 * numbers + len(news["tags"]["positions"]) * (26 + 3 * sum(tally.widths))
