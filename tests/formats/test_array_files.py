"""Raw, NumPy, MATLAB and HDF5 files written by NumPy, SciPy and h5py."""

import os
import pickle
import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from afdmkit._errors import InputError
from afdmkit.formats import is_capture, open_recording
from afdmkit.formats._hdf5_guard import require_self_contained


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


def records(array, names=("real", "imag"), part="f8"):
    result = np.empty(array.shape, [(name, part) for name in names])
    result[names[0]], result[names[1]] = array.real, array.imag
    return result


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def save_column_major(path, arrays, octave):
    with h5py.File(path, "w", userblock_size=0 if octave else 512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            stored = records(array) if np.iscomplexobj(array) else array
            if octave:
                file[f"{name}/value"], file[f"{name}/type"] = stored, np.bytes_("complex matrix")
                file[name].attrs["OCTAVE_NEW_FORMAT"] = 1
            else:
                file[name] = stored
                file[name].attrs["MATLAB_class"] = np.bytes_("double")


def save_npz(path, arrays, save=np.savez, order="C"):
    with path.open("wb") as file:
        save(file, **{name: np.asarray(array, order=order) for name, array in arrays.items()})


SAVERS = {
    "hdf5": save_hdf5,
    "v7.3": lambda path, arrays: save_column_major(path, arrays, octave=False),
    "octave": lambda path, arrays: save_column_major(path, arrays, octave=True),
    "v6": lambda path, arrays: scipy.io.savemat(path, arrays, appendmat=False),
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, False, do_compression=True),
    "npz": save_npz,
    "fortran npz": lambda path, arrays: save_npz(path, arrays, order="F"),
    "packed npz": lambda path, arrays: save_npz(path, arrays, np.savez_compressed),
}


@pytest.fixture
def path(tmp_path):
    """A name that says nothing of the format."""
    return tmp_path / "recording"


@pytest.fixture(params=SAVERS)
def save(request, path):
    def saved(**arrays):
        SAVERS[request.param](path, arrays)
        return path

    return saved


