"""The least-squares estimators over bursts and arrays."""

import dataclasses

import numpy as np
import pytest
from radar_cases import SHAPES, DenseRadar, slopes, small_scene

from afdmkit import InputError, bounds, estimation
from afdmkit.model import Link, complex_normal, match_targets, random_targets

APART = [[0.62, -0.31, 0.35, 2.4, -21.0], [-0.18, 0.44, -0.72, 4.1, 33.5]]
SAME_CELL = [[0.6, 0.1, 0.2, 3, -10], [0.2, -0.5, 0.2, 3, 25]]
RATES = {"sample_rate": 15.36e6, "carrier": 50e9}


def small(**settings):
    return Link.paper(**{"n": 64, "l_max": 5, "k_nu": 2, "pilot_length": 5, **settings})


def estimate(estimator, link, targets, bursts, seed=0):
    """The errors (bursts, P, C) of an estimator that raises no flag."""
    sent, received = link.simulate(targets, bursts * link.burst, seed)
    signals = (received, sent) if estimator == "known_data" else (received,)
    found = getattr(estimation, estimator)(*signals, link, len(targets))
    assert set(found.flags) == {""}
    rows = match_targets(found.targets, np.array(targets), link)
    return np.take_along_axis(found.targets, rows[..., None], axis=1) - targets


def bound_of(estimator, link, targets):
    if estimator == "sequential":
        steps = bounds.sequential_bounds(targets, link)
        return steps.lb.diagonal(0, 1, 2)[np.argsort(steps.target_of_step)]
    if estimator == "joint":
        return bounds.mcrb(targets, link).matrix.diagonal().reshape(len(targets), -1)
    return bounds.crb_known_data(targets, None, link).matrix.diagonal().reshape(len(targets), -1)


@pytest.mark.parametrize("name", ["afdm", "odd_centered", "pulse", "window"])
@pytest.mark.parametrize(("antennas", "burst"), SHAPES)
def test_known_data_finds_the_targets_without_noise(name, antennas, burst):
    targets, link = small_scene(name, antennas, burst)
    errors = estimate("known_data", dataclasses.replace(link, noise_variance=0), targets, 2)
    assert np.abs(errors).max() < 1e-6


@pytest.mark.parametrize(("antennas", "burst"), SHAPES)
def test_joint_ends_where_the_dense_cost_is_level(antennas, burst):
    targets, link = small_scene("centered", antennas, burst)
    received = link.simulate(targets, burst)[1]
    found, dense = estimation.joint(received, link, 2).targets[0], DenseRadar(link)
    residual = np.concatenate([received.ravel().real, received.ravel().imag]) - dense.mean(found)
    assert np.abs(np.linalg.lstsq(slopes(dense.mean, found).T, residual)[0]).max() < 1e-6


@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
def test_the_search_finds_any_target_of_a_long_migrating_burst(delay_model):
    link = small(
        burst=48, antennas=3, prefix=12, sample_rate=2e9, carrier=28e9, delay_model=delay_model
    )
    scenes = random_targets(np.random.default_rng(2), 6, 1, l_max=1, max_angle=80)
    scenes[..., :2], scenes[..., 3] = (0.6, 0.8), scenes[..., 3] + 3.9
    received = link.simulate(scenes.repeat(48, axis=0), 6 * 48)[1]
    errors = estimation.sequential(received, link, 1).targets - scenes
    assert (np.abs(errors[:, 0, 2:]) < [1e-3, 0.03, 1]).all()


def test_the_match_within_frames_settles_the_repeats_of_the_slow_time_phase():
    link = small(burst=16, k_max=3, k_nu=1, pilot_length=1)
    for repeat in (-2, 0, 1, 3):
        target = [[1, 0, -0.1 + repeat / link.period, 2]]
        assert abs(estimate("joint", link, target, 1)[0, 0, 2]) < 2e-3


@pytest.mark.parametrize("prior", ["delay", "doppler_delay"])
def test_a_prior_leaves_the_angle_to_be_found(prior):
    link = small(antennas=4, burst=3)
    received = link.simulate(APART, 6)[1]
    found = estimation.sequential(received, link, 2, prior=prior, truth=APART).targets
    known = 3 if prior == "delay" else 2
    assert np.allclose(found[..., known:4], np.array(APART)[:, known:4], rtol=1e-14, atol=0)
    assert np.abs(found[..., 4] - [-21, 33.5]).max() < 2


