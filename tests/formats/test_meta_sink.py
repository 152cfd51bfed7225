"""GNU Radio's File Meta Sink: files that it writes itself, and one built from its layout."""

import struct
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from afdmkit import InputError
from afdmkit.formats import open_recording

RECORD = """
import pmt
from gnuradio import blocks, gr

def time(seconds, samples):
    return pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(0.9995 + samples / 1e6))

def record(name, tags, source=blocks.vector_source_c, size=8, kind=blocks.GR_FILE_FLOAT, vlen=1):
    tags = [gr.python_to_tag(dict(offset=at, key=pmt.intern(key), value=value, srcid=pmt.PMT_F))
            for at, key, value in tags]
    extra = pmt.to_pmt({"site": "roof", "gains": (1, 2.5), "trim": 1j})
    extra = pmt.dict_add(extra, pmt.intern("taps"), pmt.init_f32vector(3, [1, 2, 3]))
    for detached in (False, True):
        sink = blocks.file_meta_sink(size, f"{name}_{detached}.dat", 1e6, 1, kind, True, 300,
                                     extra, detached)
        graph = gr.top_block()
        graph.connect(source(list(range(2000 * vlen)), False, vlen, tags), sink)
        graph.run()
        sink.close()

START = [(0, "rx_time", time(1_700_000_000, 0)), (0, "rx_freq", pmt.from_double(5.8e9))]
record("plain", [])
record("shorts", START, blocks.vector_source_s, 4, blocks.GR_FILE_SHORT, 2)
record("overflows", START + [
    (450, "burst", pmt.PMT_T),
    (1000, "rx_time", time(1_700_000_000, 1000)),
    (1100, "rx_time", time(1_700_000_000, 1100 + 996)),
    (1100, "rx_freq", pmt.from_double(5.8e9)),
    (1400, "rx_time", time(1_700_000_000, 1400 + 997)),
    (1750, "burst", pmt.PMT_F),
    (1900, "rx_time", time(5, 0)),
])
record("retuned", START + [(700, "rx_freq", pmt.from_double(2.4e9))])
"""


@pytest.fixture(scope="module")
def folder(gnuradio_python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("meta_sink")
    subprocess.run([gnuradio_python, "-c", RECORD], cwd=folder, check=True, timeout=120)
    return folder


@pytest.mark.parametrize("ending", ["False.dat", "True.dat", "True.dat.hdr"])
@pytest.mark.parametrize(
    ("name", "carrier", "gaps"),
    [
        ("plain", None, ()),
        ("shorts", 5.8e9, ()),
        ("overflows", 5.8e9, ((1100, 996), (1400, 1), (1900, None))),
        ("retuned", None, ((700, 0),)),
    ],
)
def test_what_gnu_radio_writes(folder, ending, name, carrier, gaps):
    recording = open_recording(folder / f"{name}_{ending}")
    expected = np.arange(4000.0).view(complex) / 2**15 if name == "shorts" else np.arange(2000) + 0j
    assert_array_equal(recording.read(0, 9999), expected, strict=True)
    assert (recording.sample_rate, recording.carrier, recording.gaps) == (1e6, carrier, gaps)


def header(size, seconds):
    fields = {
        "strt": struct.pack(">BQ", 11, 150),
        "bytes": struct.pack(">BQ", 11, size),
        "cplx": b"\0",
        "type": struct.pack(">Bi", 3, 5),
        "size": struct.pack(">Bi", 3, 8),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, seconds, 4, 0),
        "rx_rate": struct.pack(">Bd", 4, 10),
        "version": struct.pack(">Bi", 3, 0),
    }
    keys = {key: struct.pack(">BBBH", 9, 7, 2, len(key)) + key.encode() for key in fields}
    return b"".join(keys[key] + value for key, value in fields.items()) + b"\6\6"


def test_a_sink_that_was_killed_or_a_file_that_was_cut(tmp_path):
    path, samples = tmp_path / "a.cf32", np.arange(10, dtype="<c8").tobytes()
    path.write_bytes(header(80, 0) + samples + header(0, 3) + samples)
    recording = open_recording(path)
    assert_array_equal(recording.read(0, 99), np.tile(np.arange(10), 2))
    assert recording.gaps == ((10, 20),)
    assert any("not closed" in note for note in recording.notes)
    for content in (header(80, 0) + samples[:-8], header(72, 0) + samples):
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated or damaged"):
            open_recording(path)


def test_times_that_suit_another_rate_are_pointed_out(tmp_path):
    segments = (header(80, seconds) + bytes(80) for seconds in (0, 4, 8))
    (tmp_path / "a.dat").write_bytes(b"".join(segments))
    assert "as at 2.5 Hz" in open_recording(tmp_path / "a.dat").notes[0]
