import h5py
import numpy as np
import pytest
from chains import SMALL

import afdmkit
from afdmkit import InputError

GRID = {"estimator": ["sequential", "joint"], "snr_db": [0, 10, 30]}


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    return afdmkit.run("isac", SMALL, sweep=GRID, output=tmp_path_factory.mktemp("grid") / "s.h5")


def test_each_point_equals_a_plain_run(grid):
    point = {"estimator": "joint", "snr_db": 10}
    alone = afdmkit.run("isac", SMALL | point)
    np.testing.assert_array_equal(grid.stream("estimates", point)[:], alone["estimates"])
    np.testing.assert_array_equal(grid.metric("mse.delay")[1, 1], alone.metric("mse.delay"))
    assert "y" not in grid.streams


def test_points_share_their_scenes_and_noise():
    clean, weak, strong = (
        afdmkit.run("link", SMALL | {"snr_db": snr})["y"] for snr in (np.inf, 20, 0)
    )
    np.testing.assert_allclose(strong - clean, 10 * (weak - clean), atol=1e-11)
    longer = SMALL | {"pilot_length": 9, "waveform": "otfs"}
    noisy, quiet = (afdmkit.run("link", longer | {"snr_db": snr}) for snr in (0, np.inf))
    np.testing.assert_array_equal(noisy["truth"], afdmkit.run("link", SMALL)["truth"])
    energy = np.linalg.norm(noisy["y"] - quiet["y"], axis=1)
    np.testing.assert_allclose(energy, np.linalg.norm(strong - clean, axis=1))


def test_results_are_labelled_arrays_for_plain_h5py(grid):
    with h5py.File(grid.path) as file:
        mse = file["metrics/mse"]
        assert [axis.label for axis in mse.dims] == ["estimator", "snr_db", "scene", "column"]
        assert list(mse.dims[0][0].asstr()) == GRID["estimator"]
        assert list(mse.dims[1][0]) == GRID["snr_db"]
        np.testing.assert_array_equal(mse[..., 3], grid.metric("mse.total"))


def test_summaries_filter_scenes_without_a_rerun(grid):
    strong = grid.metric("weakest_path")[0, 0] >= 0.2
    assert 0 < strong.sum() < len(strong)
    summary = grid.summary("mse.total", where="weakest_path >= 0.2 and outlier_rate <= 1")
    np.testing.assert_allclose(summary.mean, grid.metric("mse.total")[..., strong].mean(axis=-1))
    assert (summary.scenes == strong.sum()).all()


def test_a_point_stops_at_its_confidence_and_says_so():
    settings = SMALL | {"scenes": 64, "targets": [[1, 0, 0.2, 1]]}
    del settings["frames"]
    stop = {"metric": "mse.total", "confidence": 0.1}
    result = afdmkit.run("isac", settings, sweep={"repeat.times": [1, 100]}, stop=stop)
    summary = result.summary("mse.total")
    assert result.stopped({"repeat.times": 1}) == "ran all 64 scenes, short of mse.total to 10%"
    assert (
        result.stopped({"repeat.times": 100})
        == f"mse.total known within 10% after {summary.scenes[1]} scenes"
    )
    assert summary.scenes[1] < 64 and summary.high[1] - summary.mean[1] <= 0.1 * summary.mean[1]
    assert np.isnan(result.metric("mse.total")[1, -1])


def test_ber_stops_at_the_first_check_past_an_error_count():
    settings = SMALL | {"estimator": "joint", "snr_db": 3, "scenes": 500}
    result = afdmkit.run("communication", settings, stop={"metric": "ber", "errors": 1000})
    counts = np.round(result.metric("ber") * 5 * 59 * 2).astype(int)
    errors = counts.sum()
    assert counts[:-10].sum() < 1000 <= errors
    assert result.stopped().startswith(f"{errors} errors in")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": {"snr_db": []}}, "one or more values"),
        ({"sweep": {"snr_db": [1, 1]}}, "each given once"),
        ({"sweep": {"snr_db": 3}}, "takes a list"),
        ({"sweep": {"n": [32]}}, "both set and swept"),
        ({"sweep": {"snr_db": range(200), "pilot_power_db": range(99)}}, "limit is 10000"),
        ({"sweep": {"guard": [0, -1]}}, "isac at guard = -1"),
        ({"stop": {"metric": "mse", "confidence": 0.1}}, "unknown metric 'mse'"),
        ({"stop": {"metric": "mse.total", "errors": 5}}, "not an error rate"),
        ({"stop": {"metric": "mse.total"}}, "needs `confidence`"),
    ],
)
def test_bad_sweeps_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        afdmkit.run("isac", SMALL, **options)


def test_reading_a_sweep_wrongly_says_what_to_do(grid):
    with pytest.raises(InputError, match="Pick a point: estimator is one of"):
        grid["estimates"]
    with pytest.raises(InputError, match="is not a rule"):
        grid.summary("mse.total", where="weak")
    with pytest.raises(InputError, match="It is a metric"):
        grid["mse"]


@pytest.mark.parametrize("values", [[*range(2000), 1500.0], [[1, 2], [1.0, 2.0]], [{"a": 1}] * 2])
def test_a_value_given_twice_is_found_anywhere_in_a_sweep(values):
    with pytest.raises(InputError, match="each given once"):
        afdmkit.run("link", sweep={"snr_db": values})
