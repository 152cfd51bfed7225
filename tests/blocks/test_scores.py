"""The scoring blocks, on estimates whose scores can be counted by hand."""

import numpy as np
import pytest

from afdmkit_blocks import Detections, Errors

NONE = [np.nan] * 4
NEAR, FAR = [1, 0, 0, 2], [1, 0, 0.5, 7]
STRAY = [1, 0, -1, 4.5]
# Both targets; one of them and a stray; one of them alone; and only a stray.
FRAMES = [[FAR, NEAR], [NEAR, STRAY], [NONE, FAR], [STRAY, NONE]]


def test_a_stray_estimate_is_a_false_alarm_even_where_a_target_is_missed():
    pd, pfa, closed_form = Detections(frames=4)(FRAMES, [[NEAR, FAR]])
    assert (pd.tolist(), pfa.tolist()) == ([4 / 8], [2 / 4])
    assert np.isnan(closed_form).all()


def test_outliers_count_frames_and_misses_count_targets():
    block = Errors(frames=4)
    with pytest.warns(UserWarning, match="no estimate"):
        scores = block(FRAMES, [[NEAR, FAR]])
    named = {port.name: score for port, score in zip(block.outputs, scores, strict=True)}
    counts = [named[name].item() for name in ("outlier_rate", "misses", "false_alarms")]
    assert counts == [3 / 4, 4 / 4, 2 / 4]
    assert not named["inlier_mse"].any()
