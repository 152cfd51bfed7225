from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from plot_checks import assert_tidy, legend_labels, notes

import afdmkit
import afdmkit_blocks
from afdmkit import Capture, Graph, facts
from afdmkit.plots import plot
from afdmkit.plots._sheet import render

SCENE = {"targets": [[0.8, 0.5, 0.3, 4]], "scenes": 1, "frames": 3, "n": 128}
RENAMED = """
connect = [
    "waveform -> pilot -> framer.layout",
    "bits -> mapper -> framer.data -> modulator -> channel -> noise -> demodulator -> joint",
    "waveform -> targets -> repeat -> channel.targets",
    "targets -> crb",
    "demodulator -> crb.link",
]
[blocks]
waveform = {{ type = "afdm", n = 128 }}
pilot = {{ type = "zadoff_chu" }}
targets = {{ type = "targets", targets = 2, scenes = 1 }}
repeat = {{ type = "repeat", times = 3 }}
{plain}
[record]
{0} = "framer"
{1} = "demodulator"
{2} = "targets"
{3} = "crb"
{4} = "joint"
"""
PLAIN = ("bits", "mapper", "framer", "modulator", "channel", "noise", "demodulator", "joint", "crb")


@pytest.fixture(scope="module")
def study():
    sweep = {"snr_db": [0, 20], "estimator": ["joint", "known_data", "data_aided"]}
    return afdmkit.run("isac", SCENE | {"scenes": 2}, sweep=sweep, workers=1)


def test_streams_plot_and_export_alike_under_any_names(cli):
    plain = "\n".join(f'{name} = {{ type = "{name}" }}' for name in PLAIN)
    usual = ["x", "y", "truth", "crb", "estimates"]
    found = []
    for names in (usual, list("abcde"), usual[::-1]):
        Path("g.toml").write_text(RENAMED.format(*names, plain=plain))
        cli("run g.toml --workers 1 -o a.h5 --force")
        cli("export a.h5 -o a.cf32 --force")
        cli("export a.h5 -o a.csv --force")
        figure = plot("a.h5", "surface")
        assert legend_labels(figure) == ["Estimates", "True", "CRB"]
        lines = [line.get_xydata().tolist() for axes in figure.axes for line in axes.lines]
        image = figure.axes[0].images[0].get_array().tolist()
        found.append([lines, image, Path("a.cf32").read_bytes(), Path("a.csv").read_text()])
    assert found[0] == found[1] == found[2]


def test_a_stream_with_no_role_gets_that_of_its_conventional_name():
    graph = Graph()
    source = afdmkit_blocks.ArraySource(np.ones((1, 1, 4)), kind="targets")
    graph.record("truth", source)
    graph.record("other", source)
    capture = afdmkit.run(graph, workers=1)
    roles = [facts.ROLE.get(capture.stream(name).description) for name in ("truth", "other")]
    assert roles == ["truth", None]
    with Capture(Path(__file__).parents[1] / "data/version_1.h5") as old:
        assert {"True", "CRB", "Estimates"} <= set(legend_labels(plot(old, "surface")))


def test_a_shared_bound_is_drawn_once_on_axes_with_words_and_units(study):
    figure = plot(study, metric=["mse.delay", "crb.delay"])
    (axes,) = figure.axes
    assert legend_labels(figure) == ["joint", "known_data", "data_aided", "CRB"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "Delay MSE (samples²)")
    bound = study.summary("crb.delay").mean[:, 0]
    assert sum(np.array_equal(line.get_ydata(), bound) for line in axes.lines) == 1


def test_a_bound_that_differs_is_drawn_for_each(study):
    figure = plot(study, metric=["mse", "crb"], x="estimator")
    assert {"CRB, SNR = 0 dB", "CRB, SNR = 20 dB"} < set(legend_labels(figure))


def test_captions_and_legends_promise_only_what_is_drawn(study):
    assert "2 scenes of 3 frames; bars" in notes(plot(study, metric="mse"))
    assert "bar" not in notes(plot(study, metric="mse", statistic="median"))
    figure = plot(study, metric="predicted_mse")
    assert legend_labels(figure) == ["joint", "known_data"] and "flagged" not in notes(figure)


def test_the_users_matplotlib_settings_win(study):
    own = {"font.size": 13, "font.family": "serif", "lines.linewidth": 3, "savefig.dpi": 50}
    own |= {"axes.prop_cycle": mpl.cycler(color=["red", "blue"]), "figure.figsize": (8, 5)}
    with mpl.rc_context(own):
        figure = plot(study, metric="mse")
    (axes,) = figure.axes
    label, line = axes.xaxis.label, axes.lines[0]
    assert (label.get_size(), label.get_family()) == (13, ["serif"])
    assert (line.get_linewidth(), line.get_color()) == (3, "red")
    assert int.from_bytes(render(figure, "png")[16:20]) == 8 * 50


@pytest.mark.long
def test_a_column_is_three_and_a_half_inches_and_eps_is_repeatable(study, caplog):
    figure = plot(study, metric=["mse.delay", "crb.delay", "mse.doppler"], size="column")
    assert figure.get_figwidth() == 3.5
    eps = render(figure, "eps")
    assert eps.startswith(b"%!PS-Adobe-3.0 EPSF") and b"CreationDate" not in eps
    assert "transparency" not in caplog.text
    assert_tidy(figure)
    with pytest.raises(afdmkit.InputError, match="unknown size"):
        plot(study, size="wide")


@pytest.mark.parametrize(("frames", "places"), [(1, [0, 1, 2]), (2, [0, 0.5, 1, 1.5, 2, 2.5])])
def test_a_trajectory_lies_along_its_scenes(cli, frames, places):
    Path("path.csv").write_text("scene,gain,k,range_m\n0,1,0,20\n1,1,0,30\n2,1,0,40\n")
    Path("g.toml").write_text(
        'extends = "link"\nconnect = ["targets -> true", "demodulator -> joint -> found"]\n'
        '[blocks]\njoint = { type = "joint" }\ntrue = { type = "range_velocity" }\n'
        'found = { type = "range_velocity" }\n'
        '[record]\ntrue = "true.range_m"\nfound = "found.range_m"\n'
    )
    capture = afdmkit.run("g.toml", {"targets": "path.csv", "scenes": 3, "frames": frames})
    true, found = plot(capture, "tracks").axes
    assert true.get_xlabel() == found.get_xlabel() == "Scene"
    np.testing.assert_allclose(true.lines[0].get_xydata(), [[0, 20], [1, 30], [2, 40]])
    np.testing.assert_allclose(found.lines[0].get_xdata(), places)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_oversampled_recording_keeps_its_clock(cli):
    cli("run transmitter --set frames=6 --set oversampling=2 --set sink=s.sigmf")
    capture = afdmkit.run("receiver", {"source": "s.sigmf", "targets": 1}, workers=1)
    rate = afdmkit.formats.open_recording("s.sigmf").sample_rate
    times = plot(capture, "tracks").axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(np.diff(times), 1e3 * 2 * 266 / rate, rtol=0.01)
    assert len(times) > 3
