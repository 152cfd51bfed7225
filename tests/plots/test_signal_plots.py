from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path
from plot_checks import assert_tidy, legend_labels, notes
from typer.testing import CliRunner

import afdmkit
from afdmkit import InputError
from afdmkit.cli._commands import app
from afdmkit.model import Link, propagate
from afdmkit.plots import plot
from afdmkit.plots._map import _show
from afdmkit.plots._surfaces import matched_filter
from afdmkit_blocks import ArraySource


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
def test_the_surface_is_the_correlation_with_echoes_from_the_channel(delay_model):
    link = replace(Link.paper(pilot_length=5), delay_model=delay_model)
    frame = np.random.default_rng(0).standard_normal(512).view(complex)
    surface = matched_filter(link, frame, (-1, 1), (0, 10))
    sent = link.waveform.modulate(link.layout.pilot[None], 10)
    for row, column in [(0, 0), (7, 31), (40, 200)]:
        target = [[1, 0, surface.dopplers[row], surface.delays[column]]]
        echo = propagate(sent, target, link.waveform, delay_model)[0, 10:]
        assert surface.heights[row, column] == pytest.approx(abs(np.vdot(echo, frame)) / 5000)


def test_the_strongest_target_is_at_the_images_peak(isac):
    image = plot(isac, "surface").axes[0].images[0]
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
    place = bottom + row * (top - bottom), left + column * (right - left)
    np.testing.assert_allclose(place, (0.3, 4), atol=0.06)
    assert values.max() == pytest.approx(20 * np.log10(abs(0.8 + 0.5j)), abs=0.5)


def test_the_case_2_ellipse_holds_most_of_its_own_targets_estimates(isac):
    figure = plot(isac, "surface", scene=1)
    for zoom, place in zip(figure.axes[1:], [(7, -0.5), (4, 0.3)], strict=True):
        estimates, truth, *_, ellipse = zoom.lines
        np.testing.assert_allclose(truth.get_xydata(), [place])
        inside = Path(ellipse.get_xydata()).contains_points(estimates.get_xydata())
        assert len(inside) == 150 and 0.89 < inside.mean() < 0.995


def test_the_overview_is_tidy_and_equalises_to_the_constellation(isac):
    figure = plot(isac)
    assert {"True", "Case 2 MCRB", "y", "MSE"} <= set(legend_labels(figure))
    (true,) = [axes for axes in figure.axes if axes.get_title() == "With the true channel"]
    assert np.median(np.abs(np.abs(true.lines[0].get_xydata()) - 0.5**0.5)) < 0.1
    assert_tidy(figure)


@pytest.mark.parametrize(("length", "sidelobe"), [(51, "0.72 of the main peak, 5.0"), (42, "0.23")])
def test_zadoff_chu_has_a_false_peak_at_length_51(length, sidelobe):
    capture = afdmkit.run("link", {"pilot_length": length, "scenes": 1, "frames": 1})
    assert f"reaches {sidelobe}" in notes(plot(capture, "ambiguity"))


@pytest.mark.filterwarnings("ignore:waveform")
@pytest.mark.parametrize("settings", [{"constellation": "gaussian"}, {"c1": 0.0213}])
def test_an_overview_draws_what_it_can(settings):
    figure = plot(afdmkit.run("link", {"scenes": 1, "frames": 2, **settings}))
    assert len(figure.axes) == 3
    cyclic = "c1" not in settings
    assert bool(figure.axes[0].images) == cyclic == ("No surface" not in notes(figure))


def test_an_imported_tone_has_its_frequency_and_power(tmp_path):
    tone = 3 * np.exp(-2j * np.pi * 0.125 * np.arange(300_000))
    tone[5] = np.nan
    np.save(tmp_path / "tone.npy", tone)
    command("import", tmp_path / "tone.npy", "--sample-rate", 8e6, "-o", tmp_path / "tone.h5")
    figure = plot(tmp_path / "tone.h5")
    megahertz, decibels = figure.axes[0].lines[0].get_data()
    assert megahertz[decibels.argmax()] == pytest.approx(-1)
    assert np.mean(10 ** (decibels / 10)) * 8e6 == pytest.approx(9)
    assert "199 Hann" in notes(figure)


