from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import symbol_channel

from afdmkit._errors import InputError
from afdmkit.model import Afdm, Link

TARGETS = [[0.8, 0.5, 0.3, 4], [0.1, -0.3, -0.9, 7.6]]


def test_the_papers_link():
    link = Link.paper()
    assert link.waveform == Afdm(256, 11 / 512, np.pi)
    assert_array_equal(np.flatnonzero(link.layout.pilot), [0, 85, 170])
    assert_allclose(abs(link.layout.pilot[[0, 85, 170]]) ** 2, 1000)
    assert (link.layout.data_count, link.noise_variance) == (253, pytest.approx(0.01))
    assert (link.doppler_range, link.delay_range) == ((-1.5, 1.5), (-0.5, 10.5))
    assert link.observed.all()


def test_links_are_values():
    assert len({Link.paper(), Link.paper(), replace(Link.paper(), l_max=10.0)}) == 1
    assert len({Link.paper(), Link.paper(guard=1), Link.paper(delay_model="centered")}) == 3


@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
def test_a_simulation_is_the_dense_channel_plus_white_noise(delay_model):
    link = Link.paper(n=32, snr_db=13, delay_model=delay_model)
    sent, received = link.simulate(TARGETS, 4000)
    assert_allclose(abs(sent - link.layout.pilot), np.tile(link.layout.data, (4000, 1)), atol=1e-12)
    noise = (received - sent @ symbol_channel(TARGETS, link.waveform, delay_model).T) * 10**0.65
    assert_allclose(noise.conj().T @ noise / 4000, np.eye(32), atol=4 / np.sqrt(4000))
    assert_allclose(noise.T @ noise / 4000, 0, atol=5 / np.sqrt(4000))


def test_the_seed_decides_the_draws():
    first, again, other = (Link.paper().simulate(TARGETS, 2, seed)[1] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert (first != other).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"waveform": Afdm(64, 0)}, "layout has 256 subcarriers, the waveform 64"),
        ({"delay_model": "two_sided"}, "unknown delay model"),
        ({"k_max": -1}, "k_max must be finite and at least 0"),
        ({"l_max": np.nan}, "l_max must be finite"),
        ({"k_nu": -1}, "k_nu must be finite"),
        ({"k_nu": 1.5}, "k_nu must be a whole number"),
        ({"search_margin": np.inf}, "search_margin must be finite"),
        ({"noise_variance": -1}, "noise_variance must be finite"),
        ({"k_max": 128}, "wider than n = 256"),
        ({"l_max": 256}, "wider than n = 256"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(Link.paper(), **changes)


def test_bad_simulations_are_refused():
    with pytest.raises(InputError, match="needs its noise_variance"):
        replace(Link.paper(), noise_variance=None).simulate(TARGETS, 1)
    with pytest.raises(InputError, match="frames must be at least 0"):
        Link.paper().simulate(TARGETS, -1)
    with pytest.raises(InputError, match="must be finite"):
        Link.paper().simulate([[1, 0, 0, np.inf]], 1)


@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
def test_echoes_are_a_noise_free_frame_of_pilots(delay_model):
    link = Link.paper(n=32, l_max=3, guard=16, snr_db=np.inf, delay_model=delay_model)
    echoes = link.echoes([[0.3], [-0.7]], [0, 1.6, 2])
    assert echoes.shape == (2, 3, 32)
    assert_allclose(echoes[1, 1], link.simulate([[1, 0, -0.7, 1.6]], 1)[1][0], atol=1e-11)
