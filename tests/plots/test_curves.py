import sys
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from plot_checks import assert_tidy, legend_labels, notes
from scipy import stats

import afdmkit
from afdmkit import InputError
from afdmkit._report import warnings_of
from afdmkit.plots import plot
from afdmkit.plots._sheet import render

STUDY = r"""
extends = "link"
table = ["mcrb", "lb"]
connect = [
    "targets -> mcrb", "demodulator -> mcrb.link", "targets -> case2", "demodulator -> case2.link",
]
[variables]
n = 128
scenes = 16
frames = 1
[blocks]
mcrb = { type = "mcrb" }
case2 = { type = "sequential_bounds" }
[metrics]
mcrb = "mcrb.reduced"
lb = "case2.lb_reduced"
case2_mcrb = "case2.mcrb_reduced"
[sweep]
pilot = ["zadoff_chu", "psk"]
pilot_power_db = [30, 10, 20]
[plots.power]
x = "pilot_power_db"
x_label = "From $5 to $6 <b>&\u0007"
panels = [
    { title = '$\nonsense{$', curves = { _hidden = "mcrb.total", LB = "lb.total" } },
    { x_metric = "mcrb.gain", x_label = "Gain", curves = { Delay = "mcrb.delay" } },
]
"""


@pytest.fixture(scope="module")
def flowgraph(tmp_path_factory):
    path = tmp_path_factory.mktemp("curves") / "study.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def study(flowgraph):
    return afdmkit.run(flowgraph, workers=1)


def test_a_curve_is_the_mean_with_students_interval_in_order_of_x(study):
    axes = plot(study, metric="mcrb.gain", at={"pilot": "psk"}).axes[0]
    values = study.metric("mcrb.gain")[1, [1, 2, 0]]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), np.c_[[10, 20, 30], values.mean(axis=1)])
    expected = stats.t.interval(0.95, 15, values.mean(axis=1), stats.sem(values, axis=1))
    bars = np.array(axes.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, np.transpose(expected))


def test_statistic_and_rule_apply_without_a_rerun(study):
    figure = plot(study, metric="mcrb", statistic="median", where="weakest_path >= 0.1")
    strong = study.metric("weakest_path")[0, 0] >= 0.1
    assert 0 < strong.sum() < 16
    expected = np.median(study.metric("mcrb.total")[0, [1, 2, 0]][:, strong], axis=1)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), expected)
    assert f"Median over {strong.sum()} scenes with weakest_path >= 0.1" in notes(figure)


@pytest.mark.long
def test_the_flowgraphs_plot_is_drawn_and_its_text_stays_text(study):
    settings = dict(mpl.rcParams)
    figure = plot(study)
    assert "_hidden, psk" in legend_labels(figure)
    traced = figure.axes[1].lines[0].get_xydata()
    means = [study.metric(f"mcrb.{part}")[0, [1, 2, 0]].mean(axis=1) for part in ("gain", "delay")]
    np.testing.assert_allclose(traced.T, means)
    assert figure.axes[1].get_xlabel() == "Gain"
    ElementTree.fromstring(render(figure, "svg"))
    assert b"/FontFile2" in render(figure, "pdf")
    assert_tidy(figure)
    assert dict(mpl.rcParams) == settings
    assert (
        "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()
    )


def test_names_on_the_axis_are_not_joined_and_every_curve_looks_different(study):
    figure = plot(study, metric=["mcrb", "lb", "weakest_path"], x="pilot")
    handles = figure.axes[0].get_legend().legend_handles
    assert {handle.get_linestyle() for handle in handles} == {"None"}
    assert len({(handle.get_color(), handle.get_marker()) for handle in handles}) == 6
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == ["zadoff_chu", "psk"]
    assert_tidy(figure)


def test_a_plot_that_does_not_fit_the_sweep_gives_way_to_the_table(flowgraph):
    settings = {"pilot_power_db": 30, "scenes": 2, "pilot": "psk"}
    figure = plot(afdmkit.run(flowgraph, settings, sweep={"snr_db": [0, 10]}, workers=1))
    assert (figure.axes[0].get_xlabel(), legend_labels(figure)) == ("SNR (dB)", ["MCRB", "LB"])


def test_points_without_their_flagged_scenes_are_hollow(study):
    figure = plot(study, metric="case2_mcrb", at={"pilot": "zadoff_chu"})
    missing = np.isnan(study.metric("case2_mcrb.total")[0, [1, 2, 0]]).sum(axis=1)
    whole, hollow = figure.axes[0].lines[:2]
    assert missing.any() and whole.get_markevery() == (missing == 0).tolist()
    assert hollow.get_markerfacecolor() == "white"
    assert f"leave out flagged scenes (up to {missing.max()} at a point)" in notes(figure)


def test_near_ties_that_are_kept_are_named_beside_the_variance_and_not_the_lb():
    tied = [[0.5, 0, 0.2, 4], [0, -0.495, -0.1, 5], [0.3, 0, 0.5, 9]]
    settings = {"targets": tied, "scenes": 2}
    sweep = {"pilot_power_db": [20, 30]}
    capture = afdmkit.run("paper_pilot_power", settings, sweep=sweep, workers=1)
    assert np.isfinite(capture.metric("case2_mcrb.total")).all()
    assert "are counted (up to 2 at a point)" in notes(plot(capture, metric="case2_mcrb"))
    assert "counted" not in notes(plot(capture, metric="lb"))
    assert any("4 of 4 scenes are flagged: near tie" in line for line in warnings_of(capture))


def test_an_error_rate_of_zero_is_an_upper_limit_off_the_curve():
    settings = {"targets": [[1, 0, 0, 0]], "scenes": 2, "frames": 2, "n": 128, "estimator": "joint"}
    capture = afdmkit.run("communication", settings, sweep={"snr_db": [0, 30]}, workers=1)
    figure = plot(capture, metric="ber_true_channel")
    curve, limit = figure.axes[0].lines[:2]
    assert np.isnan(curve.get_ydata()).tolist() == [False, True]
    wilson = stats.binomtest(0, 4 * 250).proportion_ci(method="wilson").high
    np.testing.assert_allclose(limit.get_xydata(), [[30, wilson]])
    assert figure.axes[0].get_yscale() == "log" and "upper limit" in notes(figure)


def test_a_rule_that_no_scene_meets_says_so(study):
    figure = plot(study, metric="lb", where="weakest_path > 2")
    assert figure.axes[0].texts[0].get_text() == "no scene has a value"
    assert_tidy(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "curve"}, "Did you mean 'curves'"),
        ({"metric": "mcbr.total"}, "Did you mean 'mcrb.total'"),
        ({"statistic": "mode"}, "unknown statistic"),
        ({"x": "snr_db"}, "unknown sweep axis"),
        ({"at": {"pilots": "psk"}}, "Did you mean 'pilot'"),
        ({"at": {"pilot": "single"}}, "has no pilot = single"),
        ({"at": {"pilot": "psk", "pilot_power_db": 10}}, "Leave one free"),
        ({"where": "weak"}, "is not a rule"),
        ({"kind": "curves", "scene": 1}, "--scene does not apply"),
        ({"kind": "spectrum"}, "is a sweep. Pick a point"),
        ({"kind": "ambiguity", "at": {"pilot": "psk", "pilot_power_db": 10}}, "describes a pilot"),
    ],
)
def test_bad_requests(study, options, message):
    with pytest.raises(InputError, match=message):
        plot(study, **options)
