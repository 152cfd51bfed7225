"""What a workspace's journal says, read a commit at a time so that its length costs no memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from afdmkit.capture._checksums import checksums_of, run_bytes
from afdmkit.capture._manifest import FORMAT_VERSION, Change, Manifest
from afdmkit.capture._migration import check_version, current_commit, current_header
from afdmkit.capture._rows import News, Tally, pieces
from afdmkit.capture._workspace import Scratch, Workspace


@dataclass
class Journal:
    """A recording in its workspace.

    The streams with `offsets` have those places reserved in the part "rows". The `growing` ones
    take chunks after them, and all others are in the part "spill".
    """

    workspace: Workspace | Scratch
    manifest: Manifest
    offsets: dict[str, int]
    growing: list[str]
    version: int = FORMAT_VERSION
    tallies: dict[str, Tally] = field(default_factory=dict)

    @classmethod
    def left_in(cls, workspace: Workspace) -> "Journal":
        """The plan of an interrupted run. `replay` adds what it recorded."""
        written = workspace.header()
        assert written is not None
        check_version(version := written["version"], workspace.folder)
        header = current_header(written)
        return cls(workspace, header["manifest"], header["offsets"], header["growing"], version)

    def is_placed(self, path: str) -> bool:
        return path in self.offsets or path in self.growing

    def file(self, path: str) -> BinaryIO:
        return self.workspace.open("rows" if self.is_placed(path) else "spill")

    def replay(self, *, check_rows: bool) -> None:
        """Gather the notes and changes, and tally each stream up to its first unsound commit."""
        self.tallies = {path: Tally() for path in self.manifest.entries}
        ended: set[str] = set()
        for commit in self._commits():
            self.manifest.notes += commit["notes"]
            self.manifest.changes += [Change(**change) for change in commit["changes"]]
            self.manifest.worker_versions = commit["worker_versions"]
            for path, news in commit["streams"].items():
                if path not in ended and self._sound(path, news, check_rows):
                    self.tallies[path] = self.tallies[path].after(news)
                else:
                    ended.add(path)

    def news(self) -> Iterator[tuple[str, int, News]]:
        """All that is tallied, in order: a stream, the rows that it had, and what it gained."""
        counts = dict.fromkeys(self.tallies, 0)
        for commit in self._commits():
            for path, news in commit["streams"].items():
                if counts[path] < self.tallies[path].count:
                    yield path, counts[path], news
                    counts[path] = news["count"]

    def _commits(self) -> Iterator[dict[str, Any]]:
        return (current_commit(commit, self.version) for commit in self.workspace.commits())

    def _sound(self, path: str, news: News, check_rows: bool) -> bool:
        row_bytes, tally = self.manifest.entries[path].row_bytes, self.tallies[path]
        stored, end = tally.count * row_bytes, news["count"] * row_bytes
        gained = sum(length for _, length in news["extents"])
        if news["count"] <= tally.count or stored + gained != end:
            return False
        if not check_rows:
            return True
        run, last = run_bytes(row_bytes), tally.checksum
        found: list[int] = []
        for piece in pieces(self.file(path), news["extents"]):
            if stored % run:
                del found[-1:]
            found += checksums_of(piece, run, stored, last)
            stored, last = stored + len(piece), found[-1]
        return stored == end and found == news["checksums"]