def assert_reads(recording, expected):
    recording = pickle.loads(pickle.dumps(recording))
    assert (recording.shape, recording.dtype) == (expected.shape, expected.dtype)
    length = len(expected)
    for start, count in [(0, length), (length // 3, length // 2), (length - 1, 5), (length, 1)]:
        rows = recording.read(start, count)
        assert_array_equal(rows, expected[start : start + count], strict=True)


@pytest.mark.parametrize("shape", [(1,), (9,), (1, 9), (9, 1), (5, 3), (1500, 3), (4, 3, 5)])
def test_shapes_are_the_authors(save, shape):
    x = noise(*shape)
    assert_reads(open_recording(save(x=x)), x.ravel() if 1 in shape else x)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize("shape", [(1, 1500), (4, 3)])
def test_iq_axis(save, shape, axis):
    x = noise(*shape)
    parts = np.stack([x.real, x.imag], axis)
    path = save(x=parts)
    assert_reads(open_recording(path, iq_axis=axis), x.squeeze())
    assert_reads(open_recording(path), parts)
    assert "iq_axis" in open_recording(path).notes[0]


def test_wrong_iq_axis(save):
    path = save(real=np.ones((2, 5, 2)), x=noise(3, 2))
    for axis in (1, 3, -4):
        with pytest.raises(InputError, match="Choose from: 0 or 2"):
            open_recording(path, dataset="real", iq_axis=axis)
    with pytest.raises(InputError, match="complex already"):
        open_recording(path, dataset="x", iq_axis=1)


def test_choices_are_listed(save):
    path = save(rx=noise(2, 3), tx=noise(3, 4))
    with pytest.raises(InputError, match=r"rx \(2x3\), tx \(3x4\)"):
        open_recording(path)
    with pytest.raises(InputError, match="Did you mean 'tx'"):
        open_recording(path, dataset="TX")
    with pytest.raises(InputError, match="Leave out raw_type"):
        open_recording(path, raw_type="cf32")
    assert_reads(open_recording(path, dataset="/tx"), noise(3, 4))


def test_rates_beside_the_array_are_not_scaled(save):
    recording = open_recording(save(x=noise(5), Fs=np.int64(10**6), center_frequency=2.4e9))
    assert (recording.sample_rate, recording.carrier) == (1e6, 2.4e9)
    assert "Fs = 1000000" in recording.notes[0]


def test_conflicting_rates_are_not_chosen_between(save):
    recording = open_recording(save(x=noise(5), fs=1.0, sample_rate=2.0))
    assert recording.sample_rate is None
    assert "unknown" in recording.notes[0]


def test_truncated_files_are_refused_when_opened(save):
    path = save(x=noise(300))
    content = path.read_bytes()
    for size in np.linspace(0, len(content) - 1, 15, dtype=int):
        path.write_bytes(content[:size])
        with pytest.raises(InputError):
            open_recording(path)


def test_a_changed_file_is_noticed(save):
    recording = open_recording(save(x=noise(5)))
    save(x=noise(500))
    with pytest.raises(InputError, match="changed"):
        recording.read(0, 1)


@pytest.mark.parametrize("kind", ["v6", "v7", "npz", "packed npz"])
def test_damage_raises_nothing_but_input_errors(path, kind):
    SAVERS[kind](path, {"x": noise(4), "fs": 2.0})
    content, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    for position in range(0, len(content), 2):
        damaged = bytearray(content)
        damaged[position] ^= int(rng.integers(1, 256))
        path.write_bytes(damaged)
        os.utime(path, ns=(position, position))
        try:
            open_recording(path).read(0, 4)
        except InputError:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize(
    ("suffix", "part", "values", "expected"),
    [
        (".cf32", "<f4", [1.5, -2], 1.5 - 2j),
        (".CFILE", "<f4", [1.5, -2], 1.5 - 2j),
        (".cf64", "<f8", [0.1, 0.2], 0.1 + 0.2j),
        (".ci16", "<i2", [-32768, 16384], -1 + 0.5j),
        (".cs8", "i1", [-128, 64], -1 + 0.5j),
        (".cu8", "u1", [0, 192], -1 + 0.5j),
    ],
)
def test_raw_types(path, suffix, part, values, expected):
    for name, raw_type in [(path.with_suffix(suffix), None), (path, suffix[1:])]:
        name.write_bytes(np.array(values * 3, part).tobytes() + b"\0")
        recording = open_recording(name, raw_type=raw_type)
        assert_reads(recording, np.full(3, expected))
        assert "partial last sample (1 of" in recording.notes[0]


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.bin", bytes(16), {}, "cf32, cf64, ci16, ci8, cu8"),
        ("a.bin", bytes(16), {"raw_type": "cf23"}, "unknown raw type"),
        ("a.cf32", bytes(16), {"dataset": "x"}, "just one array"),
        ("a.cf32", b"", {}, "empty"),
        ("a.cf32", bytes(7), {}, "empty"),
        ("a.cf32", b"0.5,0.25\n" * 9, {}, "is text"),
        ("a.ci16", b"RIFF\0\0\0\0WAVE", {}, "WAV"),
        ("a.gz", b"\x1f\x8b\x08\0", {}, "Unpack"),
        ("a.mat", b"# Created by Octave", {}, "-v7"),
        ("a.H5", bytes(16), {}, "HDF5"),
        ("a.sigmf-data", bytes(16), {}, "lacks a.sigmf-meta"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, name, content, options, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / name, **options)


def test_missing_files_and_negative_rows(path):
    with pytest.raises(InputError, match="cannot read"):
        open_recording(path)
    path.write_bytes(bytes(8))
    with pytest.raises(InputError, match="0 or more"):
        open_recording(path, raw_type="cf32").read(-1, 1)


def test_a_4_gb_file_streams(path):
    with path.open("wb") as file:
        file.seek(2**32)
        file.write(np.complex64(1j).tobytes())
    tracemalloc.start()
    rows = open_recording(path, raw_type="cf32").read(2**29 - 999, 2000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(rows), rows[-1]) == (1000, 1j)
    assert peak < 2**20


def test_npy(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, noise(7, 3).astype(">c16", order="F"))
    assert_reads(open_recording(path), noise(7, 3))
    np.save(path, np.array([{}]))
    with pytest.raises(InputError, match="pickled"):
        open_recording(path)
    with path.open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**15,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="truncated"):
        open_recording(path)


def test_a_row_too_long_to_read_is_refused(tmp_path):
    np.lib.format.open_memmap(tmp_path / "x.npy", "w+", "i1", (2, 2**26))
    with pytest.raises(InputError, match="one row is over"):
        open_recording(tmp_path / "x.npy")
    assert open_recording(tmp_path / "x.npy", iq_axis=0).shape == (2**26,)


def test_compression_bombs(path):
    zeros = np.zeros(2**23 + 1)
    SAVERS["v7"](path, {"x": zeros})
    with pytest.raises(InputError, match="100 to 1"):
        open_recording(path)
    SAVERS["packed npz"](path, {"x": zeros})
    with pytest.raises(InputError, match="100 to 1"):
        open_recording(path)


def test_a_mat_variable_that_unpacks_to_more_than_it_declares(path):
    SAVERS["v6"](path, {"x": noise(4)})
    content = path.read_bytes()
    packed = zlib.compress(content[128:] + bytes(10**6))
    path.write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="damaged"):
        open_recording(path)


