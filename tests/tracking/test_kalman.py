"""The tracker, its bound and GOSPA, against batch least squares, Monte Carlo and Stone Soup."""

import itertools
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.linalg import block_diag

from afdmkit import InputError, bounds
from afdmkit.model import Link, bin_sizes
from afdmkit.tracking import KalmanTracker, Motion, gospa, measurement_covariance, posterior_crb

NOISE = np.diag([0.25, 1.0])
RADAR = Link.paper(sample_rate=1e7, carrier=3e10)


def random_covariance(rng, size):
    root = rng.standard_normal((size, size + 2))
    return root @ root.T / size


def batch_information(times, noises, seen, motion):
    """The information on every state (T, P, D) at once, from the motion and the measurements."""
    size, measured, count = motion.size, motion.measured, seen.shape[1]
    picks = np.eye(len(times) * count * size).reshape(len(times), count, size, -1)
    information = 0
    for step in range(len(times)):
        rows = picks[step, seen[step], :measured].reshape(-1, picks.shape[-1])
        noise = noises[step][seen[step]][:, :, seen[step]].reshape(len(rows), len(rows))
        information += rows.T @ np.linalg.solve(noise, rows)
        for target in range(count):
            if seen[:step, target].any():
                seconds = times[step] - times[step - 1]
                kick = picks[step, target] - motion.transition(seconds) @ picks[step - 1, target]
                information += kick.T @ np.linalg.solve(motion.noise(seconds), kick)
            else:
                unmeasured = picks[step, target, measured * seen[step, target] :]
                information += unmeasured.T @ unmeasured / motion.angle_rate**2
    return information


@pytest.mark.parametrize("angles", [False, True])
def test_the_posterior_crb_inverts_the_whole_information_matrix(angles):
    rng, motion = np.random.default_rng(0), Motion(2, angles=angles, angle_manoeuvre=3)
    size, times = motion.measured, rng.uniform(0.2, 1, 5).cumsum()
    noises = np.reshape([random_covariance(rng, 2 * size) for _ in times], (5, 2, size, 2, size))
    seen = np.array([[1, 0], [1, 0], [1, 1], [0, 1], [1, 1]], bool)
    for step, target in np.argwhere(~seen):
        noises[step, target] = noises[step, :, :, target] = np.nan
    bound = posterior_crb(times, noises, motion)
    assert np.isnan(bound[:2, 1]).all()
    for end in (3, 4, 5):
        whole = np.linalg.inv(batch_information(times[:end], noises, seen, motion))
        last = whole[-2 * motion.size :, -2 * motion.size :].reshape(2, motion.size, 2, -1)
        np.testing.assert_allclose(bound[end - 1], np.einsum("pipj->pij", last), atol=1e-9)


def test_simulated_paths_have_the_models_covariance():
    motion = Motion(2, angles=True, angle_manoeuvre=0.5)
    first = np.tile([10, 3, -5, 1], (40_000, 1))
    last = motion.simulate(first, [0, 0.5, 2], np.random.default_rng(0))[-1]
    unit = np.array([[8 / 3, 2], [2, 2]])
    np.testing.assert_allclose(last.mean(axis=0), [16, 3, -3, 1], atol=0.05)
    np.testing.assert_allclose(np.cov(last.T), block_diag(4 * unit, unit / 4), 0.03, 0.04)
    np.testing.assert_allclose(motion.noise(2), block_diag(4 * unit, unit / 4))


