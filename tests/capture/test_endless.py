"""Streams of unknown length: constant memory, no second copy, and a full disk."""

import errno
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Capture, Graph, InputError, RunError, Tag
from afdmkit.capture import (
    _checksums,
    _chunk_index,
    _closing,
    _rows,
    _skeleton,
    _workspace,
    _writer,
)
from afdmkit.capture._manifest import Entry, Manifest
from afdmkit.capture._reader import contents_of
from afdmkit.capture._workspace import Workspace
from afdmkit.capture._writer import Writer
from afdmkit.engine._stream import tags_between

WRITERS = (_chunk_index, _closing, _rows, _skeleton, _workspace, _writer)


def plan(run_id="run", **streams):
    """Each stream is given as (item shape, planned rows)."""
    entries = {
        f"streams/{name}": Entry(kind="items", dtype="int64", shape=shape, facts={}, rows=rows)
        for name, (shape, rows) in streams.items()
    }
    return Manifest(run_id=run_id, entries=entries)


def items_of(entry, start, stop):
    """Every value says where it belongs."""
    size = int(np.prod(entry.shape))
    return np.arange(start * size, stop * size, dtype=np.int64).reshape(stop - start, *entry.shape)


def tags_of(start, stop):
    return [
        Tag(at - start, "flag", "a\n,ß" * (at % 3 + 1))
        if at % 2
        else Tag(at - start, "größe", at / 7)
        for at in range(start, stop)
    ]


def feed(writer, count):
    for path, rows in writer.streams.items():
        start = rows.count
        items = items_of(rows.entry, start, start + count)
        writer.store(path, start, items, tags_of(start, start + count))


def assert_right(capture):
    """Plain h5py finds each row, tag and checksum. Returns the streams' lengths."""
    capture.verify()
    lengths = []
    with h5py.File(capture.path) as file:
        for path, entry in contents_of(capture).manifest.entries.items():
            rows = file[path][:]
            np.testing.assert_array_equal(rows, items_of(entry, 0, len(rows)))
            assert contents_of(capture).stored(path).tags == tags_of(0, len(rows))
            for name in (path, f"tags/{path}"):
                table, sums = file[name][:], file[f"checksums/{name}"]
                run = sums.attrs["rows_per_checksum"]
                starts = range(0, len(table), run) if table.size else []
                assert [zlib.crc32(table[at : at + run]) for at in starts] == sums[:].tolist()
            lengths.append(len(rows))
    return lengths


@pytest.fixture
def in_place(monkeypatch):
    monkeypatch.setattr(Workspace, "has_room_for", lambda *_: False)


