import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from chains import SMALL, flags

import afdmkit
from afdmkit import Capture
from afdmkit._report import Number, Table, as_json, warnings_of
from afdmkit.cli import _layout, main
from afdmkit.cli._console import sweeps
from afdmkit.engine._registry import registry

ISAC = f"run isac {flags(SMALL)} --workers 1"
TWO = [[0.8, 0.5, 0.3, 2], [0.3, -0.4, -0.5, 5]]
LIGHT = 299_792_458


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def script(cli, monkeypatch, capsys):
    """Runs a command with --json, and parses its standard output strictly."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["afdmkit", *line.split(), "--json"])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = capsys.readouterr()
        assert ending.value.code == 0, printed.err
        return json.loads(printed.out, parse_constant=refuse)

    return run


def screen(settings):
    with afdmkit.run("isac", {"n": 128, "scenes": 1, **settings}, workers=1) as capture:
        return as_json(capture)


def test_the_rmse_is_that_of_the_estimates_and_the_pilots_share_that_of_the_frames():
    settings = {"targets": TWO, "scenes": 2, "frames": 10, "n": 128, "sample_rate": 1e7}
    capture = afdmkit.run("isac", settings | {"estimator": "joint", "carrier": 2e10}, workers=1)
    document = as_json(capture)
    (row,) = document["tables"][0]["rows"]
    estimates = capture["estimates"]
    estimates = np.take_along_axis(estimates, estimates[..., 3:].argsort(axis=1), axis=1)
    rms = np.sqrt(((estimates - TWO) ** 2).reshape(2, -1, 4).mean(axis=1)).mean(axis=0)
    metres, speed = LIGHT / 2e7, LIGHT * 1e7 / 128 / 4e10
    assert row["range RMSE (m)"] == pytest.approx(rms[3] * metres)
    assert row["velocity RMSE (m/s)"] == pytest.approx(rms[2] * speed)
    assert row["bound (m)"] == pytest.approx(
        capture["mcrb"][0].diagonal()[3::4].mean() ** 0.5 * metres
    )
    powers = np.abs(capture["x"][0]) ** 2
    assert document["pilot_share"] == pytest.approx(powers[powers > 2].sum() / powers.sum())
    assert (
        document["text"][0] == "isac: AFDM, N = 128, QPSK, 2 targets, SNR 20 dB, estimator joint."
    )


@pytest.mark.parametrize(
    ("estimator", "bound"),
    [
        ("sequential", "the LB"),
        ("joint", "the MCRB"),
        ("ml", "with unknown data"),
        ("known_data", "with known data"),
        ("data_aided", "with known data"),
    ],
)
def test_each_estimator_stands_beside_its_own_bound(estimator, bound):
    document = screen({"estimator": estimator, "targets": TWO[:1], "frames": 1})
    assert bound in document["tables"][0]["caption"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"targets": TWO}, "times the CRB because it fits one target at a time"),
        ({"estimator": "known_data"}, "it beats the CRB"),
        ({"snr_db": -30}, "of the frames miss a target"),
        ({"snr_db": -22, "false_alarm": 0.01}, "only the targets that were reported"),
    ],
)
@pytest.mark.filterwarnings("ignore:errors")
def test_the_gap_has_its_reason(settings, words):
    assert words in screen({"targets": TWO[:1], "frames": 300, **settings})["text"][-1]


@pytest.mark.parametrize(
    ("settings", "words", "metric"),
    [
        ({"profile": "eva"}, "EVA channel", "nmse"),
        ({"targets": 0, "false_alarm": 0.1}, "0 targets", "pfa"),
    ],
)
def test_a_run_with_no_rmse_shows_what_it_has(settings, words, metric):
    document = screen({"frames": 1, **settings})
    (table,) = document["tables"]
    assert words in document["text"][0]
    assert metric in [row["metric"] for row in table["rows"]]


def test_spare_estimates_do_not_count_as_targets():
    assert "2 targets" in screen({"targets": TWO, "frames": 1, "false_alarm": 0.01})["text"][0]


def test_a_version_1_capture_has_a_first_screen(cli):
    shutil.copy(Path(__file__).parents[1] / "data/version_1.h5", "old.h5")
    printed = cli("info old.h5")
    assert "range RMSE (m)" in printed and "The bound of sequential is the LB" in printed


def test_flags_that_bear_on_nothing_shown_stay_off_the_screen():
    tied = [[0.5, 0, 0.2, 4], [0, -0.495, -0.1, 5], [0.3, 0, 0.5, 9]]
    capture = afdmkit.run("isac", {"targets": tied, "scenes": 1, "frames": 2}, workers=1)
    assert any("near tie" in line for line in capture.flags)
    assert not any("near tie" in line for line in warnings_of(capture))
    weak = afdmkit.run("isac", {"targets": TWO[:1], "snr_db": -28, "scenes": 2, "frames": 1})
    assert warnings_of(weak) == [
        "in 2 of 2 scenes, outliers put the bound out of reach (weak echo)."
    ]


def test_json_holds_what_the_screen_shows(cli, script):
    ran = script(f"{ISAC} -o a.h5")
    capture, printed = Capture("a.h5"), cli("info a.h5")
    assert ran["metrics"]["mse.total"]["mean"] == capture.summary("mse.total").mean
    assert ran["tables"] == script("info a.h5")["tables"] == script("replay a.h5")["tables"]
    for row in ran["tables"][1]["rows"]:
        assert re.search(
            rf"{row['row']} +{row['MSE']:.2e} +{row['CRB']:.2e}".replace("e+", r"e\+"), printed
        )


def test_json_is_strict_for_every_kind_of_file(script):
    swept = script("run ber --set n=32 --set scenes=2 --sweep snr_db=0,inf --workers 1")
    assert swept["axes"] == {"snr_db": [0, "inf"]}
    assert swept["metrics"]["ber"]["median_low"] == [None, None]
    assert "isac" in script("info")["flowgraphs"]
    assert script("info isac")["variables"]["estimator"] == "sequential"
    np.ones(4, np.complex64).tofile("r.cf32")
    assert script("info r.cf32")["shape"] == [4]


@pytest.mark.long
@pytest.mark.parametrize("columns", [80, pytest.param(50, marks=pytest.mark.slow)])
def test_everything_fits_the_terminal(cli, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    lines = [f"{ISAC} -o a.h5", "info a.h5", f"{ISAC} --sweep snr_db=0,10", "info isac", "blocks"]
    for line in [*lines, *(f"blocks {name}" for name in registry().blocks)]:
        for text in cli(line).partition("\nExample:\n")[0].splitlines():
            # A path or a line of code would be of no use in pieces.
            assert len(text) <= columns or re.search(r"\.h5|\.toml", text), (line, text)


@pytest.mark.parametrize("columns", range(20, 100, 13))
def test_a_wide_table_continues_below_with_every_number_whole(monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    numbers = [Number(f"{value:.2e}", value) for value in np.arange(1, 13) / 7]
    text = _layout.drawn(Table("", ["key", *(f"m{n}" for n in range(12))], [["a", *numbers]]))
    assert max(map(len, text.splitlines())) <= columns
    rows = [line.split() for line in text.splitlines() if line.startswith("a ")]
    assert [cell for row in rows for cell in row[1:]] == numbers


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:5:20", [0, 5, 10, 15, 20]),
        ("0:0.1:0.7", [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("10:-5:-7", [10, 5, 0, -5]),
        ("1:3", [1, 2, 3]),
        ("[0 : 2 : 4]", [0, 2, 4]),
        ("1e9:5e8:2e9", [1e9, 1.5e9, 2e9]),
        ("-10,0:5:10,inf", [-10, 0, 5, 10, np.inf]),
        (r"C:\a.csv,tcp://host:1", [r"C:\a.csv", "tcp://host:1"]),
    ],
)
def test_a_range_gives_the_values_that_one_would_type(text, values):
    found = sweeps([f"x={text}"])["x"]
    assert (found, list(map(type, found))) == (values, list(map(type, values)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0:0:5", "never reaches"),
        ("5:1:0", "never reaches"),
        ("0:30:5", "you may mean 0:5:30"),
        ("0:1e-9:1", "over 10000 values"),
        ("0::5", "is not a range"),
        ("0:1:inf", "is not a range"),
        ("0:1:1e999999", "is not a range"),
    ],
)
def test_a_bad_range_says_how_to_write_one(text, words):
    with pytest.raises(afdmkit.InputError, match=words):
        sweeps([f"x={text}"])
