import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, assert_close, small_scene
from dense import Dense, gain

from afdmkit._errors import InputError
from afdmkit.bounds import crb, general_mcrb, mcrb, sequential_bounds, true_moments
from afdmkit.model import complex_normal


def white_model(link, removed=0):
    dense = Dense(link)

    def assumed(theta):
        targets = theta.reshape(-1, 4)
        mean = removed + sum(gain(target) * dense.echo(*target[2:]) for target in targets)
        return mean, 0.7 * np.eye(len(mean)), dense.slopes(targets, dense.echo), None

    return assumed


def level_model(theta):
    """Four samples whose mean and variance share a parameter."""
    level, spread = theta
    slopes = np.array([spread * np.eye(4), level * np.eye(4)])
    return np.full(4, level), level * spread * np.eye(4), [np.ones(4), np.zeros(4)], slopes


@pytest.mark.parametrize("name", ["afdm", "bpsk", "window"])
def test_true_moments(name):
    link, targets = SMALL_LINKS[name], small_scene(0)
    for ours, expected in zip(
        true_moments(targets, link), Dense(link).moments(targets), strict=True
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_a_matched_model_gives_the_crb():
    link, targets = SMALL_LINKS["afdm"], small_scene(0)
    dense = Dense(link)

    def assumed(theta):
        scene = theta.reshape(-1, 4)
        return *dense.moments(scene)[:2], *dense.derivatives(scene)[:2]

    bound = general_mcrb(assumed, *true_moments(targets, link), start=targets.ravel() + 0.03)
    assert bound.flag == ""
    np.testing.assert_allclose(bound.pseudotrue, targets.ravel(), rtol=0, atol=1e-8)
    assert_close(bound.j, bound.k)
    assert_close(bound.matrix, crb(targets, link).matrix)


@pytest.mark.parametrize("name", ["afdm", "bpsk", "window"])
def test_a_white_model_gives_cases_1_and_2(name):
    link, targets = SMALL_LINKS[name], small_scene(0)
    moments, steps = true_moments(targets, link), sequential_bounds(targets, link)
    joint = general_mcrb(white_model(link), *moments, start=targets.ravel() + 0.03)
    assert_close(joint.matrix, mcrb(targets, link).matrix)
    removed = 0
    for step, target in enumerate(targets[steps.target_of_step]):
        assumed = white_model(link, removed)
        bound = general_mcrb(assumed, *moments, start=target)
        np.testing.assert_allclose(bound.pseudotrue, steps.pseudotrue[step], rtol=0, atol=1e-7)
        assert_close(bound.matrix, steps.mcrb[step])
        removed = assumed(bound.pseudotrue)[0]


def test_k_is_the_covariance_of_the_score_when_everything_is_mismatched():
    rng = np.random.default_rng(0)
    mean, mixing = 2 + complex_normal(rng, (4,)), complex_normal(rng, (4, 5))
    moments = mean, mixing @ mixing.conj().T, mixing @ mixing.T
    bound = general_mcrb(level_model, *moments, start=[1, 1])
    errors = mean + rng.standard_normal((400_000, 5)) @ mixing.T - bound.pseudotrue[0]
    variance = bound.pseudotrue.prod()
    by_variance = (np.abs(errors) ** 2).sum(axis=1) / variance**2 - 4 / variance
    scores = bound.pseudotrue[::-1, None] * by_variance
    scores[0] += 2 * errors.real.sum(axis=1) / variance
    assert bound.pseudotrue[0] == pytest.approx(mean.real.mean())
    assert_close(bound.k, np.cov(scores), 0.02)


@pytest.mark.parametrize(
    ("mean", "slopes", "start", "reason"),
    [
        (lambda t: t[0] ** 2, lambda t: [2 * t[0]], [0], "indefinite J"),
        (lambda t: t.sum(), lambda t: [1, 1], [0, 0], "ill-conditioned"),
        (lambda t: t[0], lambda t: [2], [0], "wrong derivatives"),
        (lambda t: -np.exp(t[0]), lambda t: [-np.exp(t[0])], [0], ("no pseudotrue", "ill-cond")),
    ],
)
def test_flags(mean, slopes, start, reason):
    def assumed(theta):
        return [mean(theta)], [[1]], np.transpose([slopes(theta)]), None

    bound = general_mcrb(assumed, [1], [[1]], start=start)
    assert bound.flag.startswith(reason)
    assert np.isnan(bound.matrix).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": np.ones(3)}, "must have shapes"),
        ({"mean": np.full(4, np.nan)}, "finite"),
        ({"covariance": np.tri(4)}, "Hermitian"),
        ({"covariance": -np.eye(4)}, "negative eigenvalue"),
        ({"start": [1j, 1]}, "real parameters"),
        ({"start": [-1, 1]}, "positive definite"),
        ({"assumed": lambda theta: level_model(theta)[:3]}, "four values"),
        ({"assumed": lambda theta: (*level_model(theta)[:3], np.eye(4))}, r"\(2, 4, 4\)"),
    ],
)
def test_refusals(change, message):
    good = {"assumed": level_model, "mean": np.ones(4), "covariance": np.eye(4), "start": [1, 1]}
    with pytest.raises(InputError, match=message):
        general_mcrb(**good | change)
