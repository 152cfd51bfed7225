import json
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from afdmkit._errors import InputError
from afdmkit.formats import open_recording
from afdmkit_blocks import FileSource


def core(**fields):
    return {f"core:{name}": value for name, value in fields.items()}


@pytest.fixture
def pair(tmp_path):
    def write(content=bytes(200), captures=(), stem="run.2.4GHz", encoding="utf-8", **fields):
        top = core(**{"datatype": "ci8", "sample_rate": 10, **fields})
        text = json.dumps({"global": top, "captures": [core(**one) for one in captures]})
        (tmp_path / f"{stem}.sigmf-data").write_bytes(content)
        (tmp_path / f"{stem}.sigmf-meta").write_text(text, encoding)
        return tmp_path / f"{stem}.sigmf-meta"

    return write


def pack(folder):
    files = sorted(folder.iterdir())
    with tarfile.open(folder / "all.sigmf", "w") as archive:
        for file in files:
            archive.add(file, f"all/{file.name}")
    return folder / "all.sigmf"


@pytest.mark.parametrize("kind", "cr")
@pytest.mark.parametrize(
    ("name", "part", "scale", "offset"),
    [
        ("f32_le", "<f4", 1, 0),
        ("f64_be", ">f8", 1, 0),
        ("i32_le", "<i4", 2**31, 0),
        ("i16_be", ">i2", 2**15, 0),
        ("u16_le", "<u2", 2**15, 1),
        ("u8", "u1", 2**7, 1),
    ],
)
def test_datatypes_and_channels(pair, kind, name, part, scale, offset):
    meta = pair(np.arange(12).astype(part).tobytes(), datatype=kind + name, num_channels=3)
    values = np.arange(12) / scale - offset
    expected = (values.view(complex) if kind == "c" else values).reshape(-1, 3)
    for path in (meta, meta.with_suffix(".sigmf-data"), pack(meta.parent)):
        recording = open_recording(path)
        assert recording.has_channels
        assert_array_equal(recording.read(0, 9), expected, strict=True)


def test_two_real_channels_as_i_and_q(pair):
    recording = open_recording(pair(bytes([64, 32] * 3), datatype="ri8", num_channels=2), iq_axis=1)
    assert recording.read(0, 9).tolist() == [0.5 + 0.25j] * 3
    assert not recording.has_channels


@pytest.mark.parametrize("offset", [0, 500])
def test_headers_and_trailer_are_skipped(pair, offset):
    content = b"abc" + bytes([1, 0, 2, 0]) + b"d" + bytes([3, 0, 4, 0, 5]) + b"ef"
    captures = [{"sample_start": offset + at, "header_bytes": n} for at, n in [(0, 3), (2, 1)]]
    recording = open_recording(pair(content, captures, trailing_bytes=2, offset=offset))
    for start in range(4):
        assert_array_equal(recording.read(start, 2) * 128, [1, 2, 3, 4][start : start + 2])
    assert recording.gaps == ()
    assert "partial last sample" in recording.notes[0]


@pytest.mark.parametrize(
    ("first", "second", "gaps", "carrier"),
    [
        ({"global_index": 7}, {"global_index": 57}, (), None),
        ({"global_index": 7}, {"global_index": 60}, ((50, 3),), None),
        ({}, {"global_index": 60}, ((50, 10),), None),
        ({"global_index": 7}, {"global_index": 0}, ((50, None),), None),
        ({"frequency": 1e9}, {"frequency": 1e9}, (), 1e9),
        ({"frequency": 1e9}, {"frequency": 2e9}, ((50, None),), None),
        ({"datetime": "2024-01-01T00:00:00.0Z"}, {"datetime": "2024-01-01T00:00:05.0Z"}, (), None),
        (
            {"datetime": "2024-01-01T00:00:00.0Z"},
            {"datetime": "2024-01-01T00:00:05.3Z"},
            ((50, None),),
            None,
        ),
    ],
)
def test_discontinuities(pair, first, second, gaps, carrier):
    captures = [{"sample_start": 0, **first}, {"sample_start": 50, **second}]
    recording = open_recording(pair(captures=captures))
    assert (recording.gaps, recording.carrier) == (gaps, carrier)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings_and_letter_case(pair, encoding):
    meta = pair(encoding=encoding)
    meta.with_suffix(".sigmf-data").rename(meta.with_suffix(".SIGMF-DATA"))
    assert open_recording(meta.rename(meta.with_suffix(".SigMF-Meta"))).shape == (100,)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"datatype": "cf32"}, "_le or _be"),
        ({"dataset": "../secret"}, "same folder"),
        ({"dataset": "C:secret"}, "same folder"),
        ({"dataset": "absent.dat"}, "missing"),
        ({"num_channels": 0}, "whole number from 1"),
        ({"num_channels": 10**15}, "empty"),
        ({"sample_rate": "1e6"}, "without quotes"),
        ({"sample_rate": -1}, "positive"),
        ({"trailing_bytes": 10**12}, "truncated"),
        ({"sha512": "0" * 128}, "sha512"),
        ({"captures": [{"sample_start": 0}, {"sample_start": 101}]}, "truncated"),
        ({"captures": [{"sample_start": 5}, {"sample_start": 1}]}, "rising order"),
    ],
)
def test_bad_metadata(pair, fields, message):
    with pytest.raises(InputError, match=message):
        open_recording(pair(**fields))


