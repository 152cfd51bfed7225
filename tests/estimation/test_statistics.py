"""Monte Carlo: estimators against their bounds, and detection against its false-alarm rate."""

from dataclasses import replace

import numpy as np
import pytest
from bounds_cases import REFERENCE, SMALL_LINKS, reference, small_scene
from estimator_cases import ESTIMATORS, errors, found, total_mse

from afdmkit.bounds import crb, crb_known_data, mcrb
from afdmkit.estimation import data_aided, joint, known_data, ml, sequential
from afdmkit.estimation._frames import ON_EDGE
from afdmkit.model import Link, complex_normal, random_targets, weakest_path
from afdmkit.model._echoes import energies, pilot_echoes
from afdmkit.model._targets import gains
from afdmkit.search._fit import fit

slow = pytest.mark.slow


def sizes(quick, full):
    return [quick, pytest.param(full, marks=slow)]


def strong_scenes(count):
    scenes = random_targets(np.random.default_rng(1), 4 * count)
    return scenes[weakest_path(scenes) >= 0.1][:count]


def assert_meets(mse, bound):
    print(f"MSE over bound: {mse / bound:.3f}")
    assert 0.85 < mse / bound < 1.15


@pytest.mark.parametrize("frames", sizes(400, 4000))
def test_least_squares_estimators_meet_their_bounds(frames):
    truth, link = reference("default")
    case = REFERENCE["default"]
    steps = case["case2"]["none"]
    sent, received = link.simulate(truth, frames)
    lower_bound = np.trace(steps["mcrb"], axis1=1, axis2=2).sum() + np.square(steps["bias"]).sum()
    assert_meets(total_mse(sequential(received, link), truth), lower_bound)
    assert_meets(total_mse(joint(received, link), truth), np.trace(case["mcrb_case1"]))
    known = crb_known_data(truth, None, link).matrix.trace()
    assert_meets(total_mse(known_data(received, sent, link), truth), known)


@pytest.mark.parametrize(
    ("name", "frames"), [("single_target", 500), pytest.param("default", 300, marks=slow)]
)
def test_ml_meets_the_crb(name, frames):
    truth, link = reference(name)
    estimates = ml(link.simulate(truth, frames)[1], link, len(truth))
    assert_meets(total_mse(estimates, truth), np.trace(REFERENCE[name]["crb_unknown_data"]))


@pytest.mark.parametrize("frames", sizes(600, 4000))
def test_sequential_variance_is_the_propagated_one(frames):
    truth, link = reference("neighbours")
    predicted = np.diagonal(REFERENCE["neighbours"]["case2"]["none"]["propagated"]).reshape(3, 4)
    measured = sequential(link.simulate(truth, frames)[1], link).targets.var(axis=0)
    for variance, bound in zip(measured.sum(axis=1), predicted.sum(axis=1), strict=True):
        assert_meets(variance, bound)


@pytest.mark.parametrize("frames", sizes(500, 4000))
def test_bpsk_meets_the_improper_bounds(frames):
    truth, link = reference("default")[0], Link.paper(constellation="bpsk")
    estimates = joint(link.simulate(truth, frames)[1], link)
    assert_meets(total_mse(estimates, truth), mcrb(truth, link).matrix.trace())
    estimates = ml(link.simulate(truth[:1], frames)[1], link, 1)
    assert_meets(total_mse(estimates, truth[:1]), crb(truth[:1], link).matrix.trace())


@pytest.mark.parametrize("snr_db", [-30, -15, 40])
@pytest.mark.parametrize("name", ["ml", "known_data"])
def test_one_target_fits_settle_at_any_noise_level(name, snr_db):
    link, truth = Link.paper(snr_db=snr_db), np.array([[0.8, 0.5, 0.3, 4]])
    sent, received = link.simulate(truth, 100)
    estimates = ESTIMATORS[name](received, sent, link, 1)
    # At -30 dB some fits are chance peaks, which can lie on the edge.
    assert set(estimates.flags) <= ({"", ON_EDGE} if snr_db == -30 else {""})
    assert total_mse(estimates, truth) < 1.2 * total_mse(joint(received, link, 1), truth)


