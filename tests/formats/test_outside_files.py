"""Files from other people's software, against the values that their sources give."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from afdmkit._errors import InputError
from afdmkit.formats import open_recording

X = np.array([[1 + 2j, 3 + 4j, 5 + 6j], [7 + 8j, 9 + 10j, 11 + 12j]])
IMAGINARY = np.array([1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j])
CIRCLE = np.exp(1j * np.pi * np.arange(9) / 4)
NEEDS_HDF5_2 = pytest.mark.skipif(
    h5py.version.hdf5_version_tuple < (2,), reason="this h5py has no native complex type"
)


@pytest.mark.parametrize(
    ("name", "dataset", "expected", "sample_rate"),
    [
        ("matlab/complex_v6.mat", None, IMAGINARY, None),
        ("matlab/complex_v7.mat", None, IMAGINARY, None),
        ("matlab/complex_v7.3.mat", None, IMAGINARY, None),
        ("matlab/array_v7.3.mat", "a2x2", np.array([[1.0, 3], [4, 2]]), None),
        ("matlab_v5/testcomplex_6.1_SOL2.mat", None, CIRCLE, None),
        ("matlab_v5/testcomplex_7.4_GLNX86.mat", None, CIRCLE, None),
        ("made_here/octave73_hdf5.h5", "x", X, None),
        ("made_here/octave73_hdf5.h5", "row", X[0], None),
        ("made_here/octave73_v7.mat", "x", X, None),
        ("made_here/octave73_v7.mat", "row", X[0], None),
        ("made_here/itusm2117_2ch.h5", None, X.T, 1e6),
        pytest.param("made_here/hdf5_2_native_complex.h5", None, X, None, marks=NEEDS_HDF5_2),
        ("made_here/sigmf_ci16_2ch.sigmf-meta", None, X.T / 32768, 1e6),
        ("made_here/sigmf_ci16_2ch.sigmf-data", None, X.T / 32768, 1e6),
        ("made_here/sigmf_ci16_2ch_archive.sigmf", None, X.T / 32768, 1e6),
        ("made_here/sigmf_cu8.sigmf-meta", None, np.array([-128 + 127j, -1]) / 128, 1e6),
        ("made_here/sigmf_ncd.sigmf-meta", None, X.ravel()[:4] / 128, 1e6),
        ("made_here/sigmf_ncd.dat", None, X.ravel()[:4] / 128, 1e6),
    ],
)
def test_values(outside_data, name, dataset, expected, sample_rate):
    recording = open_recording(outside_data / "formats" / name, dataset=dataset)
    assert (recording.shape, recording.dtype) == (expected.shape, expected.dtype)
    assert (recording.sample_rate, recording.carrier, recording.gaps) == (sample_rate, None, ())
    assert_allclose(recording.read(0, 99), expected, rtol=0, atol=1e-15, strict=True)


@pytest.mark.parametrize(
    ("dataset", "reason"), [("empty", "is empty"), ("string", "is text"), (None, r"a2x2 \(2x2\)")]
)
def test_refusals(outside_data, dataset, reason):
    with pytest.raises(InputError, match=reason):
        open_recording(outside_data / "formats/matlab/array_v7.3.mat", dataset=dataset)


def test_digital_rf_padding(outside_data):
    recording = open_recording(outside_data / "formats/digital_rf/example")
    assert (recording.shape, recording.sample_rate) == ((10000,), 1e4)
    assert (recording.padding, recording.gaps) == (((0, 1),), ())
    assert_array_equal(recording.read(0, 4) * 32768, [0, 19 + 27j, 24 + 23j, 22 + 31j])


def test_digital_rf_gaps(outside_data):
    recording = open_recording(outside_data / "formats/digital_rf", dataset="gaps")
    starts = np.array([92957882000, 92957882233, 92957882433, 92957882462])
    lengths = np.array([166, 67, 27])
    assert (recording.shape, recording.sample_rate) == ((798,), 200 / 3)
    assert_array_equal(np.transpose(recording.gaps), [lengths.cumsum(), np.diff(starts) - lengths])
    assert recording.read(0, 1) * 32768 == 2732 - 29569j