@pytest.mark.parametrize("text", ["{", "[]", "[" * 10**5])
def test_not_metadata(pair, text):
    meta = pair()
    meta.write_text(text)
    with pytest.raises(InputError, match=r"JSON|global"):
        open_recording(meta)


def test_a_dataset_that_links_out(pair, tmp_path, data):
    meta = pair(dataset="link.dat")
    (tmp_path / "link.dat").symlink_to(data / "radio/whole_delays.cf32")
    for path in (meta, pack(tmp_path)):
        with pytest.raises(InputError, match="link"):
            open_recording(path)


def test_archives_with_several_recordings(pair, tmp_path):
    pair(stem="one")
    pair(bytes(3000), stem="two")
    archive = pack(tmp_path)
    with pytest.raises(InputError, match="one, two"):
        open_recording(archive)
    assert open_recording(archive, dataset="two").shape == (1500,)
    with tarfile.open(archive) as packed:
        cut = packed.getmember("all/two.sigmf-data").offset_data + 100
    archive.write_bytes(archive.read_bytes()[:cut])
    with pytest.raises(InputError, match="truncated"):
        open_recording(archive, dataset="two")


def test_an_archive_that_points_backwards(tmp_path):
    first, second = tarfile.TarInfo("a"), tarfile.TarInfo("b")
    second.size = -512
    headers = b"".join(member.tobuf(tarfile.GNU_FORMAT) for member in (first, second))
    (tmp_path / "a.sigmf").write_bytes(headers + bytes(1024))
    with pytest.raises(InputError, match=r"damaged|truncated"):
        open_recording(tmp_path / "a.sigmf")


def with_settings(meta, settings):
    document = json.loads(meta.read_text())
    document["global"]["afdmkit:settings"] = settings
    meta.write_text(json.dumps(document))
    return meta


def test_a_transmitters_settings_are_kept(pair):
    assert open_recording(pair()).settings == {}
    settings = {"n": 64, "delay_model": "paper", "pilot.indices": [1, 5], "window": True}
    meta = with_settings(pair(extensions=[{"name": "afdmkit", "optional": False}]), settings)
    assert open_recording(meta).settings == settings
    assert FileSource(source=str(meta)).describe().facts["delay_model"] == "paper"


@pytest.mark.parametrize("settings", [[1], {"n": None}, {"c1": np.nan}, {"n": [[[[[1]]]]]}])
def test_settings_must_be_plain_data(pair, settings):
    with pytest.raises(InputError, match="afdmkit:settings"):
        open_recording(with_settings(pair(), settings))


def test_an_unknown_extension_is_refused_only_if_required(pair):
    assert open_recording(pair(extensions=[{"name": "packed", "optional": True}])).shape == (100,)
    with pytest.raises(InputError, match="requires the SigMF extension 'packed'"):
        open_recording(pair(extensions=[{"name": "packed", "optional": False}]))


def test_rates_among_the_settings_count_only_where_the_core_fields_have_none(pair):
    recording = open_recording(with_settings(pair(), {"sample_rate": 5, "carrier": 2e12}))
    assert (recording.sample_rate, recording.carrier) == (10, 2e12)
