"""Scenes, links and comparisons that the tests of the bounds share."""

import dataclasses
import json
from pathlib import Path

import numpy as np

from afdmkit.model import Afdm, Layout, Link, Otfs, Waveform, complex_normal, embedded_guard

SETTINGS = ["n", "k_max", "l_max", "k_nu", "pilot_length", "pilot_power_db", "guard", "snr_db"]
SETTINGS += ["delay_model", "search_margin"]
REFERENCE = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "data" / "bounds.json").read_text())
}


def reference(name):
    """A reference scene's targets and link."""
    case = REFERENCE[name]
    return np.array(case["targets"], float), Link.paper(**{key: case[key] for key in SETTINGS})


def assert_close(actual, expected, tolerance=1e-6):
    """Compare matrices entry by entry, scaled by sqrt(M_ii M_jj)."""
    expected = np.asarray(expected)
    scales = np.sqrt(expected.diagonal(0, -2, -1))
    assert actual.shape == expected.shape
    errors = np.abs(actual - expected) / (scales[..., :, None] * scales[..., None, :])
    assert errors.max() < tolerance


@dataclasses.dataclass(frozen=True)
class Scrambled(Waveform):
    """A random unitary transform, as a plugin might define."""

    def _matrix(self):
        return np.linalg.qr(complex_normal(np.random.default_rng(0), (self.n, self.n)))[0]

    def to_time(self, symbols):
        return symbols @ self._matrix().conj()

    def from_time(self, samples):
        return samples @ self._matrix().T


def _small(waveform=None, *, indices=(0, 5, 7, 16, 22, 29), delay_model="one_sided", **layout):
    waveform = waveform or Afdm.for_doppler(36, 1, 1)
    values = complex_normal(np.random.default_rng(1), (len(indices),))
    placed = Layout.place(waveform.n, values, indices, power_db=30, **layout)
    return Link(waveform, placed, noise_variance=0.02, l_max=5, k_nu=1, delay_model=delay_model)


def _windowed(constellation):
    waveform, pilot = Afdm.for_doppler(96, 1, 1), 60.0 * (np.arange(96) == 3)
    data = ~embedded_guard(waveform, pilot != 0, 1, 5, 1)
    layout = Layout(pilot, data, _small(constellation=constellation).layout.constellation)
    return Link(waveform, layout, noise_variance=0.02, l_max=5, k_nu=1, window=True)


SMALL_LINKS = {
    "afdm": _small(),
    "ofdm": _small(Afdm(36, 0, 0)),
    "ocdm": _small(Afdm(36, 1 / 72, 1 / 72)),
    "otfs": _small(Otfs(36, 6)),
    "plugin": _small(Scrambled(36)),
    "odd_centered": _small(Otfs(35, 7), delay_model="centered"),
    "centered": _small(delay_model="centered"),
    "guarded": _small(guard=2),
    "no_data": _small(guard=18),
    "superimposed": _small(superimposed=True),
    "bpsk": _small(constellation="bpsk"),
    "bpsk_no_data": _small(constellation="bpsk", guard=18),
    "window": _windowed("16qam"),
    "bpsk_window": _windowed("bpsk"),
    "pulse": dataclasses.replace(_small(), rolloff=0.3),
    "odd_bpsk_wide_pulse": dataclasses.replace(
        _small(Otfs(35, 7), constellation="bpsk"), rolloff=0.9
    ),
    "window_pulse": dataclasses.replace(_windowed("qpsk"), rolloff=0.35),
}


def small_scene(seed):
    """Two targets with random phases, Dopplers and fractional delays, well inside the box."""
    rng = np.random.default_rng(seed)
    gains = np.array([0.5, 1]) * np.exp(2j * np.pi * rng.random(2))
    places = rng.uniform([[-0.8, 0.5], [-0.8, 3.5]], [[0.8, 1.5], [0.8, 4.5]])
    return np.column_stack([gains.real, gains.imag, places])
