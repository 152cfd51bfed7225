"""Each estimator returns the optimum of its own criterion, written out with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from bounds_cases import REFERENCE, SMALL_LINKS, reference, small_scene
from estimator_cases import errors
from scipy.optimize import minimize
from textbook import time_channel

from afdmkit.estimation import data_aided, joint, known_data, ml, sequential
from afdmkit.model import Link, complex_normal, random_targets
from afdmkit.model._echoes import Echoes
from afdmkit.search._search import peel

every_link = pytest.mark.parametrize("link", SMALL_LINKS.values(), ids=SMALL_LINKS)


def symbol_channel(targets, link):
    matrix = link.waveform.from_time(np.eye(link.n)).T
    return (
        matrix
        @ time_channel(targets, link.waveform, link.delay_model, link.rolloff)
        @ matrix.conj().T
    )


def channel(targets, link):
    return symbol_channel(targets, link)[link.observed]


def misfit(received, sent, link):
    return lambda rows: np.linalg.norm(received[link.observed] - channel(rows, link) @ sent) ** 2


def minus_log_likelihood(received, link):
    """Of the real and imaginary parts together, which covers proper and improper data alike."""

    def cost(targets):
        matrix = channel(targets, link)
        error = received[link.observed] - matrix @ link.layout.pilot
        mixing = matrix[:, link.layout.data]
        if not link.layout.constellation.real:
            mixing = np.hstack([mixing, 1j * mixing]) / np.sqrt(2)
        mixing, error = np.vstack([mixing.real, mixing.imag]), np.hstack([error.real, error.imag])
        covariance = mixing @ mixing.T + link.noise_variance / 2 * np.eye(len(error))
        return error @ np.linalg.solve(covariance, error) + np.linalg.slogdet(covariance)[1]

    return cost


def assert_minimum(cost, targets, free=(0, 1, 2, 3)):
    """Along every free coordinate, the parabola through three costs has its vertex here."""
    here, size = cost(targets), 1e-5
    for step in size * np.eye(targets.size).reshape(-1, *targets.shape):
        if step[:, free].any():
            above, below = cost(targets + step) - here, cost(targets - step) - here
            assert abs(size * (above - below) / 2) < 1e-8 * (above + below)


def surface(samples, link, dopplers, delays):
    """The matched filter's magnitude, (K, L), for time frames."""
    time = np.arange(link.n)
    spectrum = np.fft.fft(link.waveform.to_time(link.layout.pilot))
    delayed = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.outer(delays, time) / link.n))
    rotated = np.exp(-2j * np.pi * np.outer(dopplers, time) / link.n) * samples.conj()
    return np.abs(rotated @ delayed.T) / np.linalg.norm(link.layout.pilot) ** 2


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize("prior", ["none", "delay", "doppler_delay"])
def test_sequential_on_the_mean_gives_the_reference_pseudotrue_values(name, prior):
    targets, link = reference(name)
    mean = channel(targets, link) @ link.layout.pilot
    estimates = sequential(mean, link, len(targets), prior=prior, truth=targets)
    expected = REFERENCE[name]["case2"][prior]["pseudotrue"]
    np.testing.assert_allclose(estimates.targets[0], expected, rtol=0, atol=5e-9)


@every_link
@pytest.mark.parametrize(
    ("prior", "free"), [("none", (0, 1, 2, 3)), ("delay", (0, 1, 2)), ("doppler_delay", (0, 1))]
)
def test_each_sequential_step_is_least_squares_on_what_is_left(link, prior, free):
    truth = small_scene(0)
    left = link.simulate(truth, 1)[1][0]
    steps = sequential(left, link, 2, prior=prior, truth=truth).targets[0]
    np.testing.assert_array_equal(steps[:, len(free) :], truth[::-1, len(free) :])
    for step in steps[:, None]:
        assert_minimum(misfit(left, link.layout.pilot, link), step, free)
        left = left - symbol_channel(step, link) @ link.layout.pilot


@every_link
def test_joint_and_known_data_are_least_squares(link):
    truth = small_scene(1)
    (sent,), (received,) = link.simulate(truth, 1)
    for estimates, signal in (
        (joint(received, link, 2), link.layout.pilot),
        (known_data(received, sent, link, 2), sent),
    ):
        assert np.abs(errors(estimates, truth)).max() < 0.2
        assert_minimum(misfit(received, signal, link), estimates.targets[0])


@every_link
@pytest.mark.parametrize("count", [1, 2])
def test_ml_maximises_the_gaussian_likelihood(link, count):
    truth = small_scene(2)[-count:]
    received = link.simulate(truth, 1)[1][0]
    estimates = ml(received, link, count)
    assert np.abs(errors(estimates, truth)).max() < 0.2
    assert_minimum(minus_log_likelihood(received, link), estimates.targets[0])


