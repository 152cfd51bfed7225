import csv
import errno

import numpy as np
import pytest
import scipy.io
import sigmf
from numpy.testing import assert_array_equal

from afdmkit._errors import InputError, RunError
from afdmkit.formats import (
    SampleWriter,
    array_recording,
    open_recording,
    output_paths,
    raw_recording,
    read_table,
    write_arrays,
    write_table,
)

X = np.random.default_rng(0).normal(size=(5, 3, 2)) @ [1, 1j]
GAPS = ((1, 7), (2, None), (4, 2))
SUFFIXES = [".mat", ".sigmf-meta", ".sigmf", ".cf32", ".csv"]


class FullDisk:
    shape, dtype = X.shape, X.dtype

    def __getitem__(self, rows):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_scipy_reads_mat(tmp_path):
    arrays = {
        "x": X,
        "single": X.astype("c8"),
        "cube": np.arange(30, dtype="i2").reshape(2, 3, 5),
        "several_blocks": np.arange(1_200_000).reshape(-1, 2, 3) * (1 - 2j),
        "none": np.zeros((0, 4)),
    }
    more = {"1st.out": X[0], "mask": np.array([[True, False]])}
    notes = write_arrays(tmp_path / "a.MAT", arrays | more, sample_rate=1e6)
    loaded = scipy.io.loadmat(tmp_path / "a.MAT")
    for name, array in arrays.items():
        assert_array_equal(loaded[name], array, strict=True)
    assert_array_equal(loaded["x1st_out"], X[:1].T)
    assert (loaded["mask"].tolist(), loaded["sample_rate"]) == ([[1, 0]], 1e6)
    assert notes == ("'1st.out' is saved as x1st_out",)


@pytest.mark.parametrize("suffix", [".mat", ".sigmf-meta", ".sigmf-data", ".sigmf"])
def test_round_trip(tmp_path, suffix):
    path = tmp_path / f"a.b{suffix}"
    write_arrays(path, {"x": X}, sample_rate=1e6, carrier=2e9, gaps=GAPS, has_channels=True)
    recording = open_recording(path)
    assert (recording.sample_rate, recording.carrier, recording.gaps) == (1e6, 2e9, GAPS)
    assert_array_equal(recording.read(0, 9), X)
    assert set(tmp_path.iterdir()) == set(output_paths(path))


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf"])
@pytest.mark.parametrize("has_channels", [False, True])
def test_the_sigmf_package_accepts_our_files(tmp_path, suffix, has_channels):
    path, x = tmp_path / f"a{suffix}", X.astype("c8")
    write_arrays(path, {"x": x}, sample_rate=1e6, gaps=GAPS, has_channels=has_channels)
    theirs = sigmf.fromfile(str(path))
    theirs.validate()
    assert_array_equal(theirs.read_samples(), x if has_channels else x.ravel())
    starts = [capture["core:sample_start"] for capture in theirs.get_captures()]
    assert starts == ([0, 1, 2, 4] if has_channels else [0, 3, 6, 12])


def test_cf32(tmp_path):
    notes = write_arrays(tmp_path / "a.cf32", {"x": X}, gaps=GAPS)
    assert_array_equal(np.fromfile(tmp_path / "a.cf32", "<c8"), X.ravel().astype("c8"))
    assert "gaps" in notes[0]
    assert "clip" in notes[1]


@pytest.mark.parametrize(
    ("array", "columns", "header"),
    [
        (X[0], None, "re im"),
        (X[0].real, None, "x"),
        (X[:, :2], None, "x_0_re x_0_im x_1_re x_1_im"),
        (X[:4, 0].real.reshape(1, 2, 2), ["k", "l"], "k_0 l_0 k_1 l_1"),
    ],
)
def test_csv_keeps_every_digit(tmp_path, array, columns, header):
    write_arrays(tmp_path / "a.csv", {"x": array}, columns=columns)
    table = read_table(tmp_path / "a.csv")
    assert list(table) == header.split()
    assert_array_equal(np.transpose(list(table.values())).ravel(), array.flatten().view(float))


def test_text_stays_text(tmp_path):
    row = ["=1+1", " @x", "-a", "a,\nb", -0.1, np.int64(-3), None]
    write_table(tmp_path / "a.csv", ["+name"], [row])
    with (tmp_path / "a.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["'+name"], ["'=1+1", "' @x", "'-a", "a,\nb", "-0.1", "-3", ""]]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failure_loses_nothing(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_arrays(path, {"x": X})
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(RunError, match="No space"):
        write_arrays(path, {"x": FullDisk()})
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "arrays", "options", "message"),
    [
        ("a.txt", {"x": X}, {}, "Choose from"),
        ("absent/a.mat", {"x": X}, {}, "Check the folder"),
        ("a.mat", {}, {}, "no array"),
        ("a.mat", {"x": np.broadcast_to(1j, 2**27)}, {}, "2 GB"),
        ("a.mat", {"a.b": X, "a_b": X}, {}, "both be called"),
        ("a.mat", {"x": np.array(["a"])}, {}, "numeric"),
        ("a.sigmf", {"x": X, "y": X}, {}, "x, y"),
        ("a.sigmf", {"x": X}, {"sample_rate": np.nan}, "positive"),
        ("a.sigmf", {"x": X[:0]}, {}, "shape"),
        ("a.cf32", {"x": X}, {"has_channels": True}, "3 channels"),
        ("a.cf32", {"x": X * 1e100}, {}, "not finite"),
        ("a.csv", {"x": X}, {"columns": ["k"]}, "do not fit"),
    ],
)
def test_refusals(tmp_path, name, arrays, options, message):
    with pytest.raises(InputError, match=message):
        write_arrays(tmp_path / name, arrays, **options)
    assert not list(tmp_path.iterdir())


def test_gaps_may_be_plain_pairs_in_any_order_and_count_only_between_rows(tmp_path):
    given = [(4, 2), (5, 1), (2, None), (0, 3), (1, 7)]
    with SampleWriter(tmp_path / "a.sigmf-meta", gaps=given, channels=3) as writer:
        writer.write(X)
    sigmf.fromfile(str(tmp_path / "a.sigmf-meta")).validate()
    assert open_recording(tmp_path / "a.sigmf-meta").gaps == GAPS
    assert raw_recording(tmp_path / "a.sigmf-data", "cf32", channels=3, gaps=given).gaps == GAPS
    assert array_recording(X, gaps=given).gaps == GAPS


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dtype": float}, "Q would be lost"),
        ({"channels": 2}, "15 values do not fill 2 channels"),
        ({"channels": 0}, "1 or more"),
    ],
)
def test_samples_that_the_file_cannot_hold_are_refused(tmp_path, options, words):
    with (
        pytest.raises(InputError, match=words),
        SampleWriter(tmp_path / "a.sigmf", **options) as file,
    ):
        file.write(X)
    assert not list(tmp_path.iterdir())