def test_an_imported_matrix_is_read_along_its_longest_axis(tmp_path):
    np.save(tmp_path / "two.npy", np.exp(2j * np.pi * np.outer([0.25, -0.125], np.arange(4096))))
    command("import", tmp_path / "two.npy", "-o", tmp_path / "two.h5")
    lines = plot(tmp_path / "two.h5").axes[0].lines
    assert [line.get_xdata()[line.get_ydata().argmax()] for line in lines] == [0.25, -0.125]


@pytest.mark.filterwarnings("ignore:synchroniser")
@pytest.mark.parametrize(("start", "label"), [("auto", "Relative range (m)"), (1000, "Range (m)")])
def test_tracks_say_when_they_are_relative(data, start, label):
    settings = {"source": str(data / "radio/whole_delays.cf32"), "start": start, "prefix": 16}
    settings |= {"pilot_length": 16, "sample_rate": 15.36e6, "carrier": 50e9}
    capture = afdmkit.run("receiver", settings, workers=1)
    ranges, velocities = plot(capture, "tracks").axes
    assert (ranges.get_ylabel(), velocities.get_ylabel()) == (label, "Velocity (m/s)")
    np.testing.assert_array_equal(ranges.lines[0].get_ydata(), capture["range_m"].ravel())
    period = np.diff(ranges.lines[0].get_xdata()[::3])
    np.testing.assert_allclose(period, 272 / 15.36e3, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scene": 2}, "there is no scene 2"),
        ({"scene": -1}, "counted from 0"),
        ({"kind": "tracks"}, "holds no ranges"),
        ({"kind": "spectrum", "stream": "z"}, "unknown stream"),
        ({"stream": "z"}, "unknown stream"),
        ({"statistic": "median"}, "is not a sweep"),
    ],
)
def test_bad_requests(isac, options, message):
    with pytest.raises(InputError, match=message):
        plot(isac, **options)


def test_the_command_writes_each_format_and_replaces_only_when_forced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    afdmkit.run("link", {"scenes": 1, "frames": 2}, output="run.h5").close()
    draw = ("plot", "run.h5", "--kind", "spectrum")
    for name, start in (("a.svg", b"<?xml"), ("a.PDF", b"%PDF"), ("run.png", b"\x89PNG")):
        command(*draw, *(("-o", name) if name != "run.png" else ()))
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(InputError, match="Add --force"):
        command(*draw)
    with pytest.raises(InputError, match=r"\.png, \.svg, \.pdf"):
        command(*draw, "-o", "a.jpg")
    before = (tmp_path / "a.svg").read_bytes()
    assert command(*draw, "-o", "a.svg", "--force").output == "Wrote a.svg\n"
    assert (tmp_path / "a.svg").read_bytes() == before


def test_thinned_tracks_keep_each_range_at_its_own_frame(monkeypatch):
    monkeypatch.setattr("afdmkit.capture._stored._BATCH_BYTES", 1)
    frames = np.arange(100_003.0)
    source = ArraySource(items=frames[:, None].repeat(8, axis=1), kind="ranges")
    capture = afdmkit.run(afdmkit.Graph().record("ranges", source), workers=1)
    x, y = plot(capture, "tracks").axes[0].lines[0].get_data()
    assert x[-1] > 99_900
    np.testing.assert_array_equal(y, x)


def test_a_thinned_map_keeps_its_peak_at_the_right_velocity():
    velocities, power = np.arange(1024.0) - 512, np.ones((1024, 4))
    power[velocities == 400, 2] = 1e4
    axes = Figure().add_subplot()
    _show(axes, np.arange(4.0), velocities, power)
    pixels, (_, _, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    assert len(pixels) < 1024
    row = pixels[:, 2].argmax() + 0.5
    assert bottom + row * (top - bottom) / len(pixels) == pytest.approx(400, abs=1.5)
