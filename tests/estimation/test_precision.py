"""Single precision against double, which the other tests hold to the dense equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from afdmkit import InputError, estimation
from afdmkit.model import Link, random_targets

ESTIMATORS = estimation.sequential, estimation.joint
LINKS = {
    "paper": {},
    "pulse": {"rolloff": 0.35, "pilot_length": 16},
    "clean": {"pilot_power_db": 90, "snr_db": 60, "delay_model": "centered"},
    "window": {"pilot_length": 1, "guard": 100, "window": True},
    "wide": {"k_max": 4, "l_max": 20, "pilot_length": 1, "k_nu": 1},
}


def scenes(link, count, frames):
    rng = np.random.default_rng(0)
    return np.concatenate([link.simulate(t, frames, rng)[1] for t in random_targets(rng, count)])


def assert_same(estimator, received, link, *arguments, **options):
    single = estimator(received, link, *arguments, precision="single", **options)
    double = estimator(received, link, *arguments, **options)
    assert_allclose(single.targets[..., 2:], double.targets[..., 2:], atol=1e-3, rtol=0)
    size = np.nanmax(abs(double.targets[..., :2]), axis=(1, 2), keepdims=True, initial=1e-300)
    assert_allclose(single.targets[..., :2] / size, double.targets[..., :2] / size, atol=1e-3)
    assert single.flags == double.flags


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("settings", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("false_alarm", [None, 1e-3])
def test_single_precision_stays_within_a_thousandth_of_a_bin(estimator, settings, false_alarm):
    link = Link.paper(**settings)
    assert_same(estimator, scenes(link, 20, 3), link, 4, false_alarm=false_alarm)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "targets",
    [
        [[1, 0, 0.3, 2], [0, 1e-5, -0.4, 7.3]],
        [[1, 0, 0.5, 2], [1, 0, -0.5, 8]],
        [[1, 0, 0.3, 4], [0, 0.8, 0.4, 4.1]],
    ],
    ids=["faint", "tied", "close"],
)
def test_hard_scenes_are_no_worse_in_single_precision(estimator, targets):
    link = Link.paper(pilot_power_db=130, snr_db=0, pilot_length=16)
    assert_same(estimator, link.simulate(targets, 20)[1], link, 2)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_flat_peaks_of_noise_are_no_worse_in_single_precision(estimator):
    link = Link.paper()
    received = link.simulate([[0.8, 0.5, 0.3, 4]], 4096)[1]
    assert_same(estimator, received[1200:1500], link)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_any_scale_and_unusable_frames_are_handled_as_in_double_precision(estimator):
    link = Link.paper()
    received = scenes(link, 1, 7) * np.array([1e-40, 1e-10, 1e7, 1e30, 1, 0, np.nan])[:, None]
    assert_same(estimator, received.astype(np.complex64), link)
    assert_same(estimator, received * 1e150, link)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_frames_estimate_does_not_depend_on_its_batch(estimator):
    link = Link.paper()
    received = link.simulate([[0.8, 0.5, 0.3, 4], [0, 0.4, -0.6, 7], [0.2, 0, 0, 1]], 150)[1]
    whole = estimator(received, link, precision="single").targets
    parts = [estimator(part, link, precision="single") for part in np.split(received, [1, 8, 140])]
    assert_allclose(np.concatenate([part.targets for part in parts]), whole, rtol=0, atol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_unknown_precision_is_refused(estimator):
    with pytest.raises(InputError, match="single"):
        estimator(np.ones(256), Link.paper(), precision="singel")