@pytest.mark.long
@pytest.mark.parametrize(
    "chunks", [1, 2, 64, 65, 128, 4097, pytest.param(4096, marks=pytest.mark.slow)]
)
def test_hdf5_finds_every_chunk_through_indices_of_each_depth(
    tmp_path, monkeypatch, in_place, chunks
):
    monkeypatch.setattr(_checksums, "_RUN_BYTES", 96)
    with Workspace(tmp_path / "a.h5") as workspace:
        writer = Writer(plan(flat=([], None), cube=([2, 3], None)), workspace)
        for start in range(0, 2 * chunks - 1, 700):
            feed(writer, min(700, 2 * chunks - 1 - start))
        with writer.finish() as capture:
            assert assert_right(capture) == [2 * chunks - 1] * 2
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        cube = file["streams/cube"]
        assert cube.id.get_num_chunks() == chunks
        # HDF5 can go on from our index, so it is one that HDF5 could have made.
        cube.resize(len(cube) + 300, axis=0)
        cube[-300:] = np.arange(cube.size - 1800, cube.size).reshape(300, 2, 3)
        np.testing.assert_array_equal(cube[:].ravel(), np.arange(cube.size))


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_streams_is_finished_or_recovered_right(tmp_path, monkeypatch, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.h5"
    monkeypatch.setattr(_writer, "_RESERVE_FROM_BYTES", 2**16)
    monkeypatch.setattr(Workspace, "has_room_for", lambda *_: seed % 3 == 0)
    sizes = rng.integers(1, 40, 5).tolist()
    shapes = [[], [0], [3], [700], [2, 4500]]
    lengths = [None, None, sum(sizes), 2 * sum(sizes)]
    streams = {name: (shapes[rng.integers(5)], lengths[rng.integers(4)]) for name in "abcd"}
    with Workspace(path) as workspace:
        writer = Writer(plan(**streams), workspace)
        for size in sizes:
            feed(writer, size)
            if rng.random() < 0.5:
                writer.commit()
        writer.commit()
        if seed % 2:
            writer.finish().close()
    with afdmkit.recover(path) as capture:
        assert assert_right(capture) == [sum(sizes)] * 4
        assert capture.complete == bool(seed % 2)


def test_recovery_stops_before_rows_that_a_power_cut_lost(tmp_path):
    with Workspace(tmp_path / "a.h5") as workspace:
        writer = Writer(plan(y=([100], None)), workspace)
        for _ in range(4):
            feed(writer, 50)
            writer.commit()
        _rows.write_at(workspace.open("rows"), writer.streams["streams/y"].tally.end - 60_000, b"?")
    with afdmkit.recover(tmp_path / "a.h5") as capture:
        assert assert_right(capture) == [100]


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize(("width", "share_in_rows"), [(512, 0.75), (1, 0.02)])
def test_a_full_disk_leaves_a_capture(tmp_path, monkeypatch, width, share_in_rows, killed):
    disk, path, real_write = 5_000_000, tmp_path / "a.h5", _rows.write_at

    def write(file, offset, content):
        used = sum(part.stat().st_size for part in tmp_path.rglob("*") if part.is_file())
        fits = max(file.seek(0, 2) + disk - used - offset, 0)
        real_write(file, offset, content[:fits])
        if fits < len(content):
            raise OSError(errno.ENOSPC, "No space left on device")

    for module in WRITERS:
        monkeypatch.setattr(module, "write_at", write)
    monkeypatch.setattr(_writer, "_COMMIT_SECONDS", -1 if killed else 1000)
    with Workspace(path) as workspace:
        writer = Writer(plan(one=([width], None), other=([width], None)), workspace)
        with pytest.raises(RunError, match=r"No space left on device\. Make room"):
            while True:
                feed(writer, 20 if width > 1 else 500)
        if not killed:
            assert f"The work so far is in {path};" in writer.abandon()
    with afdmkit.recover(path) as capture:
        lengths = assert_right(capture)
    assert 8 * width * sum(lengths) > share_in_rows * disk
    assert killed or lengths == [rows.count for rows in writer.streams.values()]
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.h5"]


@pytest.mark.long
def test_memory_does_not_grow_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(_writer, "_COMMIT_SECONDS", -1)
    monkeypatch.setattr(_checksums, "_RUN_BYTES", 512)
    monkeypatch.setattr("afdmkit.capture._stored._BATCH_TAGS", 250)

    def record(path, batches):
        with Workspace(path) as workspace:
            writer = Writer(plan(one=([8], None), other=([], None)), workspace)
            for _ in range(batches):
                feed(writer, 250)

    def read(path, _):
        with Capture(path) as capture:
            capture.verify()
            assert len(capture.flags) == 3

    def resume(path, _):
        with Workspace(path) as workspace:
            writer = Writer(plan("again", one=([8], None), other=([], None)), workspace)
            with Capture(path) as earlier:
                writer.take_over(earlier)
            writer.finish().close()

    def play(path, _):
        class Discard(afdmkit.Block):
            outputs = ()

            def work(self, items):
                assert len(self.batch.tags) == len(items)

        graph = Graph().connect(afdmkit.Player(path, stream="one"), Discard())
        afdmkit.run(graph, batch=250, workers=1)

    def peak(step, batches):
        tracemalloc.start()
        try:
            step(tmp_path / f"{batches}.h5", batches)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # This array of 31 MB is made once in a process, and would hide any other peak.
    afdmkit.run(Graph().connect(blocks.ArraySource([1]), blocks.ArraySink()))
    for step in (record, lambda path, _: afdmkit.recover(path).close(), read, play, resume):
        # Holding the further 7,000 tags of one stream would take about a megabyte.
        assert peak(step, 32) - peak(step, 4) < 150_000, step


def test_stored_tags_index_like_a_list_and_show_damage(tmp_path):
    path, tags = tmp_path / "a.h5", tags_of(0, 5000)
    with Workspace(path) as workspace:
        writer = Writer(plan(y=([], None)), workspace)
        feed(writer, 5000)
        with writer.finish() as capture:
            stored = contents_of(capture.stream("y")).tags
            for key in (0, -1, 3000, np.s_[10:4000], np.s_[9:2], np.s_[::-7], np.s_[5::900]):
                assert stored[key] == tags[key]
            assert tags_between(stored, 1234, 4321) == tags_of(1234, 4321)
    with h5py.File(path, "r+") as file:
        file["tags/streams/y"][4999] = 4999, b"flag", b"7"
    with Capture(path) as capture, pytest.raises(InputError, match="4999 of tags/streams/y fail"):
        capture.verify()


def test_a_kill_while_resuming_leaves_the_earlier_capture(tmp_path, monkeypatch):
    monkeypatch.setattr(_writer, "_COMMIT_SECONDS", -1)
    path, streams = tmp_path / "a.h5", {"one": ([], None), "other": ([], None)}
    with Workspace(path) as workspace:
        feed(Writer(plan(**streams), workspace), 9)
    with afdmkit.recover(path) as earlier, Workspace(path) as workspace:
        writer = Writer(plan("again", **streams).model_copy(update={"resumes": "run"}), workspace)
        monkeypatch.setattr(writer, "note", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            writer.take_over(earlier)
        assert list(workspace.commits()) and not workspace.holds_work
    with afdmkit.recover(path) as capture:
        assert assert_right(capture) == [9, 9]
