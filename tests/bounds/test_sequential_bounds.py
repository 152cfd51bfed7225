import numpy as np
import pytest
from bounds_cases import REFERENCE, SMALL_LINKS, assert_close, reference, small_scene
from dense import FREE, Dense, gain

from afdmkit.bounds import mcrb, sequential_bounds


def assert_matches(bounds, expected, free):
    assert bounds.flags == ("",)
    np.testing.assert_array_equal(bounds.target_of_step, expected["target_of_step"])
    np.testing.assert_allclose(bounds.pseudotrue, expected["pseudotrue"], rtol=0, atol=1e-7)
    np.testing.assert_allclose(bounds.bias, expected["bias"], rtol=0, atol=1e-7)
    assert_close(bounds.mcrb[:, :free, :free], expected["mcrb"])
    assert not bounds.lb[:, free:].any()
    assert not bounds.lb[:, :, free:].any()
    if "propagated" in expected:
        estimated = np.arange(bounds.bias.size) % 4 < free
        assert_close(bounds.propagated[np.ix_(estimated, estimated)], expected["propagated"])
        assert not bounds.propagated_mse[~estimated].any()


@pytest.mark.parametrize("prior", FREE)
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name, prior):
    bounds = sequential_bounds(*reference(name), prior)
    assert_matches(bounds, REFERENCE[name]["case2"][prior], FREE[prior])


@pytest.mark.parametrize("prior", FREE)
@pytest.mark.parametrize("name", SMALL_LINKS)
def test_dense_equations(name, prior):
    link, targets = SMALL_LINKS[name], small_scene(0)
    bounds = sequential_bounds(targets, link, prior)
    assert_matches(bounds, Dense(link).sequential(targets, prior), FREE[prior])
    parts = bounds.gain_bias_earlier + bounds.gain_bias_later + bounds.gain_bias_own
    np.testing.assert_allclose(parts, gain(bounds.bias.T), rtol=0, atol=1e-8)


def test_dense_curvature_matches_finite_differences():
    dense, (target, other) = Dense(SMALL_LINKS["centered"]), small_scene(1)
    signal = dense.moments([target + 0.1, other])[0]

    def misfit(point):
        return np.linalg.norm(signal - gain(point) * dense.echo(*point[2:])) ** 2

    steps, signs = 1e-4 * np.eye(4), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    differences = [
        [sum(s * t * misfit(target + s * a + t * b) for s, t in signs) / 4e-8 for a in steps]
        for b in steps
    ]
    residual = signal - gain(target) * dense.echo(*target[2:])
    assert_close(dense.step_curvature(target, residual), differences)


def test_the_gain_bias_splits_as_in_the_paper():
    targets, link = reference("neighbours")
    bounds = sequential_bounds(targets, link, "doppler_delay")
    truth = targets[bounds.target_of_step]
    echoes = [Dense(link).echo(*target[2:]) for target in truth]
    overlap = [np.vdot(echoes[1], echo) / np.vdot(echoes[1], echoes[1]) for echo in echoes]
    assert bounds.gain_bias_earlier[1] == pytest.approx(-gain(bounds.bias[0]) * overlap[0])
    assert bounds.gain_bias_later[1] == pytest.approx(-gain(truth[2]) * overlap[2])
    assert bounds.gain_bias_earlier[0] == bounds.gain_bias_later[2] == 0
    np.testing.assert_allclose(bounds.gain_bias_own, 0, atol=1e-14)


def test_mse_bounds_add_the_squared_bias():
    bounds = sequential_bounds(*reference("neighbours"))
    squared = np.outer(bounds.bias, bounds.bias)
    np.testing.assert_allclose(bounds.propagated_mse, bounds.propagated + squared)
    np.testing.assert_allclose(bounds.lb[1], bounds.mcrb[1] + squared[4:8, 4:8])


def test_one_target_has_no_bias_and_the_joint_bound():
    targets, link = small_scene(2)[:1], SMALL_LINKS["bpsk"]
    assert_close(sequential_bounds(targets, link).lb[0], mcrb(targets, link).matrix)
