"""Why a lone target's Doppler error can fall faster than the burst to the power 1.5."""

import numpy as np
import pytest

from afdmkit import bounds, estimation
from afdmkit.model import Link

TARGET, BURSTS = [[0.6, 0.8, 0.3, 2.2]], [2, 8, 32]


def links(snr_db):
    frame = {"n": 64, "l_max": 5, "k_nu": 2, "pilot_length": 5}
    return [Link.paper(burst=burst, snr_db=snr_db, **frame) for burst in BURSTS]


@pytest.mark.parametrize(("snr_db", "power"), [(-5, 1.5), (60, 2.5)])
def test_noise_gives_the_power_one_and_a_half_and_the_targets_own_data_one_more(snr_db, power):
    """Data are orthogonal to the pilot, so they cannot turn a frame's phase as noise does."""
    spreads = [np.sqrt(bounds.mcrb(TARGET, link).matrix[2, 2]) for link in links(snr_db)]
    assert -np.polyfit(np.log(BURSTS), np.log(spreads), 1)[0] == pytest.approx(power, abs=0.04)


def test_joint_follows_its_bound_where_the_data_limit_it():
    for link in links(40):
        found = estimation.joint(link.simulate(TARGET, 80 * link.burst)[1], link, 1).targets
        mse = np.mean((found[:, 0, 2] - TARGET[0][2]) ** 2)
        assert np.sqrt(mse / bounds.mcrb(TARGET, link).matrix[2, 2]) == pytest.approx(1, abs=0.2)
