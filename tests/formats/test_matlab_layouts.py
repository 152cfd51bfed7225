"""Cells, struct arrays, v4, separate I and Q, frames in columns, and Keysight's names."""

import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import afdmkit
from afdmkit import InputError
from afdmkit.formats import open_recording
from afdmkit_blocks import ArraySink, FileSource

pytestmark = pytest.mark.filterwarnings("ignore:file_source")
X = np.arange(12) * (1 + 2j)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.mat"


def read(path, dataset=None):
    return open_recording(path, dataset=dataset).read(0, 99)


def streamed(path, **options):
    graph = afdmkit.Graph().connect(FileSource(path, **options), sink := ArraySink())
    afdmkit.run(graph, batch=5, workers=1)
    return sink.items


def save_cells_v5(path, compressed):
    cells, structs = np.empty((2, 2), object), np.empty(2, [("iq", object)])
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = X, 2 * X, 3 * X, "label"
    structs["iq"][0], structs["iq"][1] = 4 * X, 5 * X
    savemat(path, {"rx": cells, "run": structs, "Fs": 8.0}, do_compression=compressed)


def save_cells_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(name, data, kind="double"):
            dataset = file.create_dataset(name, data=data)
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)
            return dataset.ref

        pairs = [(n * X).view([("real", "f8"), ("imag", "f8")])[:, None] for n in range(1, 6)]
        refs = [store(f"#refs#/{n}", data) for n, data in enumerate(pairs)]
        label = store("#refs#/text", np.array([[97], [98]], "u2"), "char")
        store("rx", np.array([refs[:2], [refs[2], label]], h5py.ref_dtype), "cell")
        file.create_group("run").attrs["MATLAB_class"] = np.bytes_("struct")
        file["run"].create_dataset("iq", data=np.array([refs[3:]], h5py.ref_dtype).T)
        store("Fs", [[8.0]])


@pytest.mark.parametrize("kind", ["v6", "v7", "v7.3"])
def test_cells_and_struct_arrays_go_by_matlabs_names(path, kind):
    save_cells_v73(path) if kind == "v7.3" else save_cells_v5(path, kind == "v7")
    for factor, name in enumerate(["rx{1}", "rx{2}", "rx{3}", "run(1).iq", "run(2).iq"], start=1):
        assert_array_equal(read(path, name), factor * X)
        assert open_recording(path, dataset=name).sample_rate == 8
    with pytest.raises(InputError, match=r"5 arrays.*rx\{1\} \(1x12\)"):
        read(path)
    with pytest.raises(InputError, match=r"'rx' is a .*cell.*: rx\{1\}, rx\{2\}, rx\{3\}\."):
        read(path, "rx")


def test_a_plain_array_goes_before_cells(path):
    savemat(path, {"x": X, "old": np.array([X[:3], X[:4]], object)})
    assert_array_equal(read(path), X)
    assert "old{1}, old{2}" in open_recording(path).notes[0]


@pytest.mark.parametrize("others", [{}, {"n": 256, "rx": np.array([True, False])}])
def test_a_setting_is_no_recording(path, others):
    savemat(path, {"Fs": 8.0} | others)
    with pytest.raises(InputError, match="holds no samples"):
        read(path)


@pytest.mark.parametrize("dtype", ["c16", "c8", "f8", "i2", "u1"])
def test_version_4(path, dtype):
    matrix = (X if "c" in dtype else X.real).reshape(3, 4)
    savemat(path, {"note": "roof", "rx": matrix.astype(dtype), "fs": 8.0}, format="4")
    assert_array_equal(read(path), matrix, strict=True)
    assert open_recording(path).sample_rate == 8
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="ends inside fs"):
        read(path)


def test_version_4_big_endian(path):
    planes = np.r_[X.real, X.imag].astype(">f8").tobytes()
    path.write_bytes(struct.pack(">5I", 1000, 12, 1, 1, 2) + b"x\0" + planes)
    assert_array_equal(read(path), X)


@pytest.mark.parametrize(
    ("real", "imag"), [("I", "Q"), ("rx_i", "rx_q"), ("Idata", "Qdata"), ("x_re", "x_im")]
)
def test_separate_i_and_q(path, real, imag):
    savemat(path, {imag: X.imag, real: X.real, "t": np.arange(12.0), "Fs": 8.0})
    assert_array_equal(read(path), X)
    assert_array_equal(read(path, f"{imag},{real}"), 1j * X.conj())
    assert_array_equal(read(path, real), X.real, strict=True)
    assert_array_equal(streamed(path, dataset=real), X)


def test_i_and_q_must_match(path):
    savemat(path, {"a": X.real, "b": X.real[:5], "c": X})
    for dataset in ("a,b", "a,c"):
        with pytest.raises(InputError, match="real and of one shape"):
            read(path, dataset)


def test_keysights_names(path):
    savemat(path, {"Y": X[:, None], "XDelta": 1 / 15.36e6, "InputCenter": 5.8e9, "XStart": 0.0})
    recording = open_recording(path)
    assert (recording.sample_rate, recording.carrier) == (15.36e6, 5.8e9)
    savemat(path, {"Y": X, "XDelta": 0.5, "fs": 8.0})
    assert open_recording(path).sample_rate is None


def test_frames_in_columns(path, cli):
    columns = X.reshape(3, 4).T
    savemat(path, {"rx": columns})
    np.save("pairs.npy", np.stack([columns.real, columns.imag], axis=-1))
    cli(f"import {path.name} -o imported.h5")
    for source, iq_axis in ((path, "off"), ("pairs.npy", 2), ("imported.h5", "off")):
        assert_array_equal(streamed(source, time_axis="columns", iq_axis=iq_axis), X)
    with pytest.warns(UserWarning, match="set time_axis to columns"):
        assert_array_equal(streamed(path, time_axis="both"), columns.ravel())
