import json

import numpy as np
import pytest
from chains import SMALL, everything, quietly

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import InputError, bounds, estimation
from afdmkit.model import Link, bin_sizes

ONE = SMALL | {"scenes": 1, "frames": 2}


@pytest.mark.long
def test_the_flowgraph_gives_the_reference_bounds(data):
    for case in json.loads((data / "bounds.json").read_text()):
        names = ("n", "k_max", "l_max", "k_nu", "pilot_length", "pilot_power_db", "guard", "snr_db")
        settings = {
            name: case[name] for name in (*names, "delay_model", "search_margin", "targets")
        }
        result, steps = quietly(afdmkit.run, "isac", ONE | settings), case["case2"]["none"]
        bias = np.array(steps["bias"])
        lb = np.array(steps["mcrb"]) + bias[:, :, None] * bias[:, None, :]
        for name, expected in (
            ("crb", case["crb_unknown_data"]),
            ("mcrb", case["mcrb_case1"]),
            ("lb", lb),
        ):
            scale = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
            errors = (result[name][0] - expected) / scale[..., None] / scale[..., None, :]
            assert np.abs(errors).max() < 1e-6, (case["name"], name)
        np.testing.assert_allclose(result["pseudotrue"][0], steps["pseudotrue"], rtol=0, atol=1e-7)
        assert result["target_of_step"][0].tolist() == steps["target_of_step"]
        assert result.metric("lb.total")[0] == pytest.approx(
            np.trace(lb, axis1=1, axis2=2).sum(), rel=1e-6
        )


@pytest.mark.long
@pytest.mark.parametrize("estimator", ["sequential", "joint"])
def test_batch_sizes_give_the_same_draws_and_results(estimator):
    settings = SMALL | {"estimator": estimator, "frames": 9}
    usual = everything(afdmkit.run("isac", settings, batch=1000))
    for batch in (1, 7):
        for path, (rows, tags) in everything(afdmkit.run("isac", settings, batch=batch)).items():
            exact = path in ("streams/x", "streams/truth")
            np.testing.assert_allclose(
                rows, usual[path][0], rtol=0 if exact else 1e-7, atol=0 if exact else 1e-9
            )
            assert tags == usual[path][1]


def test_the_link_has_the_stated_powers():
    noisy, clean = (
        afdmkit.run("link", {"targets": [[1, 0, 0, 0]], "snr_db": snr, "scenes": 1})
        for snr in (7, np.inf)
    )
    power = np.mean(np.abs(clean["x"]) ** 2, axis=0)
    np.testing.assert_allclose(power, np.where(np.isin(np.arange(256), [0, 85, 170]), 1000, 1))
    np.testing.assert_allclose(clean["y"], clean["x"], atol=1e-12)
    noise = noisy["y"] - clean["y"]
    assert np.var(noise) == pytest.approx(10**-0.7, rel=0.02)
    assert abs(np.mean(noise**2)) < 0.02 * np.var(noise)


