"""Predicted outliers and MSE against the estimators themselves."""

from dataclasses import replace

import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, small_scene

from afdmkit import InputError, estimation
from afdmkit.bounds import (
    crb_known_data,
    mcrb,
    outlier_probability,
    predict_errors,
    predicted_mse,
    reduce,
    reduce_squares,
    sequential_bounds,
)
from afdmkit.model import Afdm, Layout, Link, match_targets, random_targets

ONE = [[0.8, 0.5, 0.3, 4]]
TWO = [[0.8, 0.5, 0.3, 4], [0, 0.5, -0.6, 8]]
WEAK = [[0.23, 0.599, -0.502, 4], [0.38, 0.098, 0.889, 0], [0.036, -0.02, 0.61, 10]]
TIE = [[0.5, 0, 0.2, 4], [0, -0.495, -0.1, 5], [0.3, 0, 0.5, 9]]
ESTIMATORS = ["sequential", "joint", "known_data"]


def measured(scene, link, frames, estimator, prior="none", seed=0):
    """The MSE, as [gain, Doppler, delay, total], and the share of frames that miss a target."""
    scene = np.asarray(scene, float)
    sent, received = link.simulate(scene, frames, seed)
    arguments = (received, sent) if estimator == "known_data" else (received,)
    told = {} if prior == "none" else {"prior": prior, "truth": scene}
    found = getattr(estimation, estimator)(*arguments, link, len(scene), **told).targets
    errors = np.take_along_axis(found, match_targets(found, scene)[..., None], axis=1) - scene
    return reduce_squares(errors**2).mean(axis=0), (abs(errors[..., 2:]) > 0.5).any((1, 2)).mean()


def bound_of(estimator, scenes, link, prior="none"):
    if estimator == "sequential":
        return reduce(sequential_bounds(scenes, link, prior).lb).sum(axis=-2)
    found = mcrb(scenes, link) if estimator == "joint" else crb_known_data(scenes, None, link)
    return reduce(found.matrix)


def factor(first, second):
    return np.exp(abs(np.log(first / second)))


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["sequential", "joint"])
@pytest.mark.parametrize(
    ("count", "frames"), [(30, 100), pytest.param(400, 1000, marks=pytest.mark.slow)]
)
def test_the_warnings_point_at_the_scenes_that_miss_their_bound(estimator, count, frames):
    link, scenes = Link.paper(), random_targets(np.random.default_rng(2026), 400)[:count]
    found = predict_errors(scenes, link, estimator)
    warned = np.array(found.warnings) != ""
    # Rare outliers take many frames to measure.
    runs = enumerate(zip(scenes, np.where(warned, 1000, frames), strict=True))
    mse = np.array([measured(one, link, size, estimator, seed=n)[0][-1] for n, (one, size) in runs])
    far = mse > 2 * bound_of(estimator, scenes, link)[:, -1]
    factors = factor(found.mse[:, -1], mse)
    print(far.sum(), warned.sum(), (factors[warned] < 3).sum(), (factors[~warned] < 1.25).sum())
    assert far.any() and warned[far].all()
    # A few scenes and frames scatter more, so the quick version gets wider limits.
    most_warned, close = (0.1, 1.25) if count == 400 else (0.2, 1.5)
    assert warned.mean() <= most_warned
    assert (factors[warned] < 3).mean() >= 0.9
    assert (factors[~warned] < close).mean() >= 0.97


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("snrs", "frames"),
    [([-30, -25, 20], 400), pytest.param(range(-30, 21), 5000, marks=pytest.mark.slow)],
)
def test_one_target_through_the_threshold(estimator, snrs, frames):
    links = [Link.paper(snr_db=snr) for snr in snrs]
    mse = np.array([measured(ONE, link, frames, estimator)[0][-1] for link in links])
    factors = factor(np.array([predicted_mse(ONE, link, estimator)[-1] for link in links]), mse)
    print(factors.max())
    assert factors.max() < 2
    assert mse[0] > 3 * bound_of(estimator, ONE, links[0])[-1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("estimator", "prior", "scene", "settings"),
    [
        ("joint", "none", WEAK, {}),
        ("joint", "none", TWO, {"snr_db": -30}),
        ("joint", "none", TWO, {"snr_db": -20, "rolloff": 0.5}),
        ("joint", "none", TWO, {"snr_db": -15, "pilot_length": 1, "guard": 125, "window": True}),
        ("joint", "none", ONE, {"pilot_power_db": 0, "constellation": "bpsk"}),
        ("known_data", "none", TWO, {"snr_db": -8, "pilot_power_db": -100}),
        ("sequential", "delay", ONE, {"snr_db": -30}),
    ],
)
def test_outliers_on_other_links(estimator, prior, scene, settings):
    link = Link.paper(**settings)
    found = predict_errors(scene, link, estimator, prior)
    mse, rate = measured(scene, link, 400, estimator, prior)
    assert found.warnings[0].startswith("weak echo")
    assert factor(found.mse[-1], mse[-1]) < 1.7
    assert factor(outlier_probability(scene, link, estimator, prior), rate) < 1.7


