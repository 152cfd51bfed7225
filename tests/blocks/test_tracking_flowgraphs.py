"""Moving targets and the tracker in flowgraphs: simulated, and behind the receiver."""

import json

import numpy as np
import pytest
from live_streams import UNHURRIED, Sender, counted

import afdmkit
from afdmkit.formats import ZmqMessage
from afdmkit.model import Link, bin_sizes, complex_normal
from afdmkit.plots import plot
from afdmkit.tracking import measurements
from afdmkit_blocks import Afdm, MovingTargets, TrackErrors

FRAME = {"n": 64, "k_nu": 1, "l_max": 10, "pilot_length": 1, "pilot_power_db": 20}
SMALL = FRAME | {"sample_rate": 15.36e6, "carrier": 200e9, "burst": 8, "snr_db": 0}
LINK = Link.paper(**FRAME, sample_rate=15.36e6, carrier=200e9)
CROSSING = "target;time (s);range (m)\r\n1;0;20\r\n1;2;70\r\n2;0;70\r\n2;2;20\r\n"


def truth_of(settings):
    graph = afdmkit.Graph("truth")
    waveform = Afdm(n=64, k_nu=1, sample_rate=15.36e6, carrier=200e9)
    targets = MovingTargets(**settings)
    graph.connect(waveform, targets).record("truth", targets)
    return afdmkit.run(graph, workers=1).stream("truth")[:]


def test_two_crossing_targets_keep_their_tracks(tmp_path):
    (tmp_path / "paths.csv").write_text(CROSSING, "utf-8-sig")
    settings = {"targets": str(tmp_path / "paths.csv"), "updates": 21, "interval": 0.1, "scenes": 2}
    capture = afdmkit.run("tracking", SMALL | settings, workers=1)
    for tracks in capture.stream("tracks")[:].reshape(2, 21, -1, 3)[:, 2:]:
        assert (tracks[:, :2, 0] == [1, 2]).all() and np.isnan(tracks[:, 2:]).all()
        sign = np.sign(tracks[0, :2, 2])
        expected = 45 + np.outer(np.arange(2, 21) / 10 - 1, 25 * sign)
        np.testing.assert_allclose(tracks[:, :2, 1], expected, atol=0.6)
    assert capture.summary("track_switches").mean == 0
    assert capture.summary("missed_targets").mean == pytest.approx(2 * 2 / 21)
    # Two updates miss both targets, at sqrt(2 x 10^2 / 2) each.
    assert 20 / 21 < capture.summary("gospa_m").mean < 20 / 21 + 0.3
    ranges, _, errors, _ = plot(capture).axes
    assert ranges.lines[-1].get_xdata()[[0, -1]] == pytest.approx([0.2, 2])
    assert errors.get_ylabel() == "Range RMSE (m)"


@pytest.mark.filterwarnings("ignore:.*within half a resolution cell")
def test_a_bistatic_plot_draws_the_truth_as_a_path_length_too(tmp_path):
    (tmp_path / "paths.csv").write_text(CROSSING)
    settings = {"targets": str(tmp_path / "paths.csv"), "updates": 3, "interval": 1, "scenes": 1}
    capture = afdmkit.run("tracking", SMALL | settings | {"measurements.bistatic": True}, workers=1)
    lengths = plot(capture).axes[0]
    assert lengths.get_ylabel() == "Path length (m)"
    assert [line.get_ydata()[0] for line in lengths.lines[:2]] == pytest.approx([40, 140])


@pytest.mark.filterwarnings("ignore:.*within half a resolution cell")
@pytest.mark.parametrize(
    "settings",
    [
        SMALL | {"burst": 1, "snr_db": 10, "targets": 1, "scenes": 16, "updates": 40},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"scenes": 40}, marks=pytest.mark.slow),
        pytest.param(
            SMALL | {"antennas": 4, "estimator": "joint", "targets": 1, "scenes": 20},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["one target", "defaults", "40 scenes", "angles"],
)
def test_tracks_are_within_a_fifth_of_the_posterior_crb(settings):
    """Every scene and every update counts."""
    capture = afdmkit.run("tracking", settings, workers=1)
    errors, bound = capture.stream("track_errors")[:], capture.stream("posterior_crb")[:]
    variances = np.where(np.isnan(errors), np.nan, bound.diagonal(0, 2, 3)[..., : errors.shape[2]])
    ratios = np.sqrt(np.nanmean(errors**2, (0, 1)) / np.nanmean(variances, (0, 1)))
    np.testing.assert_allclose(ratios, 1, atol=0.2)
    assert capture.summary("missed_targets").mean < 0.15
    for name, values in (("range_rmse_m", errors**2), ("range_bound_m", variances)):
        by_scene = np.nanmean(values[..., 0].reshape(settings.get("scenes", 4), -1), axis=1)
        assert capture.summary(name).mean == pytest.approx(np.sqrt(by_scene).mean())


