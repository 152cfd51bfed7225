"""The plots' numbers, against the captures that they come from."""

import base64
import json

import numpy as np
import pytest

import afdmkit
from afdmkit import Graph, facts
from afdmkit.editor._board import Board
from afdmkit.editor._document import Reading
from afdmkit.editor._sources import Captured, Items, Running, _joined
from afdmkit.editor._surface import PilotFilter
from afdmkit.editor._views import draw, views_of
from afdmkit.inspection import recorded_graph

LINK = """extends = "link"
include = ["parts/scoring", "parts/crb_known_data"]
record.time = "noise"
variables = { n = 128, l_max = 3, targets = 1, estimator = "known_data", scenes = 4, frames = 12 }
"""


def stored(graph, settings=None, **options):
    capture = afdmkit.run(graph, settings, workers=1, **options)
    return Captured(capture, Reading(recorded_graph(capture)), "")


@pytest.fixture(scope="module")
def graph():
    return Graph.load("small.toml", text=LINK)


@pytest.fixture
def source(graph):
    return stored(graph)


def curves(panel):
    return {one["label"]: one for one in panel["series"]}


def peak(image):
    shades = np.frombuffer(base64.b64decode(image["bytes"]), np.uint8).reshape(-1, image["width"])
    cells = np.argwhere(shades[::-1] == shades.max()).mean(axis=0) + 0.5
    return [
        np.interp(at, (0, n), image[axis])
        for at, n, axis in zip(cells, shades.shape, "yx", strict=True)
    ]


@pytest.mark.parametrize("frame", [12, 13, 48])
def test_the_surface_peaks_on_the_truth_of_its_own_scene(graph, frame):
    source = stored(graph, {"pilot_power_db": 50, "pilot_length": 16, "snr_db": 40})
    source.frame = frame
    panel = draw("delay-Doppler", source, "demodulator.out")
    (truth,) = source.capture["truth"][(frame - 1) // 12]
    assert peak(panel["image"]) == pytest.approx(truth[2:], abs=0.15)
    marks = curves(panel)
    assert marks["truth"]["y"] + marks["truth"]["x"] == list(truth[2:])
    assert len(marks["estimates"]["x"]) == (frame - 1) % 12 + 1


@pytest.mark.parametrize("settings", [{}, {"delay_model": "centered", "rolloff": 0.25}])
def test_the_surface_is_the_correlation_with_each_echo(graph, settings):
    y = stored(graph, settings | {"scenes": 1}).capture.stream("y")
    matched, link = PilotFilter(y.description), afdmkit.link_of(y.description)
    echoes = link.echoes(matched.dopplers[:, None], matched.delays)
    norms = np.linalg.norm(echoes, axis=-1) * np.linalg.norm(link.echoes(0, 0))
    np.testing.assert_allclose(matched(y[0]), abs(echoes.conj() @ y[0]) / norms, atol=1e-5)
    assert (matched.delays[0], matched.delays[-1]) == link.delay_range


def test_a_metric_and_its_bound_end_on_the_captures_means(source):
    drawn = curves(draw("metric", source, "errors.mse"))
    for name in ("mse", "crb_known_data"):
        assert drawn[name]["y"][-1] == pytest.approx(source.capture.summary(f"{name}.total").mean)


def test_the_spectrum_of_noise_reads_its_variance(graph):
    source = stored(graph, {"snr_db": -40, "frames": 30})
    (line,) = draw("spectrum", source, "noise.out")["series"]
    power = 10 * np.log10(np.mean(np.abs(source.capture["time"]) ** 2))
    assert np.mean(line["y"]) == pytest.approx(power, abs=0.3)


def test_a_sweep_draws_the_same_from_the_run_and_from_its_capture(graph):
    with afdmkit.start(graph, sweep={"snr_db": [0, 20]}, workers=1) as run:
        capture = run.wait()
    reading = Reading(recorded_graph(capture))
    for source in (Running(run, reading, reading.outline.streams), Captured(capture, reading, "")):
        curve = curves(draw("metric", source, "errors.mse"))["mse"]
        assert curve["x"] == [0, 20]
        assert curve["y"] == pytest.approx(capture.summary("mse.total").mean)


def test_a_sweep_over_words_has_them_as_its_ticks(graph):
    source = stored(graph, {"scenes": 2, "frames": 2}, sweep={"constellation": ["qpsk", "bpsk"]})
    panel = draw("metric", source, "errors.mse")
    assert panel["ticks"] == ["qpsk", "bpsk"] and curves(panel)["mse"]["x"] == [0, 1]


def test_no_truth_is_drawn_on_axes_whose_origin_a_synchroniser_chose(source):
    stored_frames = source.latest("demodulator.out", 1)
    moved = stored_frames._replace(stream=stored_frames.stream.derive(delay_origin_found=True))
    source.latest = lambda port, count: moved
    assert "truth" not in curves(draw("delay-Doppler", source, "demodulator.out"))


def test_every_view_of_every_recorded_stream_draws(source):
    board = Board()
    board.show(source)
    for port in source.reading.records.values():
        for view in views_of(source.streams[port]):
            board.watch(port, view)
            (panel,) = board.drawn()[port]["panels"]
            assert panel.get("series") or panel.get("image"), (port, view, panel)
            json.dumps(panel, allow_nan=False)


def test_plots_are_suggested_until_the_user_has_closed_them_all(source):
    board = Board()
    board.show(source)
    board.suggest()
    assert list(board.plots) == ["demodulator.out", "errors.mse"]
    for port in list(board.plots):
        board.unwatch(port)
    board.suggest()
    assert not board.plots
    board.clear()
    board.suggest()
    assert len(board.plots) == 2


def test_a_metrics_history_survives_a_change():
    before, after = Items(None, np.arange(4.0), 4), Items(None, np.array([5.0, 6.0]), 7, (0,))
    joined = _joined(before, after, 5)
    np.testing.assert_array_equal(joined.items, [2, 3, np.nan, 5, 6])
    assert joined.changes == (3,)


def test_a_map_peaks_on_its_strongest_cell_and_marks_the_truth_there():
    source = stored("map", {"scenes": 2, "targets": 1, "burst": 16, "frames": 32, "snr_db": 10})
    maps = source.capture.stream("map")
    row, column = np.unravel_index(np.abs(maps[-1]).argmax(), maps.shape[1:])
    axes = facts.MAP_VELOCITIES.of(maps.description), facts.MAP_RANGES.of(maps.description)
    panel = draw("range-Doppler", source, "map.out")
    marks = curves(panel)
    for place, axis, cell, key in zip(peak(panel["image"]), axes, (row, column), "yx", strict=True):
        for shown in (place, *marks["truth"][key], marks["detected"][key][0]):
            assert shown == pytest.approx(axis[cell], abs=abs(axis[1] - axis[0]))


def test_tracks_show_their_own_scene_on_top_of_the_true_ranges():
    source = stored("tracking", {"scenes": 2, "updates": 8, "turnover": 0})
    ranges = source.capture["tracks"][8:, :, 1]
    drawn = draw("tracks", source, "tracker.out")["series"]
    tracked = [y for one in drawn if one["style"] == "curve" for y in one["y"]]
    assert tracked and sorted(tracked) == sorted(ranges[np.isfinite(ranges)])
    metres = source.capture["truth"][8:, :, 3] * 299_792_458 / (2 * 15.36e6)
    np.testing.assert_allclose([one["y"] for one in drawn if one["style"] == "band"], metres.T)
