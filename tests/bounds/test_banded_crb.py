"""The CRB of whole delays, whose covariance is a band."""

import dataclasses

import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, assert_close
from dense import Dense

from afdmkit import bounds
from afdmkit.model import Layout, random_targets


@pytest.mark.parametrize("name", ["afdm", "odd_centered", "guarded", "no_data", "pulse"])
@pytest.mark.parametrize("delays", [[3], [0, 4], [2, 2, 5], [4, 1, 3]])
def test_whole_delays_which_make_a_band_agree_with_dense_matrices(name, delays):
    link = SMALL_LINKS[name]
    targets = random_targets(np.random.default_rng(len(delays)), 1, len(delays))[0]
    targets[:, 3] = delays
    # The second layout finds some of its subcarriers' terms kept from the first.
    for shift in (0, 7):
        layout = Layout(np.roll(link.layout.pilot, shift), np.roll(link.layout.data, shift))
        moved = dataclasses.replace(link, layout=layout)
        assert_close(bounds.crb(targets, moved).matrix, Dense(moved).crb(targets))


def test_the_band_keeps_its_digits_at_a_high_snr():
    link = dataclasses.replace(SMALL_LINKS["afdm"], noise_variance=1e-7)
    targets = np.array([[0.7, 0, 0.3, 1], [0, 0.69, -0.4, 2]])
    nudged = targets + np.array([0, 0, 0, 1e-13])
    assert_close(bounds.crb(targets, link).matrix, bounds.crb(nudged, link).matrix)
