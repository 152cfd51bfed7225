"""What all estimators promise about shapes, scale, batches, flags and bad input."""

import json
from dataclasses import replace

import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, small_scene
from estimator_cases import ESTIMATORS, errors, found, total_mse

from afdmkit._errors import InputError
from afdmkit.estimation import data_aided, joint, known_data, ml, sequential
from afdmkit.model import Afdm, Layout, Link, Otfs, complex_normal

every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
LINK, TRUTH = SMALL_LINKS["afdm"], small_scene(0)
SENT, RECEIVED = LINK.simulate(TRUTH, 7)
SENT.flags.writeable = RECEIVED.flags.writeable = False


@every_estimator
@pytest.mark.parametrize("count", [1, 2])
def test_a_frame_does_not_depend_on_its_batch(estimator, count):
    together = estimator(RECEIVED, SENT, LINK, count).targets
    alone = [estimator(*pair, LINK, count).targets[0] for pair in zip(RECEIVED, SENT, strict=True)]
    np.testing.assert_allclose(together, alone, rtol=0, atol=1e-8)


def test_long_inputs_keep_each_frame_with_its_own_truth_and_data():
    link = Link.paper()
    scenes = np.array([small_scene(seed) for seed in range(600)])
    sent, received = link.simulate(scenes, 600)
    received[[3, 300]] = np.nan
    good = np.isfinite(received[:, 0])
    guided = sequential(received, link, 2, prior="doppler_delay", truth=scenes)
    np.testing.assert_array_equal(guided.targets[good, :, 2:], scenes[good, ::-1, 2:])
    assert np.abs(errors(known_data(received, sent, link, 2), scenes)[good]).max() < 0.05


@every_estimator
def test_bad_frames_are_flagged_and_leave_the_others_alone(estimator):
    damaged = RECEIVED.copy()
    damaged[1, 3], damaged[2, 0], damaged[4], damaged[6, 1] = np.nan, np.inf, 0, 1e308
    estimates, clean = estimator(damaged, SENT, LINK, 2), estimator(RECEIVED, SENT, LINK, 2)
    assert np.isnan(estimates.targets[[1, 2, 4, 6]]).all()
    assert [bool(flag) for flag in estimates.flags] == [0, 1, 1, 0, 1, 0, 1]
    assert "NaN" in estimates.flags[1] and "no signal" in estimates.flags[4]
    good = [0, 3, 5]
    np.testing.assert_allclose(estimates.targets[good], clean.targets[good], rtol=0, atol=1e-8)


def test_bad_sent_frames_are_flagged():
    sent = SENT.copy()
    sent[0], sent[1, 5] = 0, np.nan
    estimates = known_data(RECEIVED, sent, LINK, 2)
    assert found(estimates).tolist() == [0, 0, 2, 2, 2, 2, 2]
    assert all("sent frame" in flag for flag in estimates.flags[:2])


@every_estimator
def test_no_frames_give_no_estimates(estimator):
    estimates = estimator(RECEIVED[:0], SENT[:0], LINK, 2)
    assert (estimates.targets.shape, estimates.flags) == ((0, 2, 4), ())


@every_estimator
@pytest.mark.parametrize("scale", [1e-120, 1e120])
@pytest.mark.parametrize("level_known", [True, False])
def test_scale_changes_the_gains_alone(estimator, scale, level_known):
    link = LINK if level_known else replace(LINK, noise_variance=None)
    louder = replace(link, noise_variance=LINK.noise_variance * scale**2) if level_known else link
    scaled = estimator(RECEIVED[:2] * scale, SENT[:2], louder, 2).targets / [scale, scale, 1, 1]
    np.testing.assert_allclose(
        scaled, estimator(RECEIVED[:2], SENT[:2], link, 2).targets, atol=1e-7
    )


@every_estimator
@pytest.mark.filterwarnings("error")
def test_a_frame_far_below_the_stated_noise_overflows_nothing(estimator):
    assert np.isfinite(estimator(RECEIVED[:1] * 1e-200, SENT[:1], LINK, 1).targets).all()


@every_estimator
@pytest.mark.parametrize("name", ["afdm", "bpsk", "window"])
def test_frames_unlike_any_scene_give_finite_numbers_in_the_box(estimator, name):
    link = SMALL_LINKS[name]
    noise = complex_normal(np.random.default_rng(0), (3, link.n))
    frames = np.vstack([noise, np.ones(link.n), link.layout.pilot + np.eye(link.n)[3]])
    sent = link.simulate(TRUTH, len(frames))[0]
    targets = estimator(frames, sent, link, 3).targets
    assert np.isfinite(targets).all()
    assert (np.abs(targets[..., 2:] - [0, 2.5]) <= [1.5, 3]).all()


