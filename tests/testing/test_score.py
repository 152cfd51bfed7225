import numpy as np
import pytest

import afdmkit
from afdmkit import Estimator, InputError, Port, param
from afdmkit.testing import score_estimator
from afdmkit_blocks import Joint, Sequential

SMALL = {"n": 128, "scenes": 2, "frames": 4, "targets": [[1, 0, 0.3, 2], [0, 0.5, -0.4, 7]]}
ONE_SOUND_SCENE_AND_ONE_WITHOUT_BOUNDS = """scene,re,im,k,l
0,1,0,0.3,2
0,0,0.5,-0.4,7
0,0.3,0,0.5,9
1,0.5,0,0.2,4
1,0,-0.495,0.2,4
1,0.3,0,0.5,9
"""


class Offset(Estimator):
    """The truth, with a known error in delay."""

    inputs = (*Estimator.inputs, Port("truth", "targets"))

    error: float = param(0.1)

    def estimate(self, frames, truth):
        return truth + np.array([0, 0, 0, self.error])


def test_a_known_error_is_scored():
    score = score_estimator(Offset(error=0.2), SMALL)
    assert score.mse == pytest.approx({"gain": 0, "doppler": 0, "delay": 0.08, "total": 0.08})
    assert (score.outlier_rate, score.misses, score.scenes, score.left_out) == (0, 0, 2, 0)
    title, header, *rows, footer = str(score).splitlines()
    assert title == "offset: mean over 2 of 2 scenes"
    assert header.split()[:4] == ["MSE", "CRB", "MCRB", "LB"]
    assert rows[3].split()[:3] == ["total", "8.00e-02", f"{score.crb['total']:.2e}"]
    assert footer == "outlier rate 0, missed targets per frame 0"


def test_settings_override_an_instance_and_misses_are_counted():
    score = score_estimator(Offset(error=0.2), SMALL | {"estimator.error": 0.6})
    assert (score.outlier_rate, score.misses) == (1, 2)
    assert score.mse["delay"] == pytest.approx(0.72)


def test_name_class_and_instance_agree():
    scores = [score_estimator(estimator, SMALL) for estimator in ("joint", Joint, Joint())]
    assert scores[0] == scores[1] == scores[2] != score_estimator("joint", SMALL, seed=1)


def test_bounds_follow_the_parameters_that_they_share():
    instance = score_estimator(Sequential(prior="delay"), SMALL)
    assert instance == score_estimator("sequential", SMALL | {"prior": "delay"})
    assert instance.lb["delay"] == 0


def test_columns_cover_the_same_scenes(tmp_path):
    (tmp_path / "scenes.csv").write_text(ONE_SOUND_SCENE_AND_ONE_WITHOUT_BOUNDS)
    settings = {"scenes": 2, "frames": 2, "targets": tmp_path / "scenes.csv"}
    capture = afdmkit.run("isac", settings | {"estimator": "joint"}, workers=1)
    kept = np.isfinite(capture.metric("lb.total"))
    score = score_estimator("joint", settings)
    assert score.left_out == (~kept).sum() == 1
    assert score.mse["total"] == pytest.approx(capture.metric("mse.total")[kept].mean())
    assert score.crb["gain"] == pytest.approx(capture.metric("crb.gain")[kept].mean())
    assert "the others lack a bound" in str(score)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("jiont",), "Did you mean 'joint'"),
        (("psk",), "not estimator"),
        ((len,), "not an estimator's name"),
        (("joint", {"estimator": "ml"}), "first argument"),
    ],
)
def test_misuse_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        score_estimator(*arguments)