@pytest.mark.parametrize(("scenes", "frames"), [(15, 20), pytest.param(100, 60, marks=slow)])
def test_joint_beats_sequential_and_finds_the_right_minimum_and_count(scenes, frames):
    link = Link.paper()
    echoes, advantages, wrong, counted = pilot_echoes(link), [], [], []
    for seed, truth in enumerate(strong_scenes(scenes)):
        received = link.simulate(truth, frames, seed)[1]
        estimates, samples = joint(received, link), link.waveform.to_time(received)
        advantages.append(
            total_mse(sequential(received, link), truth) / total_mse(estimates, truth)
        )
        from_truth = fit(samples, echoes, np.tile(truth[:, 2:], (frames, 1, 1)))
        best = energies(echoes.subtract(samples, from_truth.gains, from_truth.points))
        left = echoes.subtract(samples, gains(estimates.targets), estimates.targets[..., 2:])
        far = np.abs(errors(estimates, truth)[..., 2:]).max(axis=(1, 2)) > 0.5
        wrong.append(far | (energies(left) > best * (1 + 1e-6)))
        counted.append(found(joint(received, link, 6, false_alarm=1e-3)) == 3)
    print(f"gain {np.median(advantages):.2f} wrong {np.mean(wrong):.4f} {np.mean(counted):.4f}")
    assert np.median(advantages) >= 2.5
    assert np.mean(wrong) < 0.005
    assert np.mean(counted) >= 0.98


@pytest.mark.parametrize(("scenes", "frames"), [(7, 4), pytest.param(100, 8, marks=slow)])
def test_data_aided_nears_the_known_data_crb(scenes, frames):
    link, ratios = Link.paper(), []
    for seed, truth in enumerate(strong_scenes(scenes)):
        estimates = data_aided(link.simulate(truth, frames, seed)[1], link)
        ratios.append(
            total_mse(estimates, truth) / crb_known_data(truth, None, link).matrix.trace()
        )
    print(f"median MSE over bound: {np.median(ratios):.3f}")
    assert np.median(ratios) < 1.5


@pytest.mark.parametrize(
    ("link", "rate"),
    [
        (Link.paper(), 0.05),
        (Link.paper(k_max=0, search_margin=0), 0.05),
        (SMALL_LINKS["afdm"], 0.03),
        (SMALL_LINKS["window"], 0.1),
        pytest.param(Link.paper(), 0.002, marks=slow),
    ],
)
def test_noise_alone_gives_the_false_alarm_rate(link, rate):
    noise = 7 * complex_normal(np.random.default_rng(0), (round(60 / rate), link.n))
    estimates = joint(noise, replace(link, noise_variance=None), 2, false_alarm=rate)
    print(f"rate over the one set: {(found(estimates) > 0).mean() / rate:.2f}")
    assert 0.6 < (found(estimates) > 0).mean() / rate < 1.6
    assert not any(np.array(estimates.flags)[found(estimates) == 0])


def test_detection_only_decides_how_many_rows_are_reported():
    link = Link.paper()
    scenes = np.array([small_scene(0)] * 3)
    scenes[0, :, :2], scenes[1, 0, :2] = 0, 0
    received = link.simulate(scenes, 3)[1]
    for estimator in (sequential, joint):
        estimates = estimator(received, link, 4, false_alarm=1e-4)
        assert found(estimates).tolist() == [0, 1, 2]
        for count in (1, 2):
            fixed = estimator(received[count], link, count).targets[0]
            np.testing.assert_allclose(estimates.targets[count, :count], fixed, atol=1e-8)


def test_rounding_error_is_not_detected_as_a_target():
    link = replace(Link.paper(pilot_length=16, guard=8), noise_variance=0)
    received = link.simulate(strong_scenes(50), 50)[1]
    assert (found(joint(received, link, 5, false_alarm=0.01)) == 3).all()