@pytest.mark.parametrize("kind", ["v6", "v7"])
def test_mat_structs_and_other_classes(path, kind):
    others = {"text": "hello", "empty": np.zeros((0, 0)), "logical": np.array([True, False])}
    others["cell"] = np.array([1, "a"], object)
    SAVERS[kind](path, {"run": {"fs": 5.0, "rx": {"iq": noise(400)}}, "old": {"fs": 7.0}, **others})
    for dataset in (None, "run.rx.iq", "run/rx/iq"):
        recording = open_recording(path, dataset=dataset)
        assert_reads(recording, noise(400))
        assert recording.sample_rate == 5
    for name in others:
        with pytest.raises(InputError, match=f"'{name}' is .*{name}"):
            open_recording(path, dataset=name)


def test_mat_doubles_stored_as_bytes_are_not_scaled(path):
    SAVERS["v6"](path, {"x": np.array([1, 2, 255], "u1")})
    assert_reads(open_recording(path), np.array([-127, -126, 127]) / 128)
    content = bytearray(path.read_bytes())
    content[144] = 6  # The class becomes double.
    path.write_bytes(content)
    assert_reads(open_recording(path), np.array([1.0, 2, 255]))


@pytest.mark.parametrize("names", [("r", "i"), ("Re", "Im"), ("I", "Q")])
def test_hdf5_integer_pairs_and_attributes(path, names):
    stored = records(np.array([1 + 2j, 3 - 4j]), names, ">i2")
    with h5py.File(path, "w") as file:
        file.create_dataset("run/iq", data=stored, compression="gzip").attrs["samp_rate"] = 8
        file["latest"] = h5py.SoftLink("/run/iq")
        file["run/loop"] = file["run"]
        file.attrs["fc"] = [9e8]
    for dataset in (None, "latest"):
        recording = open_recording(path, dataset=dataset)
        assert_reads(recording, np.array([1 + 2j, 3 - 4j]) / 32768)
        assert (recording.sample_rate, recording.carrier) == (8, 9e8)


@pytest.mark.parametrize(
    ("kind", "mark"), [("v7.3", "MATLAB_empty"), ("octave", "OCTAVE_EMPTY_MATRIX")]
)
def test_the_stored_shape_of_an_empty_array_is_not_data(path, kind, mark):
    SAVERS[kind](path, {"x": np.array([0, 3])})
    with h5py.File(path, "a") as file:
        file["x"].attrs[mark] = 1
    with pytest.raises(InputError, match="'x' is empty"):
        open_recording(path)