@pytest.mark.parametrize("angles", [False, True])
def test_the_errors_reach_the_bound_at_uneven_times(angles):
    rng, motion = np.random.default_rng(1), Motion(angles=angles)
    size, times = motion.measured, rng.uniform(0.01, 0.3, 1500).cumsum()
    truth = motion.simulate(np.zeros(motion.size), times, rng)
    noises = np.array([random_covariance(rng, size) for _ in times])
    values = truth[:, :size] + np.vecdot(
        np.linalg.cholesky(noises), rng.normal(size=(1500, 1, size))
    )
    tracker = KalmanTracker(motion, gate=1 - 1e-12, confirm=1)
    found = [
        tracker.update(*step) for step in zip(times, values[:, None], noises[:, None], strict=True)
    ]
    bound = posterior_crb(times, noises[:, None, :, None], motion)
    np.testing.assert_allclose([one.covariances for one in found], bound, atol=1e-9)
    errors = np.concatenate([one.states for one in found]) - truth
    ratios = np.mean(errors**2 / bound[:, 0].diagonal(0, 1, 2), axis=0) ** 0.5
    np.testing.assert_allclose(ratios, 1, atol=0.12)


def test_birth_coasting_and_death():
    tracker, history = KalmanTracker(Motion(), confirm=3, drop=2), []
    for time, seen in enumerate("xxxx.x..xxx"):
        tracks = tracker.update(
            time, [[np.nan, 0], [time, 1 if seen == "x" else np.nan]], [NOISE] * 2
        )
        history.append([*tracks.numbers, *tracks.rows])
    assert history == [[], [], [1, 1], [1, 1], [1, -1], [1, 1], [1, -1], [], [], [], [2, 1]]


def test_the_gate_has_its_probability():
    edge = np.sqrt(-2 * np.log(0.01) * 2 * NOISE[0, 0])
    for offset, row in ((0.99 * edge, 0), (1.01 * edge, -1)):
        tracker = KalmanTracker(Motion(), gate=0.99, confirm=1)
        tracker.update(0, [[0, 0]], [NOISE])
        assert tracker.update(0, [[offset, 0]], [NOISE]).rows[0] == row


def test_assignment_is_global_where_the_nearest_would_steal():
    tracker = KalmanTracker(Motion(), confirm=1)
    tracker.update(0, [[0, 0], [1, 0]], [NOISE] * 2)
    assert tracker.update(0, [[2, 0], [0.6, 0]], [NOISE] * 2).rows.tolist() == [1, 0]


@pytest.mark.parametrize("order", [1, 2])
def test_gospa_is_the_least_over_all_pairings(order):
    rng = np.random.default_rng(2)
    for found, true in itertools.product(range(4), repeat=2):
        estimates, truth = rng.uniform(0, 6, (found, 2)), rng.uniform(0, 6, (true, 2))
        least = min(
            sum(np.linalg.norm(truth[p] - estimates[q]) ** order - 3**order for p, q in pairs)
            for choice in itertools.permutations(range(found + true), true)
            for pairs in [[(p, q) for p, q in enumerate(choice) if q < found]]
        )
        score = gospa(np.vstack([[np.nan] * 2, estimates]), truth, 3, order)
        assert score.distance**order == pytest.approx(least + (found + true) * 3**order / 2)
        assert score.missed == (score.rows < 0).sum() * 3**order / 2


