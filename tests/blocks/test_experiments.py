"""Physical units, profiles, chosen bounds and detection in the simulated flowgraphs."""

import numpy as np
import pytest
from scipy import stats
from scipy.constants import c

import afdmkit
from afdmkit import Graph, InputError

pytestmark = pytest.mark.filterwarnings("ignore:errors. some targets have no estimate")

SMALL = {"n": 64, "l_max": 3, "k_nu": 1, "scenes": 2, "frames": 3}
KNOWN = {"estimator": "known_data", "pilot_length": 0, "bounds": "off", "scenes": 1}
BOUNDS = ["crb", "crb_known_data", "mcrb", "lb", "predicted_mse"]


class Relay(afdmkit.Block):
    inputs = (afdmkit.Port("in", "waveform", facts_only=True),)


def run(flowgraph, settings):
    return afdmkit.run(flowgraph, settings, workers=1)


def test_rmse_at_77_ghz_meets_the_closed_form_crb():
    n, spacing, carrier, snr_db = 128, 120e3, 77e9, 5
    target = {"gain": 1, "range_m": 30, "velocity_mps": 20}
    physical = {"subcarrier_spacing": spacing, "max_range_m": 50, "max_speed_mps": 60}
    link = {"n": n, "carrier": carrier, "snr_db": snr_db, "targets": [target], "frames": 1000}
    capture = run("isac", KNOWN | physical | link | {"bounds": "crb_known_data"})
    # The frequency of a tone in noise (Rife and Boorstyn, 1974), in bins of an N-point DFT.
    bins = np.sqrt(6 * n / (10 ** (snr_db / 10) * (2 * np.pi) ** 2 * (n**2 - 1)))
    for rmse, bound, size in (
        ("range_rmse_m", "range_bound_m", c / (2 * n * spacing)),
        ("velocity_rmse_mps", "velocity_bound_mps", c * spacing / (2 * carrier)),
    ):
        assert capture.metric(bound)[0] == pytest.approx(bins * size, rel=1e-6)
        assert capture.metric(rmse)[0] == pytest.approx(bins * size, rel=0.07)


@pytest.mark.long
def test_the_rmse_is_over_frames_and_targets_beside_the_estimators_own_bound():
    for estimator, bound in (("sequential", "lb"), ("joint", "mcrb"), ("omp", "mcrb")):
        targets = [[1, 0, 0.2, 1], [0, 0.7, -0.5, 3]]
        capture = run("isac", SMALL | {"estimator": estimator, "targets": targets})
        metres = c / (2 * 64 * 60e3)
        delays = np.sort(capture["estimates"][..., 3]).reshape(2, -1, 2)
        expected = metres * np.sqrt(((delays - [1, 3]) ** 2).mean(axis=(1, 2)))
        np.testing.assert_allclose(capture.metric("range_rmse_m"), expected)
        expected = metres * np.sqrt(capture.metric(f"{bound}.delay") / 2)
        np.testing.assert_allclose(capture.metric("range_bound_m"), expected)


def test_pd_in_one_cell_is_a_noncentral_f_probability():
    cell = {"n": 32, "k_max": 0, "l_max": 0, "search_margin": 0, "targets": [[0.6, 0.8, 0, 0]]}
    capture = run("isac", KNOWN | cell | {"snr_db": -7, "false_alarm": 1e-3, "frames": 4000})
    exact = stats.ncf.sf(stats.f.isf(1e-3, 2, 62), 2, 62, 2 * 32 * 10**-0.7)
    assert capture.metric("pd_closed_form")[0] == pytest.approx(exact, abs=1e-3)
    assert capture.metric("pd")[0] == pytest.approx(exact, abs=0.025)


@pytest.mark.parametrize("snr_db", [-10, -7])
def test_pd_with_a_search_meets_its_closed_form(snr_db):
    scene = {"targets": [[0.6, 0.8, 0.3, 1.6]], "snr_db": snr_db, "frames": 2000}
    capture = run("isac", SMALL | KNOWN | scene | {"false_alarm": 1e-2})
    assert 0.2 < capture.metric("pd")[0] < 0.95
    assert capture.metric("pd")[0] == pytest.approx(capture.metric("pd_closed_form")[0], abs=0.035)


@pytest.mark.parametrize("estimator", ["known_data", "joint", "sequential"])
def test_scenes_with_no_target_give_the_false_alarm_rate(estimator):
    settings = {"estimator": estimator, "targets": 0, "false_alarm": 0.1, "frames": 750}
    capture = run("isac", SMALL | settings)
    assert np.var(capture["y"]) == pytest.approx(0.01, rel=0.02)
    assert capture.metric("pfa").mean() == pytest.approx(0.1, rel=0.3)
    assert not capture.metric("misses").any()
    for name in ("pd", "nmse", "range_rmse_m", *(f"{name}.total" for name in ("mse", *BOUNDS))):
        assert np.isnan(capture.metric(name)).all()


