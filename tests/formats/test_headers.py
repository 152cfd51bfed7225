"""Formats that are a header before raw samples. Each file is built here from its specification."""

import io
import pickle
import struct
import tarfile
import wave
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from afdmkit import InputError
from afdmkit.formats import open_recording

COUNTS = np.random.default_rng(0).integers(-100, 100, (50, 2))
SAMPLES = COUNTS @ [1, 1j]


@pytest.fixture
def opened(tmp_path):
    def save_and_open(content, name="radio.bin", **options):
        (tmp_path / name).write_bytes(content)
        return pickle.loads(pickle.dumps(open_recording(tmp_path / name, **options)))

    return save_and_open


def assert_reads(recording, expected):
    assert_array_equal(recording.read(0, 999), expected, strict=True)
    assert_array_equal(recording.read(7, 5), expected[7:12])


def chunk(name, content, size=None, order="<"):
    length = struct.pack(f"{order}I", len(content) if size is None else size)
    return name + length + content + bytes(len(content) % 2)


def wav(data, *others, code=1, tracks=2, width=2, magic=b"RIFF", size=None, extra=b"", after=b""):
    order = ">" if magic == b"RIFX" else "<"
    layout = struct.pack(f"{order}HHIIHH", code, tracks, 48000, 0, tracks * width, 8 * width)
    chunks = [
        *others,
        chunk(b"fmt ", layout + extra, None, order),
        chunk(b"data", data, size, order),
    ]
    return chunk(magic, b"".join([b"WAVE", *chunks, after]), None, order)


SHORTS = COUNTS.astype("<i2").tobytes()


@pytest.mark.parametrize(
    ("dtype", "offset", "scale"),
    [("u1", 128, 2**7), ("i2", 0, 2**15), ("i4", 0, 2**31), ("f4", 0, 1), ("f8", 0, 1)],
)
def test_wav_from_scipy(opened, dtype, offset, scale):
    wavfile.write(content := io.BytesIO(), 2_400_000, (COUNTS + offset).astype(dtype))
    recording = opened(content.getvalue())
    assert_reads(recording, SAMPLES / scale)
    assert (recording.sample_rate, recording.format) == (2.4e6, "wav")


def test_wav_of_24_bits(opened):
    counts = (COUNTS * 83_001).ravel().tolist()
    with wave.open(content := io.BytesIO(), "wb") as writer:
        writer.setparams((2, 3, 8000, 0, "NONE", ""))
        writer.writeframes(b"".join(count.to_bytes(3, "little", signed=True) for count in counts))
    big = b"".join(count.to_bytes(3, "big", signed=True) for count in counts)
    for one in (content.getvalue(), wav(big, width=3, magic=b"RIFX")):
        assert_reads(opened(one), SAMPLES * 83_001 / 2**23)


def test_wav_extensible_rf64_and_odd_chunks(opened):
    subformat = struct.pack("<HHII", 22, 32, 3, 3) + bytes.fromhex("00001000800000aa00389b71")
    floats = COUNTS.astype("<f4").tobytes()
    assert_reads(opened(wav(floats, code=0xFFFE, width=4, extra=subformat)), SAMPLES)
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, len(SHORTS), 50, 0))
    tail = chunk(b"LIST", b"INFO")
    rf64 = wav(SHORTS, sizes, chunk(b"JUNK", b"odd"), magic=b"RF64", size=2**32 - 1, after=tail)
    assert_reads(opened(rf64), SAMPLES / 2**15)


@pytest.mark.parametrize("size", [0, 2**32 - 1])
def test_a_wav_that_was_never_closed_is_read_to_its_end(opened, size):
    recording = opened(wav(SHORTS, size=size))
    assert_reads(recording, SAMPLES / 2**15)
    assert "no length" in recording.notes[0]


