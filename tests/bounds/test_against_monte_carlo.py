import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, assert_close, reference, small_scene

from afdmkit.bounds import mcrb, reduce, sequential_bounds, true_moments
from afdmkit.estimation import joint, sequential
from afdmkit.model import Link, match_targets, random_targets


def covariance(estimates, targets):
    matched = np.take_along_axis(estimates, match_targets(estimates, targets)[..., None], axis=1)
    return np.cov(matched.reshape(len(matched), -1).T)


@pytest.mark.parametrize("name", ["afdm", "bpsk", "bpsk_window"])
def test_simulated_frames_have_the_true_moments(name):
    link, targets = SMALL_LINKS[name], small_scene(0)
    mean, expected, pseudo = true_moments(targets, link)
    errors = link.simulate(targets, 10_000)[1][:, link.observed] - mean
    tolerance = 0.07 * np.abs(expected).max()
    np.testing.assert_allclose(errors.T @ errors.conj() / len(errors), expected, atol=tolerance)
    np.testing.assert_allclose(errors.T @ errors / len(errors), pseudo, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL_LINKS)
def test_the_joint_fit_has_the_mcrb_as_its_covariance(name):
    link, targets = SMALL_LINKS[name], small_scene(0)
    estimates = joint(link.simulate(targets, 4000)[1], link, 2).targets
    assert_close(covariance(estimates, targets), mcrb(targets, link).matrix, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["none", "delay", "doppler_delay"])
def test_the_sequential_estimator_has_the_propagated_covariance(prior):
    targets, link = reference("neighbours")
    bounds = sequential_bounds(targets, link, prior)
    estimates = sequential(link.simulate(targets, 4000)[1], link, 3, prior=prior, truth=targets)
    free = np.ix_(*[bounds.propagated.diagonal() > 0] * 2)
    measured = covariance(estimates.targets, bounds.pseudotrue)
    assert_close(measured[free], bounds.propagated[free], 0.1)


@pytest.mark.slow
def test_scenes_without_a_near_tie_keep_their_steps_in_order():
    link, scenes = Link.paper(pilot_length=16), random_targets(np.random.default_rng(0), 150)
    bounds, swaps = sequential_bounds(scenes, link), {"": [], "near tie": []}
    for scene, pseudotrue, flag in zip(scenes, bounds.pseudotrue, bounds.flags, strict=True):
        found = sequential(link.simulate(scene, 200)[1], link, 3).targets
        swapped = (match_targets(found, pseudotrue) != np.arange(3)).any(axis=1)
        swaps.get(flag.partition(":")[0], []).append(swapped.mean())
    assert np.mean(swaps[""]) < 0.002
    assert np.mean(swaps["near tie"]) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pilots", "expected"), [(3, [6.1e-3, 5.8e-3, 1.6e-2]), (51, [3.3e-4, 3.0e-4, 3.7e-2])]
)
def test_medians_over_random_scenes(pilots, expected):
    link, scenes = Link.paper(pilot_length=pilots), random_targets(np.random.default_rng(0), 1000)
    steps = sequential_bounds(scenes, link, keep_flagged=True)
    totals = [reduce(mcrb(scenes, link).matrix), *reduce([steps.mcrb, steps.lb]).sum(axis=2)]
    ratios = np.median(totals, axis=1)[:, 3] / expected
    assert (np.abs(ratios - 1) < [0.15, 0.15, 0.35]).all()