def test_a_run_says_when_unresolved_targets_keep_it_from_the_bound():
    """The two targets are a fifth of a range cell apart, and move together."""
    table = [
        {"target": label, "time_s": time, "range_m": start + 5 * time}
        for label, start in enumerate((30, 32))
        for time in (0, 1)
    ]
    settings = SMALL | {"targets": table, "updates": 11, "interval": 0.1, "scenes": 1}
    with pytest.warns(UserWarning) as caught:
        capture = afdmkit.run("tracking", settings, workers=1)
    assert any("within half a resolution cell" in str(one.message) for one in caught)
    assert capture.summary("range_rmse_m").mean > 1.2 * capture.summary("range_bound_m").mean


@pytest.mark.parametrize(
    ("second", "range_error", "warned"),
    [((0.4, 0.4), 1.3, True), ((0.4, 0.4), 1.1, False), ((0.6, 0), 2, False), ((0, 0.6), 2, False)],
)
def test_only_a_crowded_scene_that_misses_its_bound_is_explained(
    second, range_error, warned, recwarn
):
    truth = np.array([[[1, 0, 0, 0], [1, 0, *second]]])
    tracks = np.insert(measurements(truth, LINK) + np.array([range_error, 0]), 0, [1, 2], axis=-1)
    radar = Afdm(n=64, k_nu=1, sample_rate=15.36e6, carrier=200e9).describe().facts
    TrackErrors()(tracks, truth, [[np.eye(2)] * 2], **radar, updates=1)
    assert len(recwarn) == warned


def test_random_targets_move_at_their_velocity_and_come_and_go():
    truth = truth_of({"scenes": 50, "turnover": 1, "manoeuvre": 0}).reshape(50, 60, 3, 4)
    places, present = measurements(truth, LINK), np.isfinite(truth[..., 0])
    steps = np.diff(places[..., 0], axis=1) - 0.05 * places[:, 1:, :, 1]
    assert np.nanmax(abs(steps)) < 1e-9
    assert not present[:, [0, -1]].any() and present[:, 24:36].all()
    assert (np.diff(present, axis=1).sum(axis=1) == 2).all()


