"""Writing a capture so that no kill and no full disk can cost more than its last moments."""

import io
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from afdmkit._arrays import Array
from afdmkit._errors import InputError, RunError
from afdmkit.capture import _skeleton
from afdmkit.capture._manifest import FORMAT_VERSION, Change, Manifest, as_data
from afdmkit.capture._migration import check_version, current_commit, current_manifest
from afdmkit.capture._reader import Capture, capture_in_memory, contents_of
from afdmkit.capture._rows import Rows, write_at
from afdmkit.capture._workspace import Workspace, partial_folder
from afdmkit.engine._stream import Tag, tags_between

_COMMIT_SECONDS = 0.5
_RESERVE_FROM_BYTES = 2**20
_MAX_NOTES = 200


class Writer:
    """Collects rows in a workspace, or in memory if there is none."""

    def __init__(self, manifest: Manifest, workspace: Workspace | None) -> None:
        self.manifest = manifest
        self._workspace = workspace
        self._rows_file = workspace.open("rows") if workspace else io.BytesIO()
        spill = workspace.open("spill") if workspace else io.BytesIO()
        offsets = self._reserve()
        self.streams = {
            path: Rows(entry, self._rows_file if path in offsets else spill, offsets.get(path))
            for path, entry in manifest.entries.items()
        }
        self._committed = time.monotonic()
        self._notes_committed = len(manifest.notes)
        self._changes_committed = len(manifest.changes)
        self._taking_over = False
        if workspace:
            contents = json.loads(manifest.model_dump_json())
            workspace.start({"version": FORMAT_VERSION, "manifest": contents, "offsets": offsets})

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
            kept = [tag._replace(position=tag.position - known) for tag in tags]
            with self._disk_errors():
                rows.append(items[known:], [tag for tag in kept if tag.position >= 0])
        self.commit_if_due()

    def take_over(self, earlier: Capture) -> None:
        """Start from an incomplete capture, which stays the record until all of it is copied."""
        self._taking_over = True
        for path in self.streams:
            stored = contents_of(earlier).stored(path)
            for start, items in contents_of(stored).batches():
                self.store(path, start, items, tags_between(stored.tags, start, start + len(items)))
        self.note(earlier.notes)
        self.manifest.changes += contents_of(earlier).manifest.changes[len(self.manifest.changes) :]
        self._taking_over = False

    def note(self, notes: list[str]) -> None:
        known = self.manifest.notes
        for note in notes:
            if note not in known and len(known) <= _MAX_NOTES:
                known.append(note if len(known) < _MAX_NOTES else "Further notes are left out.")

    def log_change(self, change: Change) -> None:
        """Call this before storing any row that the change affects, so that a kill keeps both."""
        self.manifest.changes.append(change.model_copy(update={"value": as_data(change.value)}))

    def commit_if_due(self) -> None:
        if time.monotonic() - self._committed > _COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        self._committed = time.monotonic()
        if self._workspace and not self._taking_over:
            changed = {path: news for path, rows in self.streams.items() if (news := rows.news())}
            notes = self.manifest.notes[self._notes_committed :]
            self._notes_committed += len(notes)
            changes = [one.model_dump() for one in self.manifest.changes[self._changes_committed :]]
            self._changes_committed += len(changes)
            if changed or notes or changes:
                with self._disk_errors():
                    self._workspace.commit({"streams": changed, "notes": notes, "changes": changes})

    def finish(self) -> Capture:
        self.commit()
        self.manifest.complete = True
        with self._disk_errors():
            return _assemble(self.manifest, self.streams, self._rows_file, self._workspace)

    def abandon(self) -> str:
        """Close the recording after a failure, and say what became of it."""
        if self._workspace is None:
            return ""
        with suppress(RunError):
            self.commit()
        path = self._workspace.path
        if not self._workspace.holds_work:
            return ""
        if not path.exists() or _continues(self._workspace):
            with suppress(RunError):
                recover_in(self._workspace)
                return f"The work so far is in {path}; --resume finishes it."
        return (
            f"The work so far is in {self._workspace.folder}. --resume finishes it, and "
            f"`afdmkit recover {path}` makes it a capture."
        )

    def _reserve(self) -> dict[str, int]:
        large = {
            path: entry
            for path, entry in self.manifest.entries.items()
            if (entry.rows or 0) * entry.row_bytes >= _RESERVE_FROM_BYTES
        }
        if not large:
            return {}
        skeleton = _skeleton.reserve(large)
        try:
            write_at(self._rows_file, skeleton.size - 1, b"\0")
        except OSError:
            # Under a limit on file size, rows in order of arrival save the most.
            return {}
        return {path: offset for path, offset in skeleton.offsets.items() if offset is not None}

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        with disk_errors(self._workspace.path if self._workspace else Path()):
            yield


@contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}. Make room on that disk.") from None


def recover(path: str | Path, *, force: bool = False) -> Capture:
    """Turn what an interrupted run left into an ordinary capture at `path`, marked incomplete.

    If that run was to replace an older capture, doing so with a fragment needs `force`.
    """
    path = Path(path)
    if path.suffix == ".partial":
        path = path.with_suffix("")
    if partial_folder(path).is_dir():
        with Workspace(path) as workspace:
            if workspace.holds_work:
                if path.exists() and not force and not _continues(workspace):
                    raise InputError(
                        f"{path} holds an earlier run. Move it, or add --force to replace it with "
                        "what the interrupted run left."
                    )
                recover_in(workspace)
    if not path.exists():
        raise InputError(
            f"there is nothing to recover for {path}: no run got as far as recording to it. "
            "Check the name, or run again."
        )
    return Capture(path)


def journalled_manifest(workspace: Workspace) -> Manifest:
    header = workspace.header()
    assert header is not None
    check_version(header["version"], workspace.folder)
    return current_manifest(header["manifest"], header["version"])


def recover_in(workspace: Workspace) -> None:
    manifest = journalled_manifest(workspace)
    if not (workspace.folder / "rows").exists() or _run_id(workspace.path) == manifest.run_id:
        # The kill came after the capture was put in place.
        workspace.clear()
        return
    header = workspace.header() or {}
    offsets = header["offsets"]
    with disk_errors(workspace.path):
        rows_file, spill = workspace.open("rows"), workspace.open("spill")
        streams = {
            path: Rows(entry, rows_file if path in offsets else spill, offsets.get(path))
            for path, entry in manifest.entries.items()
        }
        for line in workspace.commits():
            commit = current_commit(line, header["version"])
            manifest.changes += [Change(**change) for change in commit["changes"]]
            manifest.notes += commit["notes"]
            for path, news in commit["streams"].items():
                streams[path].restore(news)
        for rows in streams.values():
            rows.keep_intact()
        _assemble(manifest, streams, None, workspace).close()


def _continues(workspace: Workspace) -> bool:
    """Whether the capture at the workspace's path is this run's, or the one that it resumed."""
    manifest = journalled_manifest(workspace)
    return _run_id(workspace.path) in (manifest.run_id, manifest.resumes)


def _run_id(path: Path) -> str:
    with suppress(InputError), Capture(path) as capture:
        return contents_of(capture).manifest.run_id
    return ""


def _assemble(
    manifest: Manifest,
    streams: dict[str, Rows],
    rows_file: BinaryIO | None,
    workspace: Workspace | None,
) -> Capture:
    """Put the HDF5 structure around the rows: in `rows_file` if they lie right, else in a copy."""
    skeleton = _skeleton.build(manifest, streams)
    in_place = all(
        rows.offset is None
        or (rows.offset, rows.entry.rows) == (skeleton.offsets[path], rows.count)
        for path, rows in streams.items()
    )
    if in_place and rows_file:
        part, file = "rows", rows_file
    else:
        part, file = "joined", workspace.open("joined") if workspace else io.BytesIO()
    try:
        skeleton.save(file)
        for path, rows in streams.items():
            offset = skeleton.offsets[path]
            if offset is not None and rows.file is not file:
                for piece in rows.pieces():
                    write_at(file, offset, piece)
                    offset += len(piece)
    except OSError:
        if part == "joined":
            file.truncate(0)
        raise
    if workspace is None:
        return capture_in_memory(file)
    workspace.publish(part)
    return Capture(workspace.path)
