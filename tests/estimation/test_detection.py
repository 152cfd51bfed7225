"""Telling a target from noise when the whole sent frame is known."""

from dataclasses import replace

import numpy as np
import pytest
from estimator_cases import found

from afdmkit.estimation import known_data
from afdmkit.model import Layout, Link, complex_normal

LINK = Link.paper(n=64, l_max=4, k_nu=1, pilot_length=1, pilot_power_db=10)
NO_PILOT = replace(LINK, layout=Layout.place(64, []))


@pytest.mark.parametrize("link", [LINK, NO_PILOT, replace(NO_PILOT, rolloff=0.3)])
def test_noise_alone_gives_the_false_alarm_rate(link):
    sent, _ = link.simulate([[1, 0, 0, 0]], 3000)
    noise = complex_normal(np.random.default_rng(1), sent.shape, 7.0)
    rate = (found(known_data(noise, sent, link, 1, false_alarm=0.05)) > 0).mean()
    assert rate == pytest.approx(0.05, rel=0.3)


def test_each_frame_gets_its_own_count_whatever_the_batch():
    scenes = [[[1, 0, 0.2, 1]], [[1, 0, 0.2, 1], [0, 0.5, -0.4, 3]], [[0, 0, 0, 0]]] * 2
    sent, received = np.concatenate([LINK.simulate(s, 1, i) for i, s in enumerate(scenes)], axis=1)
    together = known_data(received, sent, LINK, 4, false_alarm=1e-4)
    assert found(together).tolist() == [1, 2, 0] * 2
    alone = known_data(received[4], sent[4], LINK, 4, false_alarm=1e-4)
    np.testing.assert_allclose(alone.targets[0], together.targets[4], atol=1e-7)