@every_link
def test_data_aided_equals_known_data_once_it_decodes_every_symbol(link):
    link = replace(link, noise_variance=1e-3)
    sent, received = link.simulate(small_scene(3), 20)
    known = known_data(received, sent, link, 2).targets
    gaps = np.abs(data_aided(received, link, 2).targets - known).max(axis=(1, 2))
    # In frames this short, a wrong symbol now and then bends the fit enough to stay.
    assert (gaps < 1e-8).mean() >= 0.6


def test_data_aided_decodes_whole_frames_of_the_papers_length():
    link = Link.paper(snr_db=30)
    sent, received = link.simulate([[0.9, 0.2, 0.3, 2], [0.1, -0.3, -0.6, 7]], 20)
    known = known_data(received, sent, link, 2).targets
    assert np.abs(data_aided(received, link, 2).targets - known).max() < 1e-8


@pytest.mark.parametrize(
    "settings",
    [{}, {"pilot_length": 51}, {"search_margin": 0}, {"n": 2048, "k_max": 2.5, "l_max": 13}],
    ids=str,
)
def test_the_first_step_takes_the_global_peak_of_noise(settings):
    link = Link.paper(**settings)
    frames = complex_normal(np.random.default_rng(0), (15_000 // link.n, link.n))
    targets = peel(frames, link, 1)[0][:, 0]
    grids = np.linspace(*link.doppler_range, 61), np.linspace(*link.delay_range, 221)
    for samples, (real, imaginary, doppler, delay) in zip(frames, targets, strict=True):
        height = surface(samples, link, [doppler], [delay])[0, 0]
        assert height == pytest.approx(np.hypot(real, imaginary), rel=1e-8)
        assert height >= surface(samples, link, *grids).max() * (1 - 1e-12)


def test_peel_reports_a_close_runner_up():
    link = Link.paper()
    tie = [[0.5, 0, 0.2, 4], [0, -0.47, -0.1, 8]]
    samples = link.waveform.to_time(channel(tie, link) @ link.layout.pilot)
    (targets,), (rivals,) = peel(samples[None], link, 2)
    ratio, doppler, delay = rivals[0]
    assert (doppler, delay) == pytest.approx((-0.1, 8), abs=0.1)
    height = surface(samples, link, [doppler], [delay])[0, 0]
    assert ratio == pytest.approx(height / np.hypot(*targets[0, :2]), rel=1e-7)
    assert not rivals[1].any()


@pytest.mark.parametrize("estimator", [sequential, joint, ml])
def test_no_margin_gives_the_best_point_on_the_edge(estimator):
    link = replace(SMALL_LINKS["afdm"], search_margin=0, l_max=4)
    truth = np.array([[0.7, 0.4, 0.3, 4.2], [0.1, -0.5, -1.2, 1]])
    truth = truth[:1] if estimator is sequential else truth
    received = link.simulate(truth, 1)[1][0]
    cost = misfit(received, link.layout.pilot, link)
    cost = minus_log_likelihood(received, link) if estimator is ml else cost
    box = [(None, None), (None, None), (-1, 1), (0, 4)] * len(truth)
    best = minimize(lambda flat: cost(flat.reshape(-1, 4)), truth.ravel(), bounds=box, tol=1e-9)
    targets = estimator(received, link, len(truth)).targets[0]
    assert targets[0, 3] == 4
    assert cost(targets) <= best.fun + 1e-9
    np.testing.assert_allclose(targets.ravel(), best.x, atol=2e-3)


def test_joint_recovers_random_scenes_exactly_without_noise_or_data():
    link = replace(Link.paper(pilot_length=16, guard=8), noise_variance=0)
    scenes = random_targets(np.random.default_rng(0), 200)
    estimates = joint(link.simulate(scenes, 200)[1], link)
    assert np.abs(errors(estimates, scenes)).max() < 1e-7


def test_joint_separates_a_row_of_close_targets():
    link = Link.paper()
    row = np.array([[-0.03, -0.73, -0.54, 5], [-0.15, -0.9, -0.95, 6], [-0.11, -0.88, -0.92, 7]])
    estimates = joint(link.simulate(row, 50)[1], link)
    assert not any(estimates.flags)
    assert np.abs(errors(estimates, row)[..., 2:]).max() < 0.5


@pytest.mark.parametrize("estimator", [joint, ml])
def test_a_pair_that_cannot_be_resolved_is_flagged_and_keeps_modest_gains(estimator):
    link = Link.paper(n=64, l_max=5, k_nu=1, guard=6)
    echoes = Echoes.of(link.layout.pilot, link)
    columns = echoes.tangents(echoes.delay_derivatives(np.array([[[0.2, 4.0]]]), 2))[0, :, 0]
    estimates = estimator(link.waveform.from_time(columns[0] + 0.3j * columns[2]), link, 2)
    assert "merged" in estimates.flags[0]
    assert np.abs(estimates.targets[..., :2]).max() < 2