@every_estimator
def test_a_link_without_noise_or_room_to_search_is_served(estimator):
    link = Link.paper(n=64, k_max=0, l_max=0, search_margin=0, pilot_length=4)
    link = replace(link, noise_variance=0)
    sent, received = link.simulate([[0.6, -0.8, 0, 0]], 2)
    np.testing.assert_allclose(
        estimator(received, sent, link, 1).targets[:, 0], [[0.6, -0.8, 0, 0]] * 2, atol=1e-8
    )


@pytest.mark.parametrize("estimator", [sequential, joint, ml])
def test_samples_outside_the_window_are_ignored(estimator):
    received = SMALL_LINKS["window"].simulate(TRUTH, 2)[1]
    link = replace(SMALL_LINKS["window"], noise_variance=None)
    jammed = received + 100 * ~link.observed
    expected = estimator(received, link, 2).targets
    np.testing.assert_allclose(estimator(jammed, link, 2).targets, expected, atol=1e-7)
    assert "no signal" in estimator(1.0 * ~link.observed, link, 2).flags[0]


def test_an_unknown_noise_level_costs_ml_little():
    link = Link.paper(n=64, l_max=5, k_nu=1, pilot_length=4, snr_db=25)
    received = link.simulate(TRUTH, 10)[1]
    blind = ml(received, replace(link, noise_variance=None), 2)
    assert total_mse(blind, TRUTH) < 1.15 * total_mse(ml(received, link, 2), TRUTH)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_aliased_pilot_is_flagged_unless_the_data_is_known(name):
    link = Link(Afdm(36, 0, 0), Layout.place(36, [1, 1j, 1]), noise_variance=0.01, l_max=5)
    sent, received = link.simulate(TRUTH[1:], 1)
    assert ("alias" in ESTIMATORS[name](received, sent, link, 1).flags[0]) == (name != "known_data")


def test_a_known_delay_lifts_aliases_in_delay_but_not_in_doppler():
    comb = Link(Afdm(36, 0, 0), Layout.place(36, [1, 1j, 1]), l_max=5)
    pulses = Link(Otfs(36, 18), Layout.place(36, [1]), k_max=1.5, l_max=5)
    for link, aliased in ((comb, False), (pulses, True)):
        estimates = sequential(link.layout.pilot, link, 1, prior="delay", truth=[[1, 0, 0, 0]])
        assert ("alias" in estimates.flags[0]) == aliased


def test_only_known_data_works_without_a_pilot():
    link = replace(LINK, layout=Layout.place(LINK.n, []), noise_variance=1e-4)
    sent, received = link.simulate(TRUTH, 3)
    assert np.abs(errors(known_data(received, sent, link, 2), TRUTH)).max() < 0.05
    for estimator in (sequential, joint, ml, data_aided):
        with pytest.raises(InputError, match="no pilot"):
            estimator(received, link)


@pytest.mark.parametrize("name", ["whole_delays", "fractional_delays"])
@pytest.mark.parametrize(("estimator", "frames"), [(joint, 60), (data_aided, 3), (ml, 2)])
def test_paths_are_found_in_gnu_radio_recordings(data, name, estimator, frames):
    about = json.loads((data / "radio" / f"{name}.json").read_text())
    link = Link.paper(pilot_length=about["pilot_length"], delay_model="centered")
    samples = np.fromfile(data / "radio" / f"{name}.cf32", np.complex64)[about["start"] :]
    width = about["prefix"] + link.n
    received = link.waveform.demodulate(
        samples[: frames * width].reshape(-1, width), about["prefix"]
    )
    truth = [[0, 0, -path["frequency_shift_hz"] / 60e3, path["delay"]] for path in about["paths"]]
    estimates = estimator(received, replace(link, noise_variance=None))
    assert np.abs(np.median(errors(estimates, np.array(truth))[..., 2:], axis=0)).max() < 0.02


