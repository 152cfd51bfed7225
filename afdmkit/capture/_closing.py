"""Turning a journal and its rows into a capture, without moving the rows where that can be done."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from afdmkit.capture._checksums import checksums_of, rows_per_checksum, run_bytes
from afdmkit.capture._chunk_index import ChunkIndex
from afdmkit.capture._grids import gathered_grids
from afdmkit.capture._journal import Journal
from afdmkit.capture._rows import Extent, RowWriter, Tally, pieces, write_at
from afdmkit.capture._structure import Holes, Structure
from afdmkit.capture._tags import TagColumns, tag_table, tag_type

# Rows are copied to a compact file if the gaps between them add more than this share.
_TOLERATED_GAPS = 1 / 16
# Tags are written this much at a time, as one long text makes all of a stream's tags that wide.
_TAG_TABLE_BYTES = 2**20
# Upper bounds, with a margin for the index's branches and for the tags' own checksums.
_INDEX_BYTES_PER_RUN, _INDEX_BYTES_PER_AXIS, _WITH_CHECKSUMS = 48, 9, 1.01


def close(journal: Journal) -> str:
    """Complete one of the workspace's parts as the capture, and return its name."""
    journal.workspace.release_room()
    placed = [path for path in (*journal.offsets, *journal.growing) if _bytes(journal, path)]
    planned = journal.manifest.entries
    as_reserved = all(journal.tallies[path].count == planned[path].rows for path in placed)
    if as_reserved and _around_reserved(journal):
        return "rows"
    stored = sum(_bytes(journal, path) for path in placed)
    end = max(_end(journal, path) for path in placed)
    if end > stored * (1 + _TOLERATED_GAPS) and journal.workspace.has_room_for(stored):
        with suppress(OSError):
            return _in_a_copy(journal)
    return "rows" if _around_chunks(journal, placed, end) else _in_a_copy(journal)


def room_to_close(rows: RowWriter, tally: Tally) -> int:
    """At most this much more disk goes to checksums, index and tags once `rows` reach `tally`."""
    before, run = rows.tally, rows_per_checksum(rows.row_bytes)
    runs = math.ceil(tally.count / run) - math.ceil(before.count / run)
    # A run has a checksum and a slot in the index. A tag has its position, its key and its value.
    per_run = _INDEX_BYTES_PER_RUN + _INDEX_BYTES_PER_AXIS * len(rows.entry.shape)
    tags = tally.tags * (8 + sum(tally.widths)) - before.tags * (8 + sum(before.widths))
    return runs * per_run + math.ceil(_WITH_CHECKSUMS * tags)


def _around_reserved(journal: Journal) -> bool:
    """False if this HDF5 places the streams elsewhere than the one that reserved their places."""
    entries, kept = journal.manifest.entries, {}
    with Structure() as structure:
        for path, offset in journal.offsets.items():
            found = structure.add_contiguous(path, entries[path], journal.tallies[path].count)
            if size := _bytes(journal, path):
                if found != offset:
                    return False
                kept[path] = offset, size
        _complete(structure, journal)
    filler = _Filler(journal, structure, "rows", staying=set(kept))
    filler.fill(sorted(kept.values()))
    return True


def _around_chunks(journal: Journal, placed: list[str], end: int) -> bool:
    """False if this HDF5 needs more of the file's start than was left to it."""
    entries, indices, past_indices = journal.manifest.entries, {}, end
    for path in placed:
        indices[path] = ChunkIndex(entries[path], journal.tallies[path].count, past_indices)
        past_indices += indices[path].size
    with Structure() as structure:
        start = structure.cover(past_indices)
        if any(offset < start for offset in journal.offsets.values()):
            return False
        for path, index in indices.items():
            structure.add_chunked(path, entries[path], journal.tallies[path].count, index)
        _complete(structure, journal)
    _Filler(journal, structure, "rows", set(placed), indices).fill([(start, end - start)])
    return True


def _in_a_copy(journal: Journal) -> str:
    with Structure() as structure:
        _complete(structure, journal)
    try:
        _Filler(journal, structure, "joined").fill([])
    except OSError:
        journal.workspace.open("joined").truncate(0)
        raise
    return "joined"


def _complete(structure: Structure, journal: Journal) -> None:
    manifest = journal.manifest
    if manifest.axes:
        manifest.lengths = {
            path: count
            for path, entry in manifest.entries.items()
            if (count := journal.tallies[path].count) != entry.rows
        }
    structure.complete(manifest, journal.tallies, gathered_grids(journal) if manifest.axes else {})


def _bytes(journal: Journal, path: str) -> int:
    return journal.tallies[path].count * journal.manifest.entries[path].row_bytes


def _end(journal: Journal, path: str) -> int:
    """Where a stream's last chunk ends. HDF5 reads it whole."""
    run = run_bytes(journal.manifest.entries[path].row_bytes)
    return journal.tallies[path].end + -_bytes(journal, path) % run


@dataclass
class _Filler:
    """Writes a structure to a part, and fills its holes. The `staying` rows are there already."""

    journal: Journal
    structure: Structure
    part: str
    staying: set[str] = field(default_factory=set)
    indices: dict[str, ChunkIndex] = field(default_factory=dict)
    _tags_written: dict[str, tuple[int, int]] = field(default_factory=dict)

    def fill(self, spared: list[Extent]) -> None:
        file = self.journal.workspace.open(self.part)
        self.structure.skeleton.save(file, spared)
        for path, before, news in self.journal.news():
            holes, row_bytes = self.structure.holes[path], self._row_bytes(path)
            if path in self.indices:
                self.indices[path].add(file, news["extents"])
            elif path not in self.staying:
                offset = holes.rows + before * row_bytes
                for piece in pieces(self.journal.file(path), news["extents"]):
                    write_at(file, offset, piece)
                    offset += len(piece)
            first_run = before // rows_per_checksum(row_bytes)
            _write_checksums(file, holes.checksums, first_run, news["checksums"])
            if news["tags"]["positions"]:
                self._write_tags(file, path, holes, news["tags"])

    def _row_bytes(self, path: str) -> int:
        return self.journal.manifest.entries[path].row_bytes

    def _write_tags(self, file: BinaryIO, path: str, holes: Holes, tags: TagColumns) -> None:
        widths = self.journal.tallies[path].widths
        row_bytes = tag_type(widths).itemsize
        run, step = run_bytes(row_bytes), max(_TAG_TABLE_BYTES // row_bytes, 1)
        written, last = self._tags_written.get(path, (0, 0))
        for start in range(0, len(tags["positions"]), step):
            content = tag_table(tags, widths, slice(start, start + step)).tobytes()
            checksums = checksums_of(content, run, written, last)
            write_at(file, holes.tags + written, content)
            _write_checksums(file, holes.tag_checksums, written // run, checksums)
            written, last = written + len(content), checksums[-1]
        self._tags_written[path] = written, last


def _write_checksums(file: BinaryIO, table: int, first: int, checksums: list[int]) -> None:
    write_at(file, table + 4 * first, np.array(checksums, "<u4").tobytes())
