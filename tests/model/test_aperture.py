"""The channel over bursts and arrays."""

import dataclasses

import numpy as np
import pytest
from radar_cases import REFERENCE, SHAPES, DenseRadar, reference, small_scene

from afdmkit import InputError
from afdmkit.model import Afdm, Link, match_targets, random_targets


def noiseless(link):
    return dataclasses.replace(link, noise_variance=0)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_last_pilot_echo_is_the_reference(name):
    targets, link = reference(name)
    sent = link.waveform.modulate(np.tile(link.layout.pilot, (link.burst, 1)), link.prefix)
    last = link.waveform.demodulate(link.propagate(sent, targets), link.prefix)[-1]
    expected = REFERENCE[name]["last_pilot_echo"]
    assert np.abs(last - np.array(expected["re"]) - 1j * np.array(expected["im"])).max() < 1e-9


@pytest.mark.parametrize("name", ["afdm", "odd_centered", "pulse"])
@pytest.mark.parametrize(("antennas", "burst"), SHAPES)
def test_every_burst_is_the_dense_channel(name, antennas, burst):
    targets, link = small_scene(name, antennas, burst)
    sent, received = noiseless(link).simulate(targets, 2 * burst)
    assert received.shape == (2 * burst, *link.frame_shape)
    expected = sent.reshape(2, -1) @ DenseRadar(link).channel(targets).T
    assert np.abs(received.reshape(2, -1) - expected).max() < 1e-9


def test_a_burst_is_one_signal_with_one_doppler_shift():
    link = Link.paper(n=32, l_max=4, k_nu=1, burst=5, prefix=6)
    sent = link.waveform.modulate(link.simulate([[1, 0, 0, 0]], 5)[0], 6)
    time = np.arange(sent.size).reshape(sent.shape) - 6
    expected = 0.5j * sent * np.exp(-2j * np.pi * 0.37 * time / 32)
    assert np.allclose(link.propagate(sent, [[0, 0.5, 0.37, 0]]), expected)


def test_each_burst_takes_its_own_targets_and_skips_absent_ones():
    targets, link = small_scene("afdm", 2, 2)
    sent = link.waveform.modulate(link.simulate(targets, 4)[0], link.prefix)
    by_frame = np.repeat(targets[None], 4, axis=0)
    by_frame[2:, 0] = np.nan
    received = link.propagate(sent, by_frame)
    assert np.allclose(received[:2], link.propagate(sent[:2], targets))
    assert np.allclose(received[2:], link.propagate(sent[2:], targets[1:]))


def test_grating_lobes_are_where_steering_vectors_repeat():
    link = Link.paper(antennas=5, antenna_spacing=0.8, field_of_view=50)
    view, angles = np.linspace(-50, 50, 4001), np.arange(-48, 49, 4)
    alike = np.abs(link.steering(angles).conj() @ link.steering(view).T) > 5 - 1e-4
    elsewhere = (alike & (np.abs(angles[:, None] - view) > 5)).any(axis=1)
    assert 0 < elsewhere.sum() < len(angles)
    assert (link.grating_lobes(angles) == elsewhere).all()
    assert not Link.paper(antennas=8).grating_lobes([-89.9, 0, 89.9]).any()


def test_angles_leave_the_other_random_draws_alone():
    plain = random_targets(np.random.default_rng(1), 50)
    angled = random_targets(np.random.default_rng(1), 50, max_angle=40)
    assert (angled[..., :4] == plain).all()
    assert 35 < np.abs(angled[..., 4]).max() <= 40


def test_targets_are_matched_in_resolution_cells():
    same_cell = np.array([[1, 0, 0.2, 3, -10], [1, 0, 0.2, 3, 25]])
    assert match_targets(same_cell[None, ::-1], same_cell).tolist() == [[1, 0]]
    truth = np.array([[1, 0, 0.0, 3.0], [1, 0, 0.1, 3.2]])
    estimates = np.array([[[1, 0, 0.0, 3.15], [1, 0, 0.1, 3.05]]])
    assert match_targets(estimates, truth).tolist() == [[1, 0]]
    assert match_targets(estimates, truth, Link.paper(burst=32)).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"antennas": 0}, "antennas must be a whole number"),
        ({"burst": 2.5}, "burst must be a whole number"),
        ({"antennas": 512, "burst": 512}, "over the limit"),
        ({"antenna_spacing": 0}, "antenna_spacing must be"),
        ({"field_of_view": 120}, "at most 90"),
        ({"prefix": -1}, "prefix must be"),
        ({"carrier": 5e9}, "both sample_rate and carrier"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Link.paper(**settings)


def test_bad_signals_are_refused():
    targets, link = small_scene("afdm", 2, 2)
    with pytest.raises(InputError, match="five numbers"):
        link.simulate(targets[:, :4], 2)
    with pytest.raises(InputError, match="from -90 to 90"):
        link.simulate([[1, 0, 0, 1, 120]], 2)
    with pytest.raises(InputError, match="not whole bursts of 2"):
        link.simulate(targets, 3)
    with pytest.raises(InputError, match="prefix is 7"):
        link.propagate(np.ones((2, link.n + 5)), targets)
    with pytest.raises(InputError, match="migrated"):
        dataclasses.replace(link, burst=16).simulate([[1, 0, -1, 0, 0]], 16)
    with pytest.raises(InputError, match="cyclic prefix"):
        dataclasses.replace(link, waveform=Afdm(36, 0.013)).simulate([[1, 0, 0, 1, 0]], 2)
