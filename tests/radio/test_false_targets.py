"""A range or a velocity that is not real never comes without a flag, a warning or a remark."""

import re

import numpy as np
import pytest
from field_recordings import LINK, RATE, Recording
from radio_recordings import synchronise, transmit

import afdmkit
from afdmkit._report._index import Index
from afdmkit._report._paths import path_tables
from afdmkit.model import Link, complex_normal, propagate
from afdmkit_blocks import ArraySink, ArraySource, DcRemoval, Ofdm, ZadoffChu

ROW, ALONE = [500] + [0] * 9, [400] * 6
ONE_PATH = ((1, 0.4, 3.3),)


def table(outcome):
    (paths,) = path_tables(Index(outcome.capture))
    return paths


@pytest.mark.parametrize(
    ("gaps", "gain", "delay", "settings"),
    [
        (ROW, 0.25, 23, {}),
        (ROW, 0.5, 30, {"start": 500}),
        (ROW, 2, 40, {}),
        (ROW, 0.25, 23, {"carrier_offset": "auto"}),
        (ALONE, 0.25, 23, {}),
    ],
)
def test_a_path_beyond_the_box_is_flagged_and_its_distance_named(
    tmp_path, gaps, gain, delay, settings
):
    outcome = Recording(gaps, ((1, 0.1, 0), (gain, -0.5, delay))).receive(tmp_path, **settings)
    assert len(outcome.good) >= len(gaps)
    assert not outcome.good.any()
    assert f"{delay} samples apart" in outcome.notes


def test_a_path_that_the_survey_finds_outside_the_box_is_flagged():
    paths = np.array([[1, 0, 0.1, 0], [0.25, 0, -0.5, 6], [0, 0.2, 0.5, -6]])
    sent = np.pad(transmit(LINK, 10, 10, np.random.default_rng(0)), 500)
    samples = sum(
        (a + 1j * b)
        * np.roll(sent, int(delay))
        * np.exp(-2j * np.pi * k * np.arange(len(sent)) / 256)
        for a, b, k, delay in paths
    )
    frames = synchronise(samples, LINK, 10)
    assert len(frames) == 10
    assert all("outside the search box" in flag for flag in frames.flags)


@pytest.mark.parametrize("offset", [-100, -52])
def test_a_signal_far_off_centre_is_not_taken_for_its_alias(tmp_path, offset):
    recording = Recording(ROW, ((0.9, 0.3, 1.4), (0.45j, -0.6, 6.7)), offset=offset)
    outcome = recording.receive(tmp_path)
    assert not outcome.good.any()
    (advised,) = map(float, re.findall(r"signal_offset=(-?\d+)", outcome.notes))
    assert advised == pytest.approx(offset * RATE / LINK.n, abs=1.5 * RATE / LINK.n)
    mended = recording.receive(tmp_path, signal_offset=advised, carrier_offset="auto")
    assert (mended.good.sum(), mended.wrong) == (10, 0)


def test_a_signal_that_the_resampler_removes_gets_advice(tmp_path):
    recording = Recording(ROW, ratio=4, rolloff=0.25, offset=350)
    assert "leave out oversampling" in recording.receive(tmp_path).notes


@pytest.mark.parametrize("targets", [1, 3])
def test_chance_peaks_are_pointed_out(tmp_path, targets):
    outcome = Recording(paths=ONE_PATH).receive(tmp_path, targets=targets)
    assert ("chance peaks of data" in outcome.notes) == (targets > 1)
    assert re.findall(r"row (\d)", str(table(outcome))) == ["2", "3"][: targets - 1]


def test_paths_that_a_weak_pilot_cannot_show_get_a_warning(tmp_path):
    pilot = {"pilot_length": 1, "pilot_power_db": 19.3}
    paths = (1, 0.3, 1), (0.35, -0.5, 5), (0.3j, 0.8, 8.5)
    recording = Recording(paths=paths, link=Link.paper(delay_model="centered", **pilot))
    outcome = recording.receive(tmp_path, **pilot)
    assert outcome.wrong
    assert "chance peaks of data" in outcome.notes


def test_the_table_keeps_paths_at_one_range_apart(tmp_path):
    paths = (1, 0.3, 1), (0.7j, -0.8, 6), (0.6, 0.8, 6)
    summary = table(Recording(paths=paths).receive(tmp_path))
    found = sorted([float(cell) for cell in row[1:3]] for row in summary.rows)
    np.testing.assert_allclose(found, [[-0.8, 5], [0.3, 0], [0.8, 5]], atol=0.015)
    assert "Not steady" not in str(summary)


def test_a_new_scene_with_shorter_delays_costs_no_frame():
    rng = np.random.default_rng(0)
    scenes = [[1, 0, k, delay] for k, delay in [(0.7, 10), (-0.1, 3), (-0.5, 9), (0.4, 4), (0, 0)]]
    sent = transmit(LINK, 10, 25, rng).reshape(25, -1)
    samples = propagate(sent, np.repeat(scenes, 5, axis=0)[:, None], LINK.waveform).ravel()
    frames = synchronise(samples + 0.1 * complex_normal(rng, samples.shape), LINK, 10)
    assert np.round(frames.start / 266).tolist() == list(range(25))
    assert not any(frames.flags)


def test_pauses_show_an_offset_beside_a_pilot_at_zero_frequency():
    link = afdmkit.link_of(ZadoffChu().describe(Ofdm().describe()))
    rng = np.random.default_rng(0)
    clean = np.pad(transmit(link, 10, 32, rng).reshape(4, -1), ((0, 0), (900, 0))).ravel()
    clean += 0.1 * complex_normal(rng, clean.shape)
    sink, removal = ArraySink(), DcRemoval()
    graph = afdmkit.Graph().connect(ArraySource(clean + 3, kind="samples"), removal, sink)
    with pytest.warns(UserWarning, match="DC offset"):
        afdmkit.run(graph.connect(Ofdm(), ZadoffChu(), removal["layout"]), workers=1)
    assert np.abs(sink.items - clean).max() < 0.02
