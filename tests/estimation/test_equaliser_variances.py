"""Long frames: variances come from a number of symbols that does not grow with N."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from afdmkit.estimation import _equaliser_solvers, equalise
from afdmkit.estimation._equaliser_variances import across_symbols
from afdmkit.model import Afdm, Layout, Link, Ocdm, Ofdm, Otfs, zadoff_chu

PATHS = np.array([[0.6, 0.3, 0.4, 0], [-0.2, 0.5, -0.8, 2], [0.1, -0.4, 0.9, 3]])
WAVEFORMS = {
    "afdm": lambda n: Afdm.for_doppler(n, 1, 4),
    "ofdm": Ofdm,
    "ocdm": Ocdm,
    "otfs": lambda n: Otfs(n, math.isqrt(n)),
}


def variances(waveform, n, paths=PATHS):
    layout = Layout.place(n, zadoff_chu(3), guard=2)
    link = Link(WAVEFORMS[waveform](n), layout, noise_variance=0.03)
    return equalise(np.ones((1, n)), paths, link).noise_variance[0]


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_interpolated_variances_are_those_of_every_symbol(waveform, monkeypatch):
    measured = variances(waveform, 1024)
    monkeypatch.setattr(_equaliser_solvers, "MAX_MEASURED", 0)
    assert_allclose(variances(waveform, 1024), measured, rtol=1e-3)


@pytest.mark.parametrize(
    ("waveform", "n", "fraction"),
    [
        ("afdm", 16384, 0),
        *(pytest.param(name, 65536, 0, marks=pytest.mark.slow) for name in WAVEFORMS),
        pytest.param("afdm", 65536, 0.3, marks=pytest.mark.slow),
    ],
)
def test_long_frames_measure_few_symbols(waveform, n, fraction, monkeypatch):
    counts, carriers = [], _equaliser_solvers._carriers

    def counting(waveform, indices):
        counts.append(len(indices))
        return carriers(waveform, indices)

    monkeypatch.setattr(_equaliser_solvers, "_carriers", counting)
    found = variances(waveform, n, PATHS + np.array([0, 0, 0, fraction]))
    assert sum(counts) < 1000
    assert (found > 0.01).all()


def test_narrow_peaks_and_rough_values_are_both_followed():
    places = np.arange(5000)
    peaks = 1 / (1e-4 + np.sin(np.pi * 32 * places / 5000) ** 2)
    for values in (peaks, np.random.default_rng(0).uniform(1, 2, 5000)):
        assert_allclose(across_symbols(values.take, Ofdm(5000), 1e-4), values, rtol=1e-3)
