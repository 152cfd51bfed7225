from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import symbol_channel, waveforms

from afdmkit import InputError
from afdmkit.channels import channel_matrix
from afdmkit.model import Afdm, Layout, Link, random_targets


def link_for(waveform, **options):
    return Link(waveform, Layout.place(waveform.n, [1]), noise_variance=0, **options)


@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
@pytest.mark.parametrize("waveform", waveforms(72))
def test_agrees_with_the_dense_equations(waveform, delay_model):
    link = link_for(waveforms(72)[waveform], delay_model=delay_model)
    scenes = random_targets(np.random.default_rng(0), 2, 5, k_max=3, delays="fractional")
    expected = [symbol_channel(scene, link.waveform, delay_model) for scene in scenes]
    assert_allclose(channel_matrix(scenes, link), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("link", "delays"),
    [
        (link_for(Afdm(67, 0.0371)), "distinct"),
        (link_for(waveforms(72)["otfs"], rolloff=0.3), "fractional"),
    ],
    ids=["chirp-periodic prefix", "pulse"],
)
def test_it_takes_sent_frames_to_received_ones(link, delays):
    scenes = random_targets(np.random.default_rng(1), 3, 4, delays=delays)
    sent, received = link.simulate(scenes, 3)
    assert_allclose((channel_matrix(scenes, link) @ sent[..., None])[..., 0], received, atol=1e-9)


def test_rows_of_nan_are_ignored():
    link, path = link_for(Afdm(16, 0.25)), [0.5, 0.5, 0.3, 2]
    assert_allclose(channel_matrix([path, [np.nan] * 4], link), channel_matrix([path], link))


def test_sizes_are_checked_before_any_is_allocated():
    with pytest.raises(InputError, match="limited to N = 2048"):
        channel_matrix([[1, 0, 0, 0]], Link.paper(n=4096))
    with pytest.raises(InputError, match="at most 2048 at a time"):
        channel_matrix(np.ones((3000, 1, 4)), Link.paper())
    with pytest.raises(InputError, match="cyclic prefix"):
        channel_matrix([[1, 0, 0, 0.5]], replace(Link.paper(), waveform=Afdm(256, 0.01)))