def test_itu_fixed_point_and_scaling_factor(path):
    pair = [("Real", "<i2"), ("Imag", "<i2")]
    stored = np.zeros(3, [("Channel_1", pair), ("Channel_2", pair), ("BitField", "<u2")])
    stored["Channel_1"]["Real"], stored["Channel_2"]["Imag"] = 16384, -8192
    with h5py.File(path, "w") as file:
        file["iq"] = stored
        file["iq"].attrs.update({"ITU-R data set class": "I/Q", "Data set scaling factor": 4.0})
        file["iq"].attrs.update({"Sampling frequency (Hz)": 2e6, "RF carrier frequency (Hz)": 1e9})
    recording = open_recording(path)
    assert_reads(recording, np.tile([2, -1j], (3, 1)))
    assert (recording.sample_rate, recording.carrier, recording.has_channels) == (2e6, 1e9, True)
    assert any("BitField" in note for note in recording.notes)


@pytest.mark.parametrize("route", ["link", "storage", "virtual"])
def test_hdf5_that_leads_to_another_file(path, route):
    other = str(path.with_name("other.h5"))
    save_hdf5(other, {"x": np.ones(4)})
    with h5py.File(path, "w") as file:
        group = file.create_group("deep")
        if route == "link":
            group["x"] = h5py.ExternalLink(other, "x")
        elif route == "storage":
            group.create_dataset("x", (4,), "f8", external=[(other, 0, 32)])
        else:
            layout = h5py.VirtualLayout((4,), "f8")
            layout[:] = h5py.VirtualSource(other, "x", (4,))
            group.create_virtual_dataset("x", layout)
        file["soft"] = h5py.SoftLink("/deep/x")
    with pytest.raises(InputError, match=r"deep/x.*other file"):
        open_recording(path, dataset="soft")
    with h5py.File(path) as file, pytest.raises(InputError, match="self-contained"):
        require_self_contained(file)


@pytest.mark.parametrize(
    ("shape", "options", "written", "message"),
    [
        ((10**15,), {"chunks": (100,)}, 1, "never written"),
        ((200,), {"chunks": (100,)}, 1, "never written"),
        ((100,), {}, 0, "never written"),
        ((2**28,), {}, 1, "100 to 1"),
        ((2**23 + 1,), {"chunks": (2**23 + 1,), "compression": "gzip"}, 1, "100 to 1"),
    ],
)
def test_hdf5_that_lacks_what_it_declares(path, shape, options, written, message):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", shape, "f8", **options)[:written] = 1
    with pytest.raises(InputError, match=message):
        open_recording(path)


def test_an_hdf5_chunk_that_unpacks_to_more_than_it_declares(path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("x", (4,), "f8", compression="gzip")
        dataset.id.write_direct_chunk((0,), zlib.compress(bytes(10**7)))
    with pytest.raises(InputError, match="more than they declare"):
        open_recording(path)


def test_captures_are_recognised(path):
    assert not is_capture(path)
    save_hdf5(path, {"x": noise(3)})
    assert not is_capture(path)
    with h5py.File(path, "a") as file:
        file.attrs["format"] = "afdmkit capture"
    assert is_capture(path)
    with pytest.raises(InputError, match="capture already"):
        open_recording(path)


@pytest.mark.parametrize(("signature", "version_at"), [(b"\x89HDF", 8), (b"OHDR", 4)])
def test_a_file_from_a_newer_hdf5_names_the_upgrade(tmp_path, signature, version_at):
    path = tmp_path / "future.h5"
    with h5py.File(path, "w", libver="latest") as file:
        file["iq"] = np.ones(4, complex)
    content = bytearray(path.read_bytes())
    content[content.rindex(signature) + version_at] = 99
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"needs a newer HDF5 .* pip install --upgrade h5py"):
        open_recording(path)