def test_a_wav_whose_size_overflowed(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(wav(SHORTS))
        file.truncate(file.tell() + 2**32)
    assert open_recording(tmp_path / "a.wav").shape == (2**30 + 50,)


def test_wav_channels(opened):
    assert_reads(opened(wav(SHORTS, tracks=4)), SAMPLES.reshape(-1, 2) / 2**15)
    assert_reads(opened(wav(SHORTS, tracks=1)), COUNTS.ravel() / 2**15)


@pytest.mark.parametrize(
    ("auxi", "carrier"),
    [
        (struct.pack("<32xII124x", 433_920_000, 48000), 433.92e6),
        (struct.pack("<32xII124x", 5_800_000_000 % 2**32, 48000), 5.8e9),
        (bytes(164), None),
        ('<?xml version="1.0"?><Definition RadioCenterFreq="7100000"/>'.encode("utf-16-le"), 7.1e6),
    ],
)
def test_the_carrier_in_a_wav(opened, auxi, carrier):
    for content in (wav(SHORTS, chunk(b"auxi", auxi)), wav(SHORTS, after=chunk(b"auxi", auxi))):
        assert opened(content).carrier == carrier


def sdriq(bits):
    fields = struct.pack("<IQQII", 2_000_000, 5_800_000_000, 1_700_000_000_000, bits, 0)
    samples = COUNTS.astype("<i2" if bits == 16 else "<i4").tobytes()
    return fields + struct.pack("<I", zlib.crc32(fields)) + samples


@pytest.mark.parametrize("bits", [16, 24])
def test_sdriq(opened, bits):
    recording = opened(sdriq(bits))
    assert_reads(recording, SAMPLES / 2 ** (bits - 1))
    assert (recording.sample_rate, recording.carrier) == (2e6, 5.8e9)


def blue(data, code=b"CF", head="<", body="<", kind=1000, unit=1, detached=0):
    orders = {"<": b"EEEI", ">": b"IEEE"}
    header = bytearray((b"BLUE" + orders[head] + orders[body]).ljust(512, b"\0"))
    keywords = struct.pack(f"{head}ihBc3s4sx", 16, 13, 4, b"A", b"abc", b"NOTE")
    keywords += struct.pack(f"{head}ihBcd7sx", 24, 16, 7, b"D", 9.1e8, b"RF_FREQ")
    inline = b"" if detached else data.ljust(1024, b"\0")
    struct.pack_into(f"{head}i8xii", header, 12, detached, 1 + len(inline) // 512, len(keywords))
    struct.pack_into(f"{head}ddi2s", header, 32, 0 if detached else 512, len(data), kind, code)
    struct.pack_into(f"{head}ddii", header, 256, 0, 1 / 15.36e6, unit, 5)
    return bytes(header) + inline + keywords


@pytest.mark.parametrize(("head", "body"), ["<<", ">>", "<>"])
@pytest.mark.parametrize(
    ("code", "dtype", "scale"),
    [(b"CB", "i1", 2**7), (b"CI", "i2", 2**15), (b"CL", "i4", 2**31), (b"CD", "f8", 1)],
)
def test_blue(opened, head, body, code, dtype, scale):
    recording = opened(blue(COUNTS.astype(body + dtype).tobytes(), code, head, body))
    assert_reads(recording, SAMPLES / scale)
    assert (recording.sample_rate, recording.carrier) == (15.36e6, 9.1e8)


def test_blue_frames_spectra_and_detached_samples(opened):
    floats = COUNTS.astype("<f4").tobytes()
    assert_reads(opened(blue(floats, kind=2000)), SAMPLES.reshape(10, 5))
    assert_reads(opened(blue(floats, b"SF")), COUNTS.ravel() * 1.0)
    assert opened(blue(floats, unit=3)).sample_rate is None
    with pytest.raises(InputError, match=r"Put a\.det in the same folder"):
        opened(blue(floats, detached=1), "a.tmp")
    assert_reads(opened(floats, "a.det"), SAMPLES)


def iq_tar(data, **fields):
    fields = {"Samples": 50, "Format": "complex", "DataType": "float32"} | fields
    xml = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
    xml += '<Clock unit="Hz">3.2e7</Clock><DataFilename>a.bin</DataFilename><UserData>'
    xml += (
        '<RohdeSchwarz><CenterFrequency unit="Hz">4e9</CenterFrequency></RohdeSchwarz></UserData>'
    )
    xml = f"<RS_IQ_TAR_FileFormat>{xml}</RS_IQ_TAR_FileFormat>".encode()
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        for name, body in {"._a.xml": b"\0\5\26\7", "a.bin": data, "a.xml": xml}.items():
            member = tarfile.TarInfo(name)
            member.size = len(body)
            archive.addfile(member, io.BytesIO(body))
    return content.getvalue()


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32", "float32", "float64"])
def test_iq_tar_is_in_volts(opened, dtype):
    data = COUNTS.astype(dtype).tobytes()
    recording = opened(iq_tar(data, DataType=dtype, ScalingFactor=0.25))
    assert_reads(recording, SAMPLES / 4)
    assert (recording.sample_rate, recording.carrier) == (3.2e7, 4e9)
    two = opened(iq_tar(data, DataType=dtype, Samples=25, NumberOfChannels=2))
    assert_reads(two, SAMPLES.reshape(25, 2))
    assert two.has_channels


def test_iq_tar_polar_and_real(opened):
    polar = np.c_[np.abs(SAMPLES), np.angle(SAMPLES)].tobytes()
    recording = opened(iq_tar(polar, Format="polar", DataType="float64", ScalingFactor=2))
    assert_allclose(recording.read(0, 99), 2 * SAMPLES, rtol=1e-14)
    real = iq_tar(COUNTS[:, 0].astype("<f4").tobytes(), Format="real")
    assert_reads(opened(real), SAMPLES.real)


FILES = {
    "wav": wav(SHORTS, chunk(b"auxi", bytes(68))),
    "sdriq": sdriq(16),
    "midas_blue": blue(SHORTS, b"CI"),
    "iq_tar": iq_tar(SHORTS, DataType="int16", ScalingFactor=2**-15),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("file", "raw_type"), [("a.cf32", None), ("a.bin", "cf32")])
def test_a_header_wins_over_a_suffix_or_a_raw_type(opened, name, file, raw_type):
    recording = opened(FILES[name], file, raw_type=raw_type)
    assert_reads(recording, SAMPLES / 2**15)
    assert f"format is {name}, so it is not read as raw cf32" in recording.notes[0]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (wav(SHORTS)[:-8], "a.wav", "lacks the 200 bytes"),
        (wav(SHORTS, code=7, width=1), "a.wav", "coding 7"),
        (b"\1" + sdriq(16)[1:], "a.sdriq", "checksum"),
        (blue(SHORTS, kind=3000), "a.tmp", "type 3000"),
        (iq_tar(SHORTS), "a.iq.tar", "50 samples need 400 bytes"),
        (iq_tar(SHORTS, DataType="int12"), "a.iq.tar", "DataType is 'int12'"),
    ],
    ids=range(6),
)
def test_a_faulty_header_is_named(opened, content, name, message):
    with pytest.raises(InputError, match=message):
        opened(content, name)


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_header_never_makes_a_reader_fail(opened, name):
    rng = np.random.default_rng(1)
    for _ in range(60):
        content = np.frombuffer(FILES[name], np.uint8).copy()
        content[rng.integers(min(len(content), 300), size=3)] = rng.choice([0, 1, 127, 255], 3)
        try:
            opened(content[: rng.choice([len(content), rng.integers(1, len(content))])]).read(0, 99)
        except InputError as error:
            assert "the reader" not in str(error)