@every_estimator
@pytest.mark.parametrize(
    ("received", "link", "count", "message"),
    [
        (RECEIVED[:, 1:], LINK, 2, r"shape \(F, 36\)"),
        (RECEIVED[None], LINK, 2, r"shape \(F, 36\)"),
        (RECEIVED.astype(str), LINK, 2, "must be numbers"),
        ([[1, 2], [3]], LINK, 2, "differ in length"),
        (RECEIVED, LINK, 0, "from 1 to 18"),
        (RECEIVED, LINK, 19, "from 1 to 18"),
        (RECEIVED, LINK, 2.0, "whole number"),
        (RECEIVED, replace(LINK, waveform=Afdm(36, 0.013)), 2, "cyclic prefix"),
    ],
)
def test_bad_requests_are_refused(estimator, received, link, count, message):
    with pytest.raises(InputError, match=message):
        estimator(received, SENT, link, count)


GAUSSIAN = Link.paper(n=36, constellation="gaussian")


@pytest.mark.parametrize(
    ("estimator", "link", "options", "message"),
    [
        (sequential, LINK, {"prior": "dealy"}, "Did you mean 'delay'"),
        (sequential, LINK, {"prior": "delay"}, "needs the true targets"),
        (sequential, LINK, {"prior": "delay", "truth": TRUTH[:1]}, "as many true targets"),
        (sequential, LINK, {"prior": "delay", "truth": [TRUTH] * 3}, r"\(7, P, 4\)"),
        (sequential, LINK, {"prior": "delay", "truth": TRUTH * np.nan}, "finite"),
        (sequential, LINK, {"prior": "delay", "truth": TRUTH, "false_alarm": 0.1}, "already"),
        (sequential, LINK, {"false_alarm": 0}, "probability"),
        (joint, LINK, {"false_alarm": np.nan}, "probability"),
        (joint, LINK, {"false_alarm": 1}, "probability"),
        (data_aided, LINK, {"rounds": 0}, "from 1 to 100"),
        (data_aided, GAUSSIAN, {}, "gaussian"),
        (ml, replace(GAUSSIAN, noise_variance=None), {}, "noise_variance"),
    ],
)
def test_bad_options_are_refused(estimator, link, options, message):
    with pytest.raises(InputError, match=message):
        estimator(RECEIVED, link, 2, **options)


def test_known_data_needs_one_sent_frame_for_each_received():
    with pytest.raises(InputError, match="7 received frames"):
        known_data(RECEIVED, SENT[:2], LINK)


def test_large_frames_are_refused_only_where_the_work_is_too_large():
    link, truth = Link.paper(n=4096), np.array([[0.8, 0.5, 0.3, 4]])
    received = link.simulate(truth, 1)[1]
    assert np.abs(errors(ml(received, link, 1), truth)).max() < 0.1
    with pytest.raises(InputError, match="limited to N = 2048"):
        ml(received, link, 2)
    with pytest.raises(InputError, match="Lower l_max"):
        joint(received, replace(link, l_max=2000))


@every_estimator
@pytest.mark.parametrize("place", [(1.8, 4), (-1.8, 4), (0.2, 10.8)])
def test_a_target_outside_the_box_is_flagged(estimator, place):
    link = Link.paper(pilot_length=16)
    sent, received = link.simulate([[1, 0, *place]], 2)
    assert all(
        "edge of the search box" in flag for flag in estimator(received, sent, link, 1).flags
    )
    assert not any(estimator(received, sent, replace(link, search_margin=1.0), 1).flags)


@pytest.mark.parametrize("estimator", [sequential, joint])
def test_more_targets_than_the_count_are_flagged(estimator):
    link = Link.paper(pilot_length=16)
    received = link.simulate([[0.8, 0, 0.3, 1], [0, 0.6, -0.5, 5], [0.5, 0, 0, 8]], 5)[1]
    assert all(
        "more targets" in flag for flag in estimator(received, link, 2, false_alarm=1e-4).flags
    )
    assert not any(estimator(received, link, 3, false_alarm=1e-4).flags)


@pytest.mark.parametrize(("constellation", "all_decode"), [("qpsk", True), ("64qam", False)])
def test_data_aided_flags_the_frames_that_it_cannot_decode(constellation, all_decode):
    link = Link.paper(snr_db=40, constellation=constellation)
    truth = np.array([[0.6, 0.2, 0.3, 1], [0, 0.5, -0.6, 4], [0.4, -0.3, 0.8, 8]])
    sent, received = link.simulate(truth, 20)
    estimates = data_aided(received, link)
    flagged = np.array(["decoding" in flag for flag in estimates.flags])
    error = (errors(estimates, truth) ** 2).sum(axis=(1, 2))
    attainable = total_mse(known_data(received, sent, link), truth)
    assert flagged.any() != all_decode
    np.testing.assert_array_equal(flagged, error > 20 * attainable)
