"""With a pulse, estimators still find the global peak and meet their bounds."""

from dataclasses import replace

import numpy as np
import pytest
from estimator_cases import ESTIMATORS, errors, found, total_mse

from afdmkit import bounds
from afdmkit.estimation import joint, known_data, sequential
from afdmkit.model import Afdm, Layout, Link, complex_normal, random_targets

SCENE = np.array([[0.8, 0.3, 0.3, 2.4], [-0.2, 0.45, -0.6, 6.7]])
BOUNDS = {
    "sequential": lambda link: bounds.sequential_bounds(SCENE, link).propagated_mse,
    "joint": lambda link: bounds.mcrb(SCENE, link).matrix,
    "ml": lambda link: bounds.crb(SCENE, link).matrix,
    "known_data": lambda link: bounds.crb_known_data(SCENE, None, link).matrix,
    "data_aided": lambda link: bounds.crb_known_data(SCENE, None, link).matrix,
}


@pytest.mark.parametrize("rolloff", [0.25, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", BOUNDS)
def test_each_estimator_meets_its_bound(name, rolloff):
    link = Link.paper(pilot_length=16, rolloff=rolloff)
    if name == "ml":
        link = Link.paper(
            n=64, l_max=8, k_nu=1, pilot_length=7, constellation="gaussian", rolloff=rolloff
        )
    sent, received = link.simulate(SCENE, 150, seed=1)
    mse = total_mse(ESTIMATORS[name](received, sent, link, 2), SCENE)
    assert mse == pytest.approx(BOUNDS[name](link).trace(), rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("rolloff", [0.05, 0.35, 1])
@pytest.mark.parametrize("whole_frame", [False, True])
def test_the_search_takes_the_global_peak_of_the_normalised_matched_filter(rolloff, whole_frame):
    link, rng = Link.paper(n=64, l_max=4, k_nu=1, rolloff=rolloff), np.random.default_rng(0)
    # Frames of different colours lose different shares of their energy between two samples.
    colours = np.exp(np.outer([-1, 0, 1], np.cos(2 * np.pi * np.arange(64) / 64)))
    signals = link.waveform.from_time(np.fft.ifft(colours * complex_normal(rng, (3, 64))))
    signals = signals if whole_frame else link.layout.pilot[None]
    sent, noise = np.tile(signals, (40, 1)), complex_normal(rng, (40 * len(signals), 64))
    best = known_data(noise, sent, link, 1) if whole_frame else sequential(noise, link, 1)
    grid = np.linspace(*link.doppler_range, 46)[:, None], np.linspace(*link.delay_range, 101)
    for first, signal in enumerate(signals):
        alone = replace(link, layout=Layout(signal, np.zeros(64, bool)))
        frames, targets = noise[first :: len(signals)], best.targets[first :: len(signals), 0]
        echoes = alone.echoes(*grid).reshape(-1, 64)
        on_grid = abs(frames @ echoes.conj().T) / np.linalg.norm(echoes, axis=1)
        norms = np.linalg.norm(alone.echoes(targets[:, 2], targets[:, 3]), axis=1)
        reached = np.hypot(*targets[:, :2].T) * norms / on_grid.max(axis=1)
        # With or without a pulse, the search can take two peaks under a bin apart for one.
        assert (reached < 1 - 1e-8).sum() <= 1
        assert reached.min() > 0.97


def test_joint_recovers_random_scenes_exactly_without_noise_or_data():
    link = replace(Link.paper(pilot_length=16, guard=8, rolloff=0.4), noise_variance=0)
    scenes = random_targets(np.random.default_rng(0), 100)
    scenes[..., 3] = 0.9 * scenes[..., 3] + 0.3
    assert np.abs(errors(joint(link.simulate(scenes, 100)[1], link), scenes)).max() < 1e-7


@pytest.mark.parametrize("l_max", [5, 10])
def test_the_false_alarm_rate_holds(l_max):
    link = Link.paper(n=128, l_max=l_max, k_nu=1, pilot_length=16, rolloff=1)
    noise = complex_normal(np.random.default_rng(0), (3000, 128))
    assert found(joint(noise, link, 1, false_alarm=0.05)).mean() == pytest.approx(0.05, rel=0.3)


def test_a_tone_that_the_pulse_can_null_is_flagged_and_stays_finite():
    link = Link(
        Afdm(32, 0, 0), Layout.place(32, [1], [16]), noise_variance=0.01, l_max=3, rolloff=0.5
    )
    estimates = sequential(link.simulate([[1, 0, 0.2, 1.5]], 5)[1], link, 1)
    assert all("aliased" in flag for flag in estimates.flags)
    assert np.isfinite(estimates.targets).all()