def test_no_bit_arrives_with_no_target():
    capture = run("communication", SMALL | {"targets": 0, "frames": 10})
    assert capture.metric("ber").mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("choice", "kept"),
    [("off", []), ("lb", ["lb"]), (["crb", "prediction"], ["crb", "predicted_mse"])],
)
def test_bounds_can_be_chosen(choice, kept):
    settings = SMALL | {"targets": [[1, 0, 0.2, 1]]}
    every, chosen = run("isac", settings), run("isac", settings | {"bounds": choice})
    for name in BOUNDS:
        assert np.isfinite(every.metric(f"{name}.total")).all()
        expected = every.metric(f"{name}.total") * (1 if name in kept else np.nan)
        np.testing.assert_array_equal(chosen.metric(f"{name}.total"), expected)


def test_a_large_n_runs_without_the_one_bound_that_it_forbids():
    with pytest.warns(UserWarning, match="crb: this bound is left out.*N = 2048"):
        capture = run("isac", {"n": 4096, "targets": 1, "scenes": 1, "frames": 2})
    assert np.isnan(capture.metric("crb.total")).all()
    assert np.isfinite(capture.metric("range_bound_m")).all()


def test_a_profile_resizes_the_link_and_gives_a_good_channel():
    profile = {"profile": "eva", "subcarrier_spacing": 15e3, "carrier": 4e9, "l_max": 1}
    pilot = {"pilot": "single", "guard": "embedded"}
    settings = {"estimator": "joint", "snr_db": 15, "scenes": 10, "frames": 1}
    capture = run("communication", profile | pilot | settings)
    assert afdmkit.facts.PREFIX.of(capture.stream("y").description) == 10
    assert not capture.flags
    assert capture.metric("nmse").mean() < 3e-3
    assert capture.metric("ber").mean() < 2 * capture.metric("ber_true_channel").mean() + 1e-3
    assert np.isnan(capture.metric("mse.total")).all()


def test_a_profile_can_be_replayed_and_swept(tmp_path):
    settings = SMALL | {"profile": "epa"}
    first = afdmkit.run("isac", settings, output=tmp_path / "epa.h5", workers=1)
    again = afdmkit.replay(first, {"estimator": "joint"}, workers=1)
    swept = afdmkit.run(
        "isac", SMALL | {"estimator": "joint"}, sweep={"profile": ["targets", "epa"]}, workers=1
    )
    np.testing.assert_allclose(swept.metric("nmse")[1], again.metric("nmse"))


def test_an_optional_output_replaces_a_connection_only_if_the_block_has_it():
    assert not afdmkit.check("link", {"profile": "etu"})
    assert afdmkit.check("link", {"profile": "etu", "targets.resize": False})
    assert not afdmkit.check(Graph.load("link").connect("waveform", Relay(), "pilot"))


@pytest.mark.parametrize("estimator", ["threshold", "omp", "joint"])
def test_an_embedded_pilot_works_for_otfs_as_it_stands(estimator):
    pilot = {"waveform": "otfs", "pilot": "single", "guard": "embedded", "window": True}
    targets = [[0.8, 0.3, 1, 0], [0, 0.4, -1, 4], [0.2, 0, 0, 10]]
    settings = {"estimator": estimator, "targets": targets, "scenes": 1, "frames": 5}
    capture = run("communication", pilot | settings)
    link = afdmkit.link_of(capture.stream("y").description)
    assert (link.waveform.delay_bins, link.layout.data_count) == (32, (32 - 21) * 8)
    assert capture.metric("nmse")[0] < 1e-3
    assert capture.metric("ber")[0] == 0


def test_otfs_keeps_the_squarest_grid_where_the_guard_fits():
    pilot = {"waveform": "otfs", "pilot": "single", "guard": "embedded", "l_max": 4}
    capture = run("link", pilot | {"scenes": 1, "frames": 1})
    assert afdmkit.link_of(capture.stream("y").description).waveform.delay_bins == 16


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"n": 4096, "bounds": "crb"}, "limited to N = 2048.*bounds = auto"),
        ({"bounds": "cbr"}, "'crb'"),
        ({"max_range_m": 50, "l_max": 5}, "Set only one"),
        ({"profile": "eva", "targets": 2}, "eva has no parameter 'targets'"),
        ({"speed_kmh": 30}, "speed_kmh is set"),
        ({"targets": -1}, "0 to 64"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        run("isac", settings)
