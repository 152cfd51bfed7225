"""The prediction in `isac` follows the estimator that runs."""

import numpy as np
import pytest

import afdmkit
from afdmkit import Estimator, bounds
from afdmkit.model import Link

SCENE = [[0.8, 0.5, 0.3, 2], [0.03, 0, -0.4, 5]]
SETTINGS = {"n": 128, "l_max": 6, "targets": SCENE, "scenes": 1, "frames": 2, "snr_db": 0}
LINK = Link.paper(n=128, l_max=6, snr_db=0)


def run(**changes):
    return afdmkit.run("isac", SETTINGS | changes, workers=1)


def assert_predicts(capture, *arguments):
    expected = bounds.predict_errors(SCENE, LINK, *arguments)
    np.testing.assert_allclose(capture.metric("predicted_mse.total"), expected.mse[-1], atol=1e-12)
    assert capture.metric("outlier_probability")[0] == pytest.approx(expected.outlier_probability)


@pytest.mark.parametrize(
    "arguments", [("sequential",), ("sequential", "delay"), ("joint",), ("known_data",)]
)
def test_it_is_that_of_the_chosen_estimator_and_prior(arguments):
    assert_predicts(run(**dict(zip(("estimator", "prior"), arguments, strict=False))), *arguments)


def test_a_bound_out_of_reach_keeps_its_value_and_the_run_says_why():
    capture = run(estimator="joint")
    assert np.isfinite(capture.metric("mcrb.total")).all()
    assert any("weak echo" in line and "no estimator will reach" in line for line in capture.flags)
    assert not any("reach" in line for line in run(estimator="joint", pilot_power_db=50).flags)


def test_a_replay_predicts_for_its_own_estimator(tmp_path):
    first = afdmkit.run("isac", SETTINGS, workers=1, output=tmp_path / "first.h5")
    assert_predicts(afdmkit.replay(first, {"estimator": "known_data"}, workers=1), "known_data")


@pytest.mark.parametrize("estimator", ["ml", "data_aided"])
def test_estimators_that_start_from_joint_have_its_outliers_and_no_mse(estimator):
    capture = run(estimator=estimator)
    assert np.isnan(capture.metric("predicted_mse.total")).all()
    expected = bounds.outlier_probability(SCENE, LINK, "joint")
    assert capture.metric("outlier_probability")[0] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*no estimate")
@pytest.mark.parametrize(
    "changes", [{"false_alarm": 0.1, "estimator.count": 2}, {"estimator.count": 3}]
)
def test_another_count_of_targets_has_no_prediction(changes):
    capture = run(**changes)
    assert np.isnan(capture.metric("predicted_mse.total")).all()
    assert np.isnan(capture.metric("outlier_probability")).all()


def test_a_plugin_has_no_prediction_and_no_warning():
    class Guess(Estimator):
        def estimate(self, frames):
            return np.tile(SCENE, (len(frames), 1, 1))

    capture = run(estimator=Guess)
    assert np.isnan(capture.metric("predicted_mse.total")).all()
    assert not capture.notes and not any("reach" in line for line in capture.flags)


def test_a_near_tie_flags_the_variance_and_leaves_the_lb_alone():
    tie = [[0.5, 0, 0.2, 4], [0, -0.495, -0.1, 5], [0.3, 0, 0.5, 9]]
    capture = afdmkit.run("isac", {"targets": tie, "scenes": 1, "frames": 2}, workers=1)
    assert np.isnan(capture.metric("case2_mcrb.total")).all()
    assert np.isfinite(capture.metric("lb.total")).all() and not capture.stream("lb").tags
    assert any("case2_mcrb" in line and "near tie" in line for line in capture.flags)
