"""What a command says must be enough for the next step: names, flags and meanings."""

import csv
from pathlib import Path

import numpy as np
import pytest
from chains import SMALL, flags

from afdmkit import Capture
from afdmkit.cli._variables import meanings
from afdmkit.engine._document import bundled, read_document
from afdmkit.plots import plot


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_variable_has_a_meaning(name):
    path = bundled()[name]
    assert meanings(path).keys() == read_document(path).variables.keys()


def test_info_explains_a_variable_by_the_file_that_declares_it(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    Path("mine.toml").write_text(
        'extends = "ber"\n[variables]\nn = 64  # small\nfirm = false  # Hard decisions\nx = 1\n'
        "frames.first = 1\nscenes = 2\nframes.last = 2\n"
        '[blocks]\ndetector = { hard = "$firm" }\nwaveform = { k_nu = "$x" }\n'
    )
    lines = [line.split() for line in cli("info mine.toml").splitlines()]
    assert ["n", "64", "Subcarriers"] in lines
    assert ["firm", "false", "Hard", "decisions"] in lines and ["x", "1"] in lines


def test_export_writes_only_the_metrics_that_are_named(cli):
    cli(f"run isac {flags(SMALL)} --sweep snr_db=0,10 -o s.h5")
    cli("export s.h5 --metric range_rmse_m --metric mse -o summary.csv")
    cli("export s.h5 --metric crb.delay --per-scene -o scenes.csv")
    capture = Capture("s.h5")
    columns = [f"mse.{column}" for column in ("gain", "doppler", "delay", "total")]
    assert [row["metric"] for row in rows("summary.csv")] == [*columns, "range_rmse_m"] * 2
    scenes = rows("scenes.csv")
    assert list(scenes[0]) == ["snr_db", "scene", "crb.delay"]
    assert [float(row["crb.delay"]) for row in scenes] == list(capture.metric("crb.delay").flat)
    assert "unknown metric 'ms'" in cli("export s.h5 --metric ms -o x.csv", 2)
    assert "metrics in CSV" in cli("export s.h5 --metric mse -o x.mat", 2)


@pytest.mark.parametrize(("start", "range_name"), [("0", "range_m"), ("auto", "range_m_relative")])
def test_exported_tracks_name_their_columns(cli, start, range_name):
    cli("run transmitter --set frames=6 --set sink=s.sigmf")
    cli(f"run receiver_tracking --set source=s.sigmf --set start={start} --set targets=1 -o t.h5")
    cli("export t.h5 --stream tracks -o t.csv")
    last = rows("t.csv")[-1]
    first_track = [float(last[f"{name}_0"]) for name in ("number", range_name, "velocity_mps")]
    assert first_track == Capture("t.h5")["tracks"][-1, 0].tolist()


@pytest.mark.parametrize(
    "source", ["a.bin --raw-type cf32", "a.npz --dataset b", "a.npy --iq-axis 0"]
)
def test_run_takes_the_flags_that_errors_about_files_name(cli, source):
    cli("run transmitter --set frames=4 --set sink=s.sigmf-meta")
    samples = np.fromfile("s.sigmf-data", "<c8")
    samples.tofile("a.bin")
    np.savez("a.npz", a=0 * samples, b=samples)
    np.save("a.npy", [samples.real, samples.imag])
    assert "4 of 4 frames" in cli(f"run receiver --set targets=1 --set source={source}")
    assert "is for receiver" in cli(f"run isac {source.partition(' ')[2]}", 2)


def test_a_long_recording_is_drawn_against_seconds(cli):
    cli("run transmitter --set frames=6 --set sample_rate=1000 --set sink=s.sigmf")
    cli("run receiver --set source=s.sigmf --set targets=1 -o r.h5")
    axes = plot(Capture("r.h5"), "tracks").axes[0]
    assert axes.get_xlabel() == "Time (s)"
    np.testing.assert_allclose(np.diff(axes.lines[0].get_xdata()), 0.266)