def test_both_orders_of_a_tie_count():
    link = Link.paper()
    found = predict_errors(TIE, link)
    assert found.flags == ("",)
    assert factor(found.mse, measured(TIE, link, 1500, "sequential")[0]).max() < 1.15


def test_a_strong_scene_that_misleads_only_the_sequential_search():
    link = Link.paper(pilot_power_db=40)
    scene = random_targets(np.random.default_rng(1), 400)[258]
    found = predict_errors(scene, link)
    assert found.warnings[0].startswith("rival peak")
    assert factor(found.mse[-1], measured(scene, link, 400, "sequential")[0][-1]) < 1.3
    assert found.mse[-1] > 50 * predicted_mse(scene, link, "joint")[-1]


def test_a_row_of_close_targets_is_warned_of_until_the_pilot_resolves_it():
    scene = [[-0.256, 0.136, 0.731, 1], [-1.003, 1.266, 0.576, 2], [-0.285, -0.298, 0.884, 0]]
    for power, kind in ((30, "close targets"), (45, "")):
        link = Link.paper(pilot_power_db=power)
        assert predict_errors(scene, link, "joint").warnings[0].partition(":")[0] == kind
        excess = measured(scene, link, 600, "joint")[0][-1] / bound_of("joint", scene, link)[-1]
        assert (excess > 1.25) == bool(kind)


@pytest.mark.parametrize("name", SMALL_LINKS)
def test_without_outliers_the_prediction_is_the_bound(name):
    link, scene = SMALL_LINKS[name], small_scene(0)
    for estimator in ("joint", "known_data"):
        found = predict_errors(scene, link, estimator)
        assert found.warnings == ("",) and found.outlier_probability < 1e-6
        np.testing.assert_allclose(found.mse, bound_of(estimator, scene, link), rtol=1e-3)


@pytest.mark.parametrize("prior", ["none", "delay", "doppler_delay"])
def test_without_outliers_the_sequential_prediction_is_the_propagated_mse(prior):
    link = Link.paper(pilot_length=16)
    expected = reduce(sequential_bounds(TWO, link, prior).propagated_mse)
    np.testing.assert_allclose(predicted_mse(TWO, link, prior=prior), expected, 1e-4, 1e-12)


def test_known_doppler_and_delay_leave_no_outliers():
    link = Link.paper(snr_db=-40)
    found = predict_errors(TWO, link, prior="doppler_delay")
    assert found.outlier_probability == 0 and found.warnings == ("",)
    assert (
        factor(found.mse[0], measured(TWO, link, 1000, "sequential", "doppler_delay")[0][0]) < 1.1
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scenes_keep_to_themselves(estimator):
    link = Link.paper(snr_db=-15)
    found = predict_errors([TIE, np.full((3, 4), np.nan), WEAK], link, estimator)
    assert [flag.partition(":")[0] for flag in found.flags] == ["", "not finite", ""]
    assert np.isnan(found.mse[1]).all() and np.isnan(found.outlier_probability[1])
    np.testing.assert_allclose(found.mse[2], predicted_mse(WEAK, link, estimator), rtol=1e-12)
    assert predict_errors(np.empty((0, 2, 4)), link, estimator).mse.shape == (0, 4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("noise_variance", [0, 1e-20, 1e20])
def test_extreme_noise(estimator, noise_variance):
    found = predict_errors(TWO, replace(Link.paper(), noise_variance=noise_variance), estimator)
    assert np.isfinite(found.mse).all()
    assert found.outlier_probability == pytest.approx(float(noise_variance > 1), abs=0.02)
    assert bool(found.warnings[0]) == (noise_variance > 1)


def test_a_pilot_that_cannot_find_targets_gets_the_flag_of_its_bound():
    link = Link.paper()
    comb, bare = (
        replace(link, waveform=Afdm(256, 0, 0)),
        replace(link, layout=Layout.place(256, [])),
    )
    assert predict_errors(ONE, comb, "joint").flags[0].startswith("aliased pilot")
    assert predict_errors(ONE, bare).flags[0].startswith("no pilot")
    assert predict_errors(ONE, bare, "known_data").flags == ("",)


def test_a_scene_beyond_the_limits_is_flagged():
    scene = random_targets(np.random.default_rng(0), 1, 17, delays="fractional")
    found = predict_errors(scene, Link.paper())
    assert found.flags[0].startswith("too large") and np.isnan(found.mse).all()


def test_refusals():
    link = Link.paper()
    for arguments, message in [
        ((link, "ml"), "known_data"),
        ((link, "joint", "delay"), "only sequential"),
        ((link, "sequential", "doppler"), "unknown prior"),
        ((replace(link, noise_variance=None),), "noise_variance"),
    ]:
        with pytest.raises(InputError, match=message):
            predict_errors(ONE, *arguments)
