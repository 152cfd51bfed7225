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
from afdmkit.paper._claims import CLAIMS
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


# Each claim's value and outcome for `KnownCurves`, from its rule and the curves' formulas.
KNOWN = [
    (1.2, "holds"),  # The MSE over the CRB with known data,
    (1.4, "holds"),  # and with unknown data at 20 dB
    (1.8, "fails"),  # and at 40 dB.
    (3, "holds"),  # The two CRBs are nearest at 0 dB.
    (10, "holds"),
    (2.1 / 2.01, "holds"),
    (2.001 / 2.0001, "holds"),
    (1.1, "holds"),  # The variance in unflagged scenes,
    (2.2, "fails"),  # and in all.
    (1.25, "holds"),  # The MSE lies below the LB by this factor,
    (1.6, "fails"),  # and above it by this.
    (2, "holds"),  # The Case 2 MCRB over the CRB,
    (2 * 2 / 3, "holds"),  # which leaving out weak paths brings nearer.
    (1 / 3, "fails"),  # The LB over the Case 1 MCRB, at 3 pilots.
    (64 / 3, "holds"),
    (1 / 2, "holds"),
    (1.5, "holds"),  # The LB's peak, in the mean
    (0.75, "fails"),  # and in the median.
    (1.25, "holds"),
    (2, "fails"),  # The four bounds' factors for weak paths.
    (4, "fails"),
    (3, "fails"),
    (6, "holds"),
    (4 / 3, "holds"),
    (1, "holds"),  # The MCRBs fall tenfold,
    (2, "fails"),  # and the CRB fivefold.
    (1.01, "holds"),
    (0.02 / 0.01001, "fails"),
    (0.02 / 0.01001, "fails"),
]


class KnownCurves:
    """Stands in for a `Resampled` run whose curves follow simple formulas, with no scatter."""

    scenes = 1000

    def __init__(self, figure):
        self.curves = getattr(self, figure)
        self.points = {"snr": [0, 10, 20, 30, 40], "pilot_power": [0, 10, 20, 30, 40, 50]}.get(
            figure, [3, 42, 51, 64]
        )

    def mean(self, metric, at=None, where="", median=False):
        name, part = metric.split(".")
        curve = self.curves(np.array(at or self.points, float), part, where, median)[name]
        return np.tile(curve, (3, 1))

    def median(self, metric, at=None, where=""):
        return self.mean(metric, at, where, median=True)

    def snr(self, db, *_):
        known = 10 ** (-db / 10)
        crb = known + 2
        mse = crb * (1 + db / 50)
        return {"crb_known_data": known, "mse_known_data": 1.2 * known, "crb": crb, "mse": mse}

    def validation(self, length, part, where, _):
        flagged = 1 if where.startswith("case2_mcrb") else 2
        bounds = {"every_scene_mcrb": 1 / length, "every_scene_lb": 3 / length}
        return bounds | {"variance": 1.1 * flagged / length, "mse": 0.8 * flagged * 3 / length}

    def pilot_length(self, length, part, where, median):
        lb = np.select([length == 3, length == 51], [1, 1.5 if median else 3], 2)
        curves = {"crb": 0.1 / length, "mcrb": 9 / length, "case2_mcrb": 0.2 / length, "lb": lb}
        falls = [1, 1.25, 1, 1] if part == "gain" else [2, 4, 3, 6]
        pairs = zip(curves.items(), falls, strict=True)
        return {name: curve / fall if where else curve for (name, curve), fall in pairs}

    def pilot_power(self, db, *_):
        mcrb = 10 ** (-db / 10)
        return {"mcrb": 2 * mcrb, "case2_mcrb": mcrb, "crb": 5 ** (-db / 10), "lb": mcrb + 0.01}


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


def test_every_claim_measures_what_its_rule_says_on_a_run_with_known_curves():
    outcomes = [judge(claim, KnownCurves(claim.figure)) for claim in CLAIMS]
    assert [one.value for one in outcomes] == pytest.approx([value for value, _ in KNOWN])
    assert [one.outcome for one in outcomes] == [outcome for _, outcome in KNOWN]


def test_the_interval_holds_95_percent_of_the_resamples():
    claim = Claim("", "", "", "above", 0, lambda _: np.r_[500, np.arange(1001.0)])
    verdict = judge(claim, KnownCurves("snr"))
    assert (verdict.low, verdict.value, verdict.high) == pytest.approx((25, 500, 975))


def test_a_claim_waits_for_the_scenes_that_it_needs(power):
    def outcome(fewest_scenes):
        claim = Claim("", "", "", "above", 0, lambda run: run.mean("mcrb.gain")[:, 0])
        verdict = judge(replace(claim, fewest_scenes=fewest_scenes), Resampled(power))
        return verdict.outcome, verdict.reason

    assert outcome(10) == ("holds", "")
    assert outcome(11) == ("undecided", "needs 11 scenes")


def test_values_come_from_the_run(found, power):
    assert np.isfinite([one.value for one in found if one.claim.figure != "pilot_length"]).all()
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
