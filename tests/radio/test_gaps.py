"""A lock is carried over a gap of known length, and only if the frames behind it agree."""

import numpy as np
import pytest
from radio_recordings import PATHS, estimates, join, medians, record, synchronise

from afdmkit.model import Link
from afdmkit.radio import Synchroniser
from afdmkit.radio._acquisition import Acquisition

LINK, PERIOD = Link.paper(delay_model="centered"), 266
GAPS = [(20_000, 1), (30_000, 10 * PERIOD), (45_000, 7_777)]


@pytest.mark.parametrize(
    ("error", "settings"),
    [(0, {}), (0, {"carrier_offset": "auto"}), (1, {}), (-3, {}), (2**60, {})],
)
def test_frames_behind_a_gap_are_right_whatever_length_is_claimed(error, settings, monkeypatch):
    samples = record(LINK, 10, 240, ppm=20, after=20)
    whole = synchronise(samples, LINK, 10, **settings)
    searches, find = [], Acquisition.find
    monkeypatch.setattr(Acquisition, "find", lambda *given: searches.append(1) or find(*given))
    synchroniser, parts, begin, kept = Synchroniser(LINK, 10, **settings), [], 0, []
    for end, missing in [*GAPS, (len(samples), 0)]:
        before = len(searches)
        parts.append(synchroniser.push(samples[begin:end]))
        parts.append(synchroniser.interrupt(abs(missing + error)))
        if begin and end < len(samples):
            assert (len(searches) > before) == bool(error)
        kept.append(np.arange(begin, end))
        begin = end + missing
    frames, kept = join(parts), np.concatenate(kept)
    untouched = [start for start in whole.start if np.isin(start + np.arange(PERIOD), kept).all()]
    assert len(frames) == len(untouched) and not frames.flags.any()
    assert np.abs(kept[frames.start] - untouched).max() <= 1
    errors = estimates(frames, LINK, doppler=True) - medians(whole, LINK, doppler=True)
    assert np.abs(errors).max() < 0.3


def test_frames_behind_a_gap_keep_the_flag_of_those_before_it():
    far_path = [0.25, 0, -0.5, 25]
    samples = record(LINK, 10, 120, [PATHS[0], far_path])
    synchroniser, (end, missing) = Synchroniser(LINK, 10), GAPS[0]
    before = join([synchroniser.push(samples[:end]), synchroniser.interrupt(missing)])
    behind = join([synchroniser.push(samples[end + missing :]), synchroniser.flush()])
    assert len(before) > 70 and len(behind) > 40
    assert all("outside the search box" in flag for flag in (*before.flags, *behind.flags))
