"""Estimating a channel whose taps are closer than a bin."""

from dataclasses import replace

import numpy as np
import pytest

from afdmkit.channels import Taps, channel_matrix
from afdmkit.estimation import data_aided, joint, known_data, ml, sequential
from afdmkit.model import Link

APART = Link.paper(n=64, l_max=3, k_nu=2, pilot_length=1, pilot_power_db=33, snr_db=25)
CLOSE = replace(APART, close_paths=True)
# Seven taps within two and a half samples.
SCENES = Taps.standard("epa").draw(
    np.random.default_rng(1), 12, n=64, sample_rate=6e6, max_doppler_hz=9e3
)
SENT, RECEIVED = np.concatenate([APART.simulate(s, 1, i) for i, s in enumerate(SCENES)], axis=1)


def nmse_db(estimates):
    true = channel_matrix(SCENES, APART)
    error = channel_matrix(estimates.targets, APART) - true
    return 10 * np.log10((abs(error) ** 2).sum() / (abs(true) ** 2).sum())


def test_known_data_comes_near_the_noise_where_separate_targets_merge():
    apart, close = (known_data(RECEIVED, SENT, link, 5) for link in (APART, CLOSE))
    assert any("merged" in flag for flag in apart.flags)
    assert not any(close.flags)
    # Five rows have ten complex unknowns, each of which lets in one sample's noise.
    floor = 10 * np.log10(10 * APART.noise_variance / (abs(RECEIVED) ** 2).sum(axis=1).mean())
    assert nmse_db(close) < floor + 6
    assert nmse_db(close) < nmse_db(apart) - 5


@pytest.mark.parametrize("estimator", [sequential, joint, ml, data_aided])
def test_the_pilot_gives_the_channel_and_no_complaint_about_single_rows(estimator):
    estimates = estimator(RECEIVED, CLOSE, 4)
    assert not any("merged" in flag or "edge" in flag for flag in estimates.flags)
    assert nmse_db(estimates) < -17
    assert np.nanmax(abs(estimates.targets[..., :2])) < 20


def test_a_lone_path_keeps_its_place_and_gain():
    _, received = replace(CLOSE, noise_variance=0).simulate([[0.8, 0.5, 0.3, 2.2]], 1)
    sent, _ = CLOSE.simulate([[0.8, 0.5, 0.3, 2.2]], 1)
    row = known_data(received, sent, CLOSE, 1).targets[0, 0]
    np.testing.assert_allclose(row, [0.8, 0.5, 0.3, 2.2], atol=2e-4)
