import json
import shutil
import zlib

import h5py
import numpy as np
import pytest
from chains import SMALL, assert_identical, everything, through

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Capture, Graph, InputError, Stream, Tag
from afdmkit.capture._reader import contents_of


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("format") / "a.h5"
    afdmkit.run("isac", SMALL | {"frames": 200}, output=path).close()
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "a.h5")


def flip(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 0x10]))


def test_plain_h5py_reads_the_fixed_names_and_checksums(path):
    shapes = {
        "x": (1200, 64),
        "y": (1200, 64),
        "truth": (6, 2, 4),
        "estimates": (1200, 2, 4),
        "crb": (6, 8, 8),
        "mcrb": (6, 8, 8),
        "pseudotrue": (6, 2, 4),
        "lb": (6, 2, 4, 4),
        "target_of_step": (6, 2),
    }
    with h5py.File(path) as file:
        assert {name: data.shape for name, data in file["streams"].items()} == shapes
        assert (file.attrs["format_version"], file.attrs["complete"]) == (2, True)
        assert list(file["metrics/mse"].attrs["columns"]) == ["gain", "doppler", "delay", "total"]
        assert file["streams/y"].attrs["noise_variance"] == pytest.approx(0.01)
        assert json.loads(file["manifest"][()])["points"][0]["blocks"]["noise"]["snr_db"] == 20
        y, checksums = file["streams/y"][:], file["checksums/streams/y"]
        step = checksums.attrs["rows_per_checksum"]
        assert [zlib.crc32(y[row : row + step]) for row in range(0, 1200, step)] == list(checksums)


def test_a_file_and_a_result_in_memory_are_alike(path):
    assert_identical(Capture(path), afdmkit.run("isac", SMALL | {"frames": 200}))
    assert [entry.name for entry in path.parent.iterdir()] == ["a.h5"]


def test_damage_is_reported_with_the_stream_and_rows(path):
    with h5py.File(path) as file:
        offset = file["streams/y"].id.get_offset()
    flip(path, offset + 700 * 64 * 16 + 5)
    with pytest.raises(InputError, match="rows 640 to 703 of streams/y fail their checksum"):
        Capture(path).verify()
    with pytest.raises(InputError, match="rows 640 to 703 of streams/y"):
        afdmkit.replay(path)
    assert Capture(path).stream("y")[:640].shape == (640, 64)


def test_no_flipped_byte_changes_a_value_unnoticed(tmp_path):
    path = tmp_path / "small.h5"
    with afdmkit.run("link", SMALL | {"scenes": 1, "frames": 2}, output=path) as capture:
        clean = everything(capture)
    caught = 0
    for offset in np.random.default_rng(0).integers(path.stat().st_size, size=150):
        flip(path, offset)
        try:
            with Capture(path) as capture:
                np.testing.assert_equal(everything(capture), clean)
        except InputError:
            caught += 1
        flip(path, offset)
    assert caught > 75


def test_a_newer_format_is_refused_by_name(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match=r"format version 3.*up to version 2\. Upgrade"):
        Capture(path)


def test_a_truncated_capture_is_refused(path):
    path.write_bytes(path.read_bytes()[:500_000])
    with pytest.raises(InputError, match="is damaged"):
        Capture(path)


def test_an_absurd_size_is_refused_before_reading(path):
    with h5py.File(path, "r+") as file:
        del file["streams/y"]
        file.create_dataset("streams/y", (10**12, 64), complex, chunks=(16, 64))
    with pytest.raises(InputError, match="declares 1000000000000 rows"):
        Capture(path)["y"]


def test_a_link_to_another_file_is_refused(path, original):
    with h5py.File(path, "r+") as file:
        del file["streams/y"]
        file["streams/y"] = h5py.ExternalLink(str(original), "streams/y")
    with pytest.raises(InputError, match="another file"):
        Capture(path)


def test_the_version_1_capture_opens_and_replays(data):
    with Capture(data / "version_1.h5") as capture:
        capture.verify()
        assert capture.stream("y").description.facts["waveform"].n == 32
        again = afdmkit.replay(capture)
        for name in ("estimates", "crb", "lb"):
            np.testing.assert_allclose(again[name], capture[name], rtol=1e-6, atol=1e-9)
    with Capture(data / "version_1_sweep.h5") as sweep:
        sweep.verify()
        assert sweep.metric("mse.total").shape == (2, 2)


def test_the_seed_still_gives_the_version_1_capture(data):
    with Capture(data / "version_1.h5") as capture:
        again = afdmkit.run("isac", contents_of(capture).manifest.flowgraph["settings"])
        for name in ("truth", "x", "y"):
            np.testing.assert_allclose(again[name], capture[name], atol=1e-12)


class Marked(afdmkit.Block):
    def describe(self, items):
        facts = {
            "taps": np.array([1j, np.nan]),
            "gain": 2j,
            "label": "µ",
            "far": np.inf,
            "none": None,
        }
        return Stream("items", items.dtype, items.shape, **facts)

    def work(self, items):
        if self.batch.start == 0:
            self.batch.tag(0, "größe", "ß")
        return items


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(5,), (5, 0), (5, 2, 3), (3, 40_000)])
def test_recorder_and_player_keep_items_facts_and_tags(tmp_path, dtype, shape):
    items = np.random.default_rng(1).integers(2, size=shape).astype(dtype)
    graph = Graph().connect(blocks.ArraySource(items), Marked(), afdmkit.Recorder("kept"))
    capture = afdmkit.run(graph, output=tmp_path / "r.h5", batch=2)
    facts = capture.stream("kept").description.facts
    np.testing.assert_equal(dict(facts), dict(Marked().describe(Stream("x", float)).facts))
    sink = blocks.ArraySink()
    afdmkit.run(Graph().connect(afdmkit.Player(tmp_path / "r.h5", stream="kept"), sink))
    np.testing.assert_array_equal(sink.items, items, strict=True)
    assert sink.tags == [Tag(0, "größe", "ß")]


def test_a_stored_stream_indexes_like_an_array(path):
    capture = Capture(path)
    stream, whole = capture.stream("y"), capture["y"]
    for key in (3, -1, np.s_[60:70], np.s_[9:2], np.s_[::7], np.s_[5:9, 3], np.s_[..., 0], [1, 5]):
        np.testing.assert_array_equal(stream[key], whole[key], strict=True)


def test_a_fact_that_cannot_be_stored_is_refused():
    class Odd(afdmkit.Block):
        def describe(self, items):
            return items.derive(handle=object())

    with pytest.raises(InputError, match="fact 'handle' is a object, which a capture cannot store"):
        through([1], Odd())