def test_covariances_are_the_bounds_in_metres_at_each_noise_level():
    settings = {"antennas": 2, "burst": 2, "sample_rate": 1e7, "carrier": 3e10}
    first, second, absent = [1, 0, 0.2, 3, 10], [0, 0.5, -0.4, 3.6, -20], [np.nan] * 5
    scenes = [[first, absent, second], [absent] * 3, [first, first, absent]]
    link = Link.paper(**settings)
    found, flags = measurement_covariance(scenes, link, noise_variance=[0.1, 1, 1])
    matrix = bounds.mcrb([first, second], Link.paper(snr_db=10, **settings)).matrix
    units = np.tile([*bin_sizes(256, 1e7, 3e10)[::-1], 1], 2)
    expected = matrix[np.ix_(*[[3, 2, 4, 8, 7, 9]] * 2)] * np.outer(units, units)
    np.testing.assert_allclose(found[0, ::2, :, ::2].reshape(6, 6), expected, 1e-7)
    assert np.isnan(found[0, 1]).all() and np.isnan(found[1:]).all()
    assert flags[:2] == ("", "") and flags[2].startswith("coincident")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda tracker: tracker.update(-1, [], []), "never fall"),
        (lambda tracker: tracker.update(1, [[1, 2, 3]], [np.eye(3)]), "angles=True"),
        (lambda tracker: tracker.update(1, [[1, 2]], [0 * NOISE]), "positive definite"),
        (lambda tracker: KalmanTracker(Motion(), gate=1), "below 1"),
        (lambda tracker: KalmanTracker(Motion(), drop=0), "from 1"),
        (lambda tracker: Motion(-1), "at least 0"),
        (lambda tracker: Motion().simulate([0, 0], [1, 0], None), "never fall"),
        (lambda tracker: Motion().simulate([0, 0, 0], [0, 1], None), "expected states"),
        (
            lambda tracker: measurement_covariance([[[1, 0, 0, 1]]], RADAR, noise_variance=-1),
            "at least 0",
        ),
        (lambda tracker: gospa([[1]], [[1]], 0), "above 0"),
        (lambda tracker: posterior_crb([0], [NOISE], Motion()), "covariance"),
    ],
)
def test_mistakes_are_named(attempt, message):
    tracker = KalmanTracker(Motion())
    tracker.update(0, [], [])
    with pytest.raises(InputError, match=message):
        attempt(tracker)


def stone_soup_tracks(times, scans, manoeuvre, gate):
    """The [state, covariance] of its confirmed tracks after each scan."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    def detections():
        for time, (values, noises) in zip(times, scans, strict=True):
            stamp = datetime(2020, 1, 1) + timedelta(seconds=time)
            models = [LinearGaussian(2, (0, 1), noise) for noise in noises]
            pairs = zip(values, models, strict=True)
            yield stamp, {Detection(z, timestamp=stamp, measurement_model=m) for z, m in pairs}

    updater, deleter = KalmanUpdater(), UpdateTimeStepsDeleter(3)
    predictor = KalmanPredictor(ConstantVelocity(manoeuvre**2))
    radius = np.sqrt(-2 * np.log(1 - gate))
    pairing = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), radius))
    prior = GaussianState(np.zeros(2), np.eye(2))
    initiator = MultiMeasurementInitiator(prior, deleter, pairing, updater, min_points=3)
    for _, tracks in MultiTargetTracker(initiator, deleter, detections(), pairing, updater):
        yield [[*np.ravel(track.state_vector), *np.ravel(track.covar)] for track in tracks]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_stone_soup_gives_the_same_tracks(seed):
    """Two targets cross, a third comes and goes, a tenth are missed, and there is clutter."""
    pytest.importorskip("stonesoup", reason="Stone Soup is not installed")
    rng, motion = np.random.default_rng(seed), Motion(1.5)
    times = (rng.integers(20, 120, 80) / 1000).cumsum()
    truth = motion.simulate([[20, 10], [75, -10], [150, 25]], times, rng)
    scans = []
    for step, states in enumerate(truth):
        seen = states[(rng.random(3) < 0.9) & [True, True, 20 < step < 55]]
        points = np.vstack([seen, rng.uniform([0, -100], [300, 100], (rng.poisson(1), 2))])
        noises = [NOISE * rng.uniform(0.5, 2) + [[0, 0.1], [0.1, 0]] for _ in points]
        values = [rng.multivariate_normal(*pair) for pair in zip(points, noises, strict=True)]
        scans.append((values, noises))
    tracker, counts = KalmanTracker(motion, gate=0.999), []
    for time, scan, theirs in zip(
        times, scans, stone_soup_tracks(times, scans, 1.5, 0.999), strict=True
    ):
        tracks = tracker.update(time, *scan)
        ours = np.hstack([tracks.states, tracks.covariances.reshape(-1, 4)]).tolist()
        np.testing.assert_allclose(sorted(ours), sorted(theirs), atol=1e-9)
        counts.append(len(ours))
    assert max(counts) == 3 and counts[-1] == 2