@pytest.mark.parametrize("waveform", ["afdm", "ofdm", "ocdm", "otfs"])
@pytest.mark.parametrize("estimator", ["sequential", "joint", "ml", "known_data", "data_aided"])
def test_every_estimator_meets_its_own_bound_with_every_waveform(estimator, waveform):
    scene = [[0.8, 0.3, 0.4, 1], [-0.2, 0.5, -0.5, 4]]
    settings = {"waveform": waveform, "estimator": estimator, "pilot": "psk", "pilot_length": 9}
    bound = {"sequential": "lb", "joint": "mcrb", "ml": "crb"}.get(estimator, "crb_known_data")
    settings |= {"targets": scene, "frames": 100, "bounds": bound}
    result = afdmkit.run("isac", ONE | settings)
    # The MSE of 100 frames has a standard deviation of about 8%.
    ratio = result.metric("mse.total")[0] / result.metric(f"{bound}.total")[0]
    assert ratio == pytest.approx(1, abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize("waveform", ["afdm", "ofdm", "ocdm", "otfs"])
def test_joint_reaches_its_bound_with_every_waveform(waveform):
    scene = [[0.62, -0.31, 0.35, 2], [-0.18, 0.44, -0.72, 5], [0.21, 0.19, 0.08, 9]]
    settings = {"waveform": waveform, "estimator": "joint", "pilot_length": 23, "targets": scene}
    result = afdmkit.run("isac", settings | {"scenes": 1, "frames": 800})
    assert result.metric("mse.total")[0] / result.metric("mcrb.total")[0] == pytest.approx(
        1, abs=0.15
    )


def test_an_ofdm_comb_that_aliases_is_flagged():
    result = afdmkit.run("isac", {"waveform": "ofdm", "scenes": 1, "frames": 2})
    assert np.isnan(result["mcrb"]).all()
    for name in ("mcrb", "estimates"):
        assert "alias" in result.stream(name).tags[0].value


def test_a_bad_scene_is_flagged_and_the_study_goes_on(tmp_path):
    rows = ["1,1,0,0.2,1", "1,0,1,0.2,1", "2,1,0,0.2,1", "2,0,0.5,-0.4,3"]
    (tmp_path / "scenes.csv").write_text("\n".join(["scene,re,im,k,l", *rows]))
    result = afdmkit.run("isac", ONE | {"targets": tmp_path / "scenes.csv", "scenes": 2})
    assert np.isnan(result.metric("crb.total")).tolist() == [True, False]
    assert [(tag.position, tag.value[:10]) for tag in result.stream("crb").tags] == [
        (0, "coincident")
    ]


def test_the_embedded_pilot_keeps_data_out_of_its_window():
    settings = {"pilot": "single", "guard": "embedded", "window": True, "scenes": 1, "frames": 300}
    result = afdmkit.run("isac", settings | {"targets": [[1, 0, 1, 7]], "search_margin": 0.9})
    assert np.count_nonzero(result["x"][0]) == 256 - 2 * (11 * 11 - 1)
    assert result.metric("mse.total")[0] / result.metric("mcrb.total")[0] == pytest.approx(
        1, abs=0.25
    )


def test_superimposed_pilots_share_their_subcarriers():
    sent = afdmkit.run(
        "link", ONE | {"pilot.superimposed": True, "pilot": "single", "pilot_length": 1}
    )["x"]
    np.testing.assert_allclose(np.abs(sent[:, 0] - 10**1.5), 1)


def test_given_pilots_from_a_list_and_from_a_file(tmp_path):
    (tmp_path / "p.csv").write_text("Index;Re;Im\n5;0,6;0,8\n9;-1;0\n")
    given = ONE | {"pilot": "given", "pilot_length": 2, "pilot_power_db": 20}
    for more in (
        {"pilot.symbols": [[0.6, 0.8], -1], "pilot.indices": [5, 9]},
        {"pilot.symbols": tmp_path / "p.csv"},
    ):
        np.testing.assert_allclose(afdmkit.run("link", given | more)["x"][0, [5, 9]], [6 + 8j, -10])


def test_targets_in_metres_inline_and_in_a_file(tmp_path):
    (tmp_path / "t.csv").write_bytes(
        "Gain;Range (m);Velocity (m/s)\r\n0,5;48,79;-90\r\n".encode("utf-16")
    )
    doppler, delay = 2 * -90 * 50e9 / 299_792_458 / 60e3, 2 * 48.79 / 299_792_458 * 15.36e6
    for targets in ([{"gain": 0.5, "range_m": 48.79, "velocity_mps": -90}], tmp_path / "t.csv"):
        truth = afdmkit.run("link", {"targets": targets, "scenes": 1, "frames": 1})["truth"]
        np.testing.assert_allclose(truth, [[[0.5, 0, doppler, delay]]])


def test_an_unknown_number_of_targets_counts_misses_and_false_alarms():
    scene = [[1, 0, 0.3, 2], [0, 0.6, -0.5, 7], [1e-4, 0, 0, 5]]
    settings = {
        "targets": scene,
        "false_alarm": 1e-4,
        "estimator": "joint",
        "scenes": 1,
        "frames": 20,
    }
    with pytest.warns(UserWarning, match="no estimate in some frames"):
        result = afdmkit.run("isac", settings)
    assert result["estimates"].shape == (20, 8, 4)
    assert (result.metric("misses")[0], result.metric("false_alarms")[0]) == (1, 0)


def test_errors_by_hand():
    truth = np.array([[[1, 0, 0, 2], [0, 1, 0.5, 6]]])
    offsets = np.zeros((4, 2, 4))
    offsets[:, 0, 3], offsets[3, 1, 2] = [0.1, 0.3, 0.2, 0.2], -0.8
    estimates = (truth + offsets)[:, ::-1]
    mse, variance, squared_bias, inlier_mse, _, outliers, misses, alarms, bias, matched = (
        blocks.Errors(frames=4)(estimates, truth)
    )
    np.testing.assert_allclose(matched, truth + offsets)
    np.testing.assert_allclose(mse, [[0, 0.16, 0.045, 0.205]])
    np.testing.assert_allclose(variance[0, 1:3], offsets.var(axis=0, ddof=1).sum(axis=0)[2:])
    np.testing.assert_allclose(squared_bias, [[0, 0.04, 0.04, 0.08]])
    np.testing.assert_allclose(inlier_mse, [[0, 0, 0.14 / 3, 0.14 / 3]])
    np.testing.assert_allclose(bias[0], -offsets.mean(axis=0))
    assert (outliers[0], misses[0], alarms[0]) == (0.25, 0.25, 0.25)


def test_any_estimator_is_spared_frames_of_nan_or_nothing():
    class Strict(afdmkit.Estimator):
        def estimate(self, frames):
            assert np.isfinite(frames).all() and frames.any(axis=1).all()
            return np.ones((len(frames), 1, 4))

    frames = np.ones((4, 256), complex)
    frames[1, 5], frames[2] = np.nan, 0
    estimator = Strict(count=1)
    graph = afdmkit.Graph().connect(
        blocks.Afdm(), blocks.ZadoffChu(), blocks.ArraySource(frames, kind="DAFT frames"), estimator
    )
    stream = afdmkit.run(graph.record("found", estimator)).stream("found")
    assert np.isnan(stream[:]).all(axis=(1, 2)).tolist() == [False, True, True, False]
    assert [tag.value for tag in stream.tags] == [
        "the frame holds NaN or infinity",
        "the frame holds no signal",
    ]


def test_a_captures_description_gives_the_link_for_plain_functions():
    result = afdmkit.run("isac", {"scenes": 1, "frames": 3})
    link = afdmkit.link_of(result.stream("y").description)
    assert link == Link.paper()
    np.testing.assert_allclose(
        estimation.sequential(result["y"], link).targets, result["estimates"]
    )
    np.testing.assert_allclose(bounds.crb(result["truth"], link).matrix, result["crb"])
    assert bin_sizes(256, 15.36e6, 50e9) == pytest.approx((648 / 3.6, 9.77), rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"c1": 0.01}, "cannot separate the paths"),
        ({"l_max": 30}, "wrap around"),
        ({"targets": [[1, 0, 3, 0]]}, "past k_max"),
        ({"guard": 60}, "carries no data"),
        ({"pilot": "given", "pilot.symbols": [2, 2]}, "mean power 4"),
    ],
)
def test_doubtful_settings_are_warned_of(settings, message):
    with pytest.warns(UserWarning, match=message):
        afdmkit.run("link", settings | {"scenes": 1, "frames": 1})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"c1": 0.1137}, "N = 256 and c1 = 0.1137"),
        ({"n": 255, "delays": "fractional"}, "a fractional delay needs a cyclic prefix"),
        ({"n": 4096, "bounds": "all"}, "limited to N = 2048"),
        ({"prefix": 4}, "must cover l_max"),
        ({"targets": [[1, 0, 0, 11]]}, "outside the prefix"),
        ({"targets": [[1, 0, 0]]}, "four numbers"),
        ({"targets": [{"gain": 1, "k": 0}]}, "need exactly gain"),
        ({"targets": 12}, "distinct whole delays"),
        ({"targets": 65}, "0 to 64 targets"),
        ({"pilot_length": 300}, "do not fit"),
        ({"pilot": "single", "pilot_length": 5}, "has 1 values"),
        ({"window": True}, "guard window holds no pilot echo"),
        ({"snr_db": 3, "ebn0_db": 3}, "Set only one"),
        ({"estimator": "data_aided", "constellation": "gaussian"}, "gaussian"),
        ({"estimator": "noise_"}, "Choose from: data_aided, joint, known_data, ml, omp, seq"),
        ({"estimator": blocks.Psk}, "listed under pilot, not estimator"),
        ({"estimator": "crb"}, "listed under bound, not estimator"),
    ],
)
def test_impossible_settings_are_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        afdmkit.run("isac", settings, progress=lambda _: pytest.fail("work began"))


