"""Bursts of items, shown at an even pace."""

from itertools import pairwise

import numpy as np
import pytest

import afdmkit
from afdmkit.editor import _sources
from afdmkit.editor._document import Reading
from afdmkit.editor._playback import Playback
from afdmkit.editor._sources import Running
from afdmkit.editor._views import draw


def test_every_look_between_bursts_shows_later_items_and_none_that_has_not_come():
    playback, shown = Playback(), []
    for tick in range(40):
        end = 600 * (1 + tick // 4)
        playback.advance(0, end, 1 + tick / 32)
        assert end - 600 < playback.position <= end
        shown.append(playback.position)
    assert {later - earlier for earlier, later in pairwise(shown[8:])} == {150}


def test_items_that_were_not_kept_are_skipped_and_a_slow_burst_is_soon_played():
    playback = Playback()
    for now in (1, 60):
        playback.advance(0, 10, now)
    playback.advance(900, 1000, 60.1)
    assert playback.position == 934
    playback.advance(900, 1000, 60.31)
    assert playback.position == 1000


class Recital:
    """A run's handle that hands over a finished run's items up to `scenes`."""

    running, scenes = True, 0

    def __init__(self, capture, reading):
        self.capture, self.names = capture, {port: name for name, port in reading.records.items()}

    def watch(self, port, count=1):
        stored = self.capture.stream(self.names[port])
        end = len(stored) * self.scenes // 6
        items = stored[max(end - count, 0) : end]
        return afdmkit.Snapshot(stored.description, items, end, None, None, [])


def test_a_played_frame_is_the_runs_own_and_has_the_truth_of_its_scene(monkeypatch):
    graph = afdmkit.Graph.load("link").with_settings({"scenes": 6, "frames": 10})
    reading, capture = Reading(graph), afdmkit.run(graph, workers=1)
    run = Recital(capture, reading)
    source, ends = Running(run, reading, reading.outline.streams), []
    for tick in range(12):
        run.scenes = 2 + tick // 4 * 2
        monkeypatch.setattr(_sources, "monotonic", lambda: 1 + tick / 32)  # noqa: B023
        ends.append(end := source.advance("demodulator.out"))
        np.testing.assert_array_equal(
            source.latest("demodulator.out", 3).items, capture["y"][end - 3 : end]
        )
        (truth,) = draw("delay-Doppler", source, "demodulator.out")["series"]
        assert truth["y"] == pytest.approx(capture["truth"][(end - 1) // 10, :, 2])
    assert ends[7:] == [40, 45, 50, 55, 60]
