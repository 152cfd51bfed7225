"""One `rolloff` reaches the channel, the estimator, the bounds and the pictures."""

import numpy as np
import pytest
from chains import quietly

import afdmkit
from afdmkit import bounds, estimation
from afdmkit.model import Link
from afdmkit.plots._surfaces import matched_filter

SCENE = [[0.8, 0.3, 0.25, 2.25]]
SETTINGS = {"n": 64, "k_nu": 1, "l_max": 5, "pilot_length": 7, "rolloff": 0.5}
RUN = SETTINGS | {"targets": SCENE, "scenes": 1, "frames": 4}
LINK = Link.paper(**SETTINGS)


def test_the_flowgraph_agrees_with_the_functions():
    result = quietly(afdmkit.run, "isac", RUN)
    np.testing.assert_allclose(
        result["crb"][0], bounds.crb(SCENE, LINK).matrix, rtol=1e-9, atol=1e-15
    )
    expected = estimation.sequential(result["y"], LINK, 1).targets
    np.testing.assert_allclose(result["estimates"], expected, atol=1e-5)
    assert np.abs(expected - SCENE).max() < 0.1
    facts = result.stream("y").description.facts
    assert (facts["rolloff"], facts["delay_model"]) == (0.5, "centered")


def test_an_estimator_can_be_told_to_ignore_the_pulse():
    result = quietly(afdmkit.run, "isac", RUN | {"estimator.rolloff": 0})
    unaware = Link.paper(**SETTINGS | {"rolloff": 0, "delay_model": "centered"})
    expected = estimation.sequential(result["y"], unaware, 1).targets
    np.testing.assert_allclose(result["estimates"], expected, atol=1e-5)


def test_an_estimator_that_is_told_one_sided_says_that_a_pulse_is_centered():
    with pytest.warns(Warning, match="one_sided has no effect"):
        afdmkit.run("isac", RUN | {"estimator.delay_model": "one_sided"})


def test_the_pictures_surface_is_the_normalised_matched_filter():
    echo = LINK.echoes(0.25, 2.25)
    surface = matched_filter(LINK, LINK.waveform.to_time(echo), (-1, 1), (-0.5, 5))
    others = LINK.echoes(surface.dopplers[:, None], surface.delays)
    norms = np.linalg.norm(others, axis=-1) * np.linalg.norm(LINK.layout.pilot)
    np.testing.assert_allclose(surface.heights, abs(others.conj() @ echo) / norms, atol=1e-12)