def test_an_infinite_estimate_is_flagged():
    class Divergent(afdmkit.Estimator):
        def estimate(self, frames):
            return np.full((len(frames), self.targets, 4), np.inf)

    stream = quietly(afdmkit.run, "isac", ONE | {"estimator": Divergent}).stream("estimates")
    assert np.isnan(stream[:]).all() and stream.tags[0].value == "the estimator returned infinity"


def test_python_users_are_warned_of_flags():
    with pytest.warns(UserWarning, match="flagged: aliased"):
        afdmkit.run("isac", {"waveform": "ofdm", "scenes": 1, "frames": 2})


@pytest.mark.parametrize("name", ["mcrb", "case2.lb"])
def test_a_bound_in_metres(name):
    graph, physical = afdmkit.Graph.load("isac"), blocks.PhysicalBound()
    graph.connect(name, physical).record("m", physical).record("mps", physical["velocity_mps"])
    result = afdmkit.run(
        graph, {"scenes": 1, "frames": 1, "targets": [[1, 0, 0.2, 3], [0, 0.5, 0, 8]]}
    )
    metric = name.removeprefix("case2.")
    delay, doppler = (result.metric(f"{metric}.{axis}")[0] for axis in ("delay", "doppler"))
    assert np.sum(result["m"] ** 2) == pytest.approx(delay * (299_792_458 / 2 / 15.36e6) ** 2)
    assert np.sum(result["mps"] ** 2) == pytest.approx(
        doppler * (299_792_458 / 2 / 50e9 * 60e3) ** 2
    )


def test_what_the_bounds_cannot_know_of_is_warned_of():
    framer, graph = blocks.Framer(), afdmkit.Graph()
    graph.connect(blocks.Afdm(), blocks.ZadoffChu(), framer["layout"])
    graph.connect(blocks.ArraySource(np.full(253, 5j), kind="symbols"), framer).record("x", framer)
    with pytest.warns(UserWarning, match="far from unit power"):
        afdmkit.run(graph)
    louder = afdmkit.Graph.load("isac").connect(
        "noise", blocks.Function(lambda r: 9 * r), "demodulator"
    )
    with pytest.warns(UserWarning, match="link without function"):
        afdmkit.run(louder, ONE)
