import sys

import numpy as np
import pytest

import afdmkit

SETTINGS = {"n": 32, "scenes": 3}


@pytest.fixture(scope="module")
def study():
    sweep = {"waveform": ["ofdm", "afdm"], "snr_db": [5, 0, 10]}
    return afdmkit.run("ber", SETTINGS, sweep=sweep, workers=1)


def test_every_value_keeps_its_point_and_scene(study):
    pytest.importorskip("xarray")
    point = {"waveform": "afdm", "snr_db": 0}
    alone = afdmkit.run("ber", SETTINGS | point, workers=1)
    expected, rule = alone.metric("ber"), "waveform == 'afdm' and snr_db == 0"
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(study.to_xarray()["ber"].sel(point), expected)
    np.testing.assert_array_equal(study.to_pandas().query(rule)["ber"], expected)
    np.testing.assert_array_equal(alone.to_pandas()["ber"], alone.to_xarray()["ber"])
    summary = study.summary("ber")
    assert summary.to_xarray()["mean"].sel(point) == pytest.approx(expected.mean())
    assert summary.to_pandas().query(rule)["median"].item() == np.median(expected)
    assert alone.summary("ber").to_pandas()["scenes"].tolist() == [3]
    assert alone.summary("ber").to_xarray()["scenes"] == 3


def test_axes_of_lists_and_of_scenes_are_labelled():
    pytest.importorskip("xarray")
    sweep = {"targets": [[[1, 0, 0, 1]], [[1, 0, 0, 2]]], "scenes": [1, 2]}
    capture = afdmkit.run("link", {"frames": 1}, sweep=sweep, workers=1)
    values = capture.to_xarray()["weakest_path"].sel(targets="[[1, 0, 0, 2]]")
    np.testing.assert_array_equal(values, [[1, np.nan], [1, 1]])
    assert len(capture.to_pandas()) == 6
    summary = capture.summary("weakest_path")
    assert summary.to_pandas()["scenes_"].tolist() == [1, 2, 1, 2]
    assert summary.to_xarray()["scenes_"].dims == ("targets", "scenes")


@pytest.mark.parametrize("library", ["pandas", "xarray"])
def test_a_missing_library_is_named_with_its_command(study, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    for result in (study, study.summary("ber")):
        with pytest.raises(afdmkit.InputError, match=f"pip install {library}"):
            getattr(result, f"to_{library}")()