def test_waypoints_with_velocities_give_a_smooth_path():
    rows = [(0.5, 10, 0), (1.5, 13, 6)]
    table = [dict(zip(("time_s", "range_m", "velocity_mps"), row, strict=True)) for row in rows]
    truth = truth_of({"targets": table, "scenes": 1, "updates": 8, "interval": 0.25})
    since = np.array([np.nan, np.nan, 0, 0.25, 0.5, 0.75, 1, np.nan])
    np.testing.assert_allclose(measurements(truth, LINK)[:, 0].T, [10 + 3 * since**2, 6 * since])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"targets": [{"time_s": 0, "range_m": 5}]}, "two or more rows"),
        ({"targets": [{"time_s": 0, "range": 5}]}, "need time_s and range_m"),
        ({"targets": [{"time_s": t, "range_m": 90 + 10 * t} for t in (0, 1)]}, "at 0.8 s"),
        ({"targets": [{"time_s": 0, "range_m": 5}], "antennas": 2}, "angle if"),
        ({"speed_mps": 500}, "raise k_max"),
        ({"gate": 1}, "below 1"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(afdmkit.InputError, match=message):
        afdmkit.run("tracking", SMALL | settings)


@pytest.mark.parametrize("settings", [{"start": 0, "burst": 4}, {"burst": 4}, {"every": 4}])
def test_behind_the_receiver_time_comes_from_the_frames_positions(tmp_path, settings):
    """A stretch of the recording is lost and, with no start, bursts come after uneven pauses."""
    frame = FRAME | {"n": 128, "pilot_power_db": 30, "sample_rate": 1e6, "carrier": 1e8}
    link, rng = Link.paper(**frame, burst=4, delay_model="centered"), np.random.default_rng(0)
    velocity, distance = bin_sizes(128, 1e6, 1e8)
    length, lost = 4 * 138, 40 * 138
    pauses = rng.integers(200, 2000, 11) * ("start" not in settings)
    starts = np.r_[0, (length + pauses).cumsum()] + lost * (np.arange(12) >= 6)
    samples = complex_normal(rng, (starts[-1] + length + 5,), 1e-3)
    delays = 4 + 0.4 * velocity * starts / 1e6 / distance
    for start, delay in zip(starts, delays, strict=True):
        sent = link.waveform.modulate(link.simulate([[1, 0, 0, 0]], 4, rng)[0], 10)
        echoes = link.propagate(sent, [[1, 0, 0, 0], [0.5, 0, 0.4, delay]])
        samples[start : start + length] += echoes.ravel()
    cut = int(starts[5]) + length
    np.delete(samples, np.s_[cut : cut + lost]).astype("<c8").tofile(tmp_path / "rx.sigmf-data")
    places = (0, 0), (cut, cut + lost)
    segments = [{"core:sample_start": at, "core:global_index": true} for at, true in places]
    meta = {"global": {"core:datatype": "cf32_le", "core:version": "1.2.0"}, "captures": segments}
    (tmp_path / "rx.sigmf-meta").write_text(json.dumps(meta))

    source = {"source": str(tmp_path / "rx.sigmf-meta"), "false_alarm": 1e-5}
    capture = afdmkit.run("receiver_tracking", frame | source | settings, workers=1)
    times, tracks = capture.stream("time_s")[:], capture.stream("tracks")[:]
    later = 138 * (settings.get("every", 1) - 1)
    np.testing.assert_allclose(times * 1e6, starts + later, atol=1.5)
    assert (tracks[2:, :2, 0] == [1, 2]).all() and np.isnan(tracks[:, 2:]).all()
    moving = tracks[-1, tracks[-1, :2, 1].argmax(), 1:] / [distance, velocity]
    np.testing.assert_allclose(moving, [delays[-1], 0.4], atol=0.03)
    assert f"{moving[0] * distance:.2f}" in capture._repr_html_()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("flowgraph", "own"), [("live_tracking", {"every": 4}), ("live_map", {})])
def test_behind_a_live_radio(flowgraph, own):
    frame = FRAME | {"n": 128, "pilot_power_db": 30, "sample_rate": 1e6, "carrier": 1e9}
    link = Link.paper(**frame, burst=96, delay_model="centered")
    samples = link.waveform.modulate(link.simulate([[1, 0, 0.2, 3]], 96)[1], 10).ravel()
    settings = frame | own | {f"source.{name}": value for name, value in UNHURRIED.items()}
    with Sender() as sender:
        settings |= {"source": sender.address, "start": 0, "burst": 4 if own else 16}
        with afdmkit.start(flowgraph, settings, workers=1) as run:
            sender.send(ZmqMessage(samples.astype(np.complex64), 0))
            counted(run, "samples", len(samples))
    last = run.wait().stream("tracks" if own else "peaks")[-1]
    velocity, distance = bin_sizes(128, 1e6, 1e9)
    np.testing.assert_allclose(last[0, -2:] / [distance, velocity], [3.02, 0.2], atol=0.03)
    assert np.isnan(last[1:]).all()


@pytest.mark.parametrize(
    ("last_range", "manoeuvre", "warned"),
    [(10, 1, True), (10, 18, True), (10, 19, False), (29, 1, False), (30, 0, False)],
)
def test_a_corner_that_the_tracker_cannot_follow_is_named(last_range, manoeuvre, warned, recwarn):
    """The first leg is at 10 m/s, and in 0.25 s the velocity may change by 1.075 manoeuvres."""
    table = [{"time_s": time, "range_m": at} for time, at in enumerate((10, 20, last_range))]
    settings = {"scenes": 1, "updates": 9, "interval": 0.25, "manoeuvre": manoeuvre}
    truth_of(settings | {"targets": table})
    message = "at 1 s, the velocity of target 0 jumps by 20 m/s"
    assert [message in str(one.message) for one in recwarn] == [True] * warned
