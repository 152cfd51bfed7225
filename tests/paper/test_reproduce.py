import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from plot_checks import assert_tidy
from scipy import stats
from typer.testing import CliRunner

import afdmkit
from afdmkit import Graph, InputError
from afdmkit.cli._commands import app
from afdmkit.paper._figures import FIGURES, NO_WEAK_PATH
from afdmkit.paper._page import page
from afdmkit.paper._resampling import Resampled
from afdmkit.paper._tables import flagged_scenes, verdicts
from afdmkit.paper._verdicts import Claim, judge
from afdmkit.plots import plot

TINY = {
    "snr": ({"scenes": 2, "frames": 3}, {"snr_db": [10, 20, 30, 40]}),
    "validation": ({"scenes": 4, "frames": 5}, {"pilot_length": [3]}),
    "pilot_length": ({"scenes": 2}, {"pilot_length": [3, 42, 51, 64]}),
    "pilot_power": ({"scenes": 10}, {"pilot_power_db": [0, 10, 20, 30, 40, 50]}),
}


def reproduce(folder, *flags):
    arguments = ["reproduce", "--quick", "--workers", "1", "-o", str(folder), *flags]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


@pytest.fixture(scope="module")
def captures():
    return {
        name: afdmkit.run(f"paper_{name}", settings, sweep=sweep, workers=1)
        for name, (settings, sweep) in TINY.items()
    }


@pytest.fixture(scope="module")
def power(captures):
    return captures["pilot_power"]


@pytest.fixture(scope="module")
def found(captures):
    return verdicts(captures)


def test_the_lengths_are_the_largest_for_each_spacing():
    largest = sorted({256 // length: length for length in range(1, 65)}.values())
    for name in ("paper_validation", "paper_pilot_length"):
        assert Graph.load(name)._document.sweep == {"pilot_length": largest}


@pytest.mark.long
def test_the_page_stands_alone_and_shows_every_verdict(captures, found):
    outcomes = (["holds", "fails", "undecided", "fails"] * 10)[: len(found)]
    varied = [replace(one, outcome=outcome) for one, outcome in zip(found, outcomes, strict=True)]
    text = page(captures, dict.fromkeys(captures, b""), varied, quick=True)
    assert re.findall(r'(?:src|href)="([^",]*)', text) == ["data:image/png;base64"] * 4
    assert re.findall(r'<span class="(\w+)">', text) == outcomes
    assert f"{outcomes.count('fails')} failing" in text and "This is a quick run" in text


def test_values_come_from_the_run_and_a_tiny_run_decides_nothing(found, power):
    assert {one.outcome for one in found} == {"undecided"}
    lb = power.metric("lb.total")
    knees = {one.claim.statistic: one.value for one in found if "Beyond 20" in one.claim.text}
    assert knees["mean"] == pytest.approx(lb[2].mean() / lb[5].mean())
    assert knees["median"] == pytest.approx(np.median(lb[2]) / np.median(lb[5]))


def test_flagged_scenes_are_counted(captures):
    validation = captures["validation"]
    flagged = np.isnan(validation.metric("case2_mcrb.total"))
    every = validation.metric("every_scene_lb.total")
    row = flagged_scenes(captures).rows[1]
    assert flagged.any() and row[1] == f"{flagged.sum()} of 4"
    assert row[4].startswith(f"{every[~flagged].mean() / every.mean():.2f}")


def test_resamples_are_paired_and_spread_as_the_standard_error(power):
    run, values = Resampled(power), power.metric("mcrb.gain")
    means = run.mean("mcrb.gain", [10, 20])
    np.testing.assert_allclose(means[:, 0] / means[:, 1], 10)
    assert means[1:, 0].std() == pytest.approx(stats.sem(values[1], ddof=0), rel=0.1)
    strong = power.metric("weakest_path")[0] >= 0.1
    np.testing.assert_allclose(
        run.median("mcrb.gain", where=NO_WEAK_PATH)[0], np.median(values[:, strong], axis=1)
    )


@pytest.mark.parametrize(
    ("side", "factor", "where", "outcome"),
    [
        ("above", 0.1, "", "holds"),
        ("below", 0.1, "", "fails"),
        ("above", 10, "", "fails"),
        ("below", 10, "", "holds"),
        ("above", 0.99, "", "undecided"),
        ("above", 0.1, "weakest_path > 2", "undecided"),
    ],
)
def test_a_verdict_needs_the_whole_interval(power, side, factor, where, outcome):
    limit = factor * power.metric("mcrb.gain")[0].mean()
    claim = Claim("", "", "", side, limit, lambda run: run.mean("mcrb.gain", [0], where)[:, 0])
    assert judge(claim, Resampled(power)).outcome == outcome


@pytest.mark.long
def test_earlier_work_is_kept(tmp_path):
    (tmp_path / "claims.csv").touch()
    with pytest.raises(InputError, match="Add --resume"):
        reproduce(tmp_path)
    with pytest.raises(InputError, match="cannot write in the folder"):
        reproduce(tmp_path / "claims.csv")
    with pytest.raises(InputError, match="the seed is a whole number"):
        reproduce(tmp_path, "--force", "--seed", "-1")
    with pytest.raises(InputError, match="workers is a whole number"):
        reproduce(tmp_path, "--force", "--workers", "0")
    assert (tmp_path / "claims.csv").exists()


@pytest.mark.slow
def test_the_quick_run_finds_the_robust_claims(tmp_path):
    reproduce(tmp_path)
    with (tmp_path / "claims.csv").open(encoding="utf-8-sig") as file:
        outcomes = {row["claim"]: row["verdict"] for row in csv.DictReader(file)}
    assert outcomes["The variance matches the Case 2 MCRB, in unflagged scenes."] == "holds"
    assert outcomes["The CRB and both MCRBs fall with pilot length."] == "holds"
    assert outcomes["That level is a floor: the CRB stays on it at high SNR."] == "fails"
    assert outcomes["The LB does not fall with pilot length."] == "undecided"
    for figure in FIGURES:
        assert Graph.load(tmp_path / f"{figure.name}.toml")._document.plots
        assert (tmp_path / f"{figure.name}.pdf").read_bytes().startswith(b"%PDF")
        assert_tidy(plot(tmp_path / f"{figure.name}.h5"))

    first = (tmp_path / "index.html").read_bytes()
    (tmp_path / "index.html").unlink()
    (tmp_path / "pilot_power.h5").unlink()
    reproduce(tmp_path, "--resume")
    assert (tmp_path / "index.html").read_bytes() == first
    with pytest.raises(InputError, match="the seed was 0"):
        reproduce(tmp_path, "--resume", "--seed", "1")