@pytest.mark.parametrize(
    "bursts", [40, pytest.param(1000, marks=pytest.mark.slow)], ids=["rough", "close"]
)
@pytest.mark.parametrize(
    ("estimator", "targets"),
    [(name, APART) for name in ("sequential", "joint", "known_data")]
    + [(name, SAME_CELL) for name in ("joint", "known_data")],
)
def test_each_estimator_meets_its_bound_in_every_coordinate(estimator, targets, bursts):
    link = (small if bursts < 100 else Link.paper)(antennas=4, burst=8, **RATES)
    mse = (estimate(estimator, link, targets, bursts) ** 2).mean(axis=0)
    ratios = mse / bound_of(estimator, link, targets)
    assert np.abs(np.sqrt(ratios) - 1).max() < 0.4 if bursts < 100 else abs(ratios - 1).max() < 0.15


@pytest.mark.parametrize("estimator", ["joint", "known_data"])
def test_the_doppler_error_falls_as_the_burst_to_the_power_one_and_a_half(estimator):
    # At a high SNR, joint does better still: a target's own data cannot turn its pilot's phase.
    bursts, target = [2, 8, 32], [[0.6, 0.8, 0.3, 2.2]]
    links = [small(burst=burst, snr_db=-5, **RATES) for burst in bursts]
    errors = [estimate(estimator, link, target, 80) for link in links]
    rmse = [np.sqrt(np.mean(error[..., 2] ** 2)) for error in errors]
    assert np.polyfit(np.log(bursts), np.log(rmse), 1)[0] == pytest.approx(-1.5, abs=0.1)


@pytest.mark.parametrize(("antennas", "burst", "view"), [(3, 2, 90), (4, 1, 30), (1, 4, 90)])
def test_noise_alone_gives_the_false_alarm_rate(antennas, burst, view):
    link = small(antennas=antennas, burst=burst, field_of_view=view, n=32, l_max=3, pilot_length=1)
    noise = complex_normal(np.random.default_rng(0), (400 * burst, *link.frame_shape))
    found = estimation.joint(noise, link, 1, false_alarm=0.15).targets
    assert np.isfinite(found[:, 0, 0]).mean() == pytest.approx(0.15, abs=0.055)


def test_the_data_of_one_target_is_not_taken_for_more_at_its_angle():
    link = small(antennas=8, burst=2, snr_db=40)
    received = link.simulate(APART[:1], 60)[1]
    found = estimation.joint(received, link, 3, false_alarm=1e-3).targets
    assert (np.isfinite(found[..., 0]).sum(axis=1) == 1).all()


def test_doubtful_angles_and_bad_bursts_are_flagged():
    link = small(antennas=4, burst=2, antenna_spacing=0.7, field_of_view=70)
    scenes = np.array([[[1, 0, 0.3, 2, angle]] for angle in (10, 40, 10)])
    received = link.simulate(scenes.repeat(2, axis=0), 6)[1]
    received[5, 2, 7] = np.nan
    found = estimation.joint(received, link, 1)
    assert [flag[:15] for flag in found.flags] == ["", "grating lobe: a", "the frame holds"]
    narrow = dataclasses.replace(link, field_of_view=8)
    assert "field of view" in estimation.joint(received[:2], narrow, 1).flags[0]


def test_the_nmse_is_that_of_the_dense_channel():
    targets, link = small_scene("centered", 2, 2)
    found, dense = targets + 0.03, DenseRadar(link)
    error, power = dense.channel(found) - dense.channel(targets), dense.channel(targets)
    expected = (np.linalg.norm(error) / np.linalg.norm(power)) ** 2
    assert estimation.nmse(found[None], targets, link) == pytest.approx([expected])


def test_what_does_not_fit_is_refused():
    link = small(antennas=2, burst=2)
    sent, received = link.simulate(APART, 4)
    with pytest.raises(InputError, match=r"shape \(F, 2, 64\)"):
        estimation.joint(sent, link)
    with pytest.raises(InputError, match="3 received frames are not whole bursts of 2"):
        estimation.joint(received[:3], link)
    with pytest.raises(InputError, match="4 received frames need as many sent, not 2"):
        estimation.known_data(received, sent[:2], link)
    for estimator in (estimation.ml, estimation.data_aided, estimation.omp):
        with pytest.raises(InputError, match="Use sequential, joint or known_data"):
            estimator(received, link)
    huge = Link.paper(antennas=64, burst=1024, k_max=10, l_max=10)
    with pytest.raises(InputError, match="grid of"):
        estimation.joint(np.ones((0, 64, 256)), huge)
