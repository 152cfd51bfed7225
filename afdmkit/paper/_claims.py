"""What the paper says of its figures. It speaks in words; the limits that test them are ours."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from afdmkit._arrays import Real
from afdmkit.paper._figures import NO_WEAK_PATH
from afdmkit.paper._resampling import Resampled
from afdmkit.paper._verdicts import Claim

# Two curves "match", and a change is "marginal", within this factor.
_CLOSE = 1.5
# Means of Doppler and delay bounds, and of the LB, are set by rare scenes.
_HEAVY_TAILS = 300
# Medians, and ratios that are much the same in every scene, are settled far sooner.
_LIGHT_TAILS = 30
# A tenfold fall is seen, and "nearly tenfold" is met, from half of that factor.
_STEEP = 5
# A curve has levelled off if 10 dB gain it less than this factor, in place of ten.
_LEVEL = 2
_PARAMETERS = ("gain", "doppler", "delay")
BOUNDS = {"crb": "CRB", "mcrb": "Case 1 MCRB", "case2_mcrb": "Case 2 MCRB", "lb": "Case 2 LB"}
_MCRBS = ("mcrb", "case2_mcrb")


def _worst_factor(ratios: Iterable[Real]) -> Real:
    """The largest of all ratios and their inverses."""
    return np.asarray(np.exp(np.abs(np.log(np.column_stack(list(ratios)))).max(axis=1)))


def _least(ratios: Iterable[Real]) -> Real:
    """The smallest of all ratios."""
    return np.asarray(np.column_stack(list(ratios)).min(axis=1))


def _typical(ratios: Iterable[Real]) -> Real:
    """The geometric mean."""
    return np.asarray(np.exp(np.log(np.column_stack(list(ratios))).mean(axis=1)))


def _fall(run: Resampled, metric: str, start: float, end: float, statistic: str = "mean") -> Real:
    """A metric's total at the point `start` over that at `end`."""
    first, last = getattr(run, statistic)(f"{metric}.total", [start, end]).T
    return np.asarray(first / last)


def _mse_gap(run: Resampled, suffix: str, lowest: float, highest: float) -> Real:
    """The largest factor between the MSE and the CRB over a range of SNR, in dB."""
    snrs = [snr for snr in run.points if lowest <= snr <= highest]
    mse, crb = (run.mean(f"{name}{suffix}.total", snrs) for name in ("mse", "crb"))
    return _worst_factor([mse / crb])


def _bound_gap(run: Resampled, measured: str, bound: str, shared: str) -> Real:
    """The largest factor between an error and its bound, over the scenes that `shared` selects."""
    return _worst_factor(
        run.mean(f"{measured}.{part}", where=shared) / run.mean(f"{bound}.{part}", where=shared)
        for part in _PARAMETERS
    )


def _order(run: Resampled, lower: Iterable[str], higher: Iterable[str], where: str = "") -> Real:
    """The least ratio of a bound that should be `higher` to one that should be `lower`."""
    return _least(
        run.mean(f"{above}.{part}", where=where) / run.mean(f"{below}.{part}", where=where)
        for part in _PARAMETERS
        for below in lower
        for above in higher
    )


def _peak(run: Resampled, statistic: str) -> Real:
    """The LB at 51 pilots over the larger of its neighbours."""
    before, peak, after = getattr(run, statistic)("lb.total", [42, 51, 64], NO_WEAK_PATH).T
    return np.asarray(peak / np.maximum(before, after))


def _weak_path_effect(run: Resampled, bound: str, parts: Iterable[str] = _PARAMETERS[1:]) -> Real:
    """The factor by which a bound falls when scenes with a weak path are left out."""
    return _typical(
        run.mean(f"{bound}.{part}") / run.mean(f"{bound}.{part}", where=NO_WEAK_PATH)
        for part in parts
    )


def _slope_gap(run: Resampled, bounds: Iterable[str]) -> Real:
    """The largest factor between a tenfold fall and what 10 dB of pilot power give."""
    means = (run.mean(f"{bound}.total", range(0, 51, 10)) for bound in bounds)
    return _worst_factor(mean[:, :-1] / mean[:, 1:] / 10 for mean in means)


_snr = partial(Claim, "snr")
_validation = partial(Claim, "validation")
_length = partial(Claim, "pilot_length", fewest_scenes=_HEAVY_TAILS)
_power = partial(Claim, "pilot_power", fewest_scenes=_HEAVY_TAILS)
_EVERYWHERE = "over all lengths and the three parameters"

CLAIMS = (
    *(
        _snr(
            f"With {data} data, the MSE meets the CRB {region}.",
            f"the largest factor between them from {lowest} to {highest} dB",
            "below",
            _CLOSE,
            partial(_mse_gap, suffix=suffix, lowest=lowest, highest=highest),
        )
        for data, suffix, region, lowest, highest in (
            ("known", "_known_data", "above the threshold region", 0, 40),
            ("unknown", "", "at moderate SNR", 0, 20),
            ("unknown", "", "at high SNR", 25, 40),
        )
    ),
    _snr(
        "Known data give a lower CRB.",
        "the least ratio of the unknown-data CRB to the known-data CRB",
        "above",
        1,
        lambda run: _least([run.mean("crb.total") / run.mean("crb_known_data.total")]),
    ),
    _snr(
        "With known data, the MSE keeps falling.",
        "its value at 30 dB over that at 40 dB",
        "above",
        _STEEP,
        lambda run: _fall(run, "mse_known_data", 30, 40),
    ),
    *(
        _snr(
            text,
            f"its value at {start} dB over that at {start + 10} dB",
            "below",
            _LEVEL,
            partial(_fall, metric="crb", start=start, end=start + 10),
        )
        for text, start in (
            ("With unknown data, the CRB levels off.", 10),
            ("That level is a floor: the CRB stays on it at high SNR.", 30),
        )
    ),
    *(
        _validation(
            f"The {names}, {scenes}.",
            f"the largest factor between them {_EVERYWHERE}",
            "below",
            _CLOSE,
            partial(_bound_gap, measured=measured, bound=bound, shared=shared),
        )
        for names, measured, bound in (
            ("variance matches the Case 2 MCRB", "variance", "every_scene_mcrb"),
            ("MSE matches the LB", "mse", "every_scene_lb"),
        )
        for scenes, shared in (
            ("in unflagged scenes", "case2_mcrb.total > 0"),
            ("in all scenes", "every_scene_mcrb.total > 0"),
        )
    ),
    *(
        _length(
            f"The CRB is the lowest bound, {scenes}.",
            f"the least ratio of another bound to it {_EVERYWHERE}",
            "above",
            1,
            partial(_order, lower=["crb"], higher=[*_MCRBS, "lb"], where=where),
        )
        for scenes, where in (("in all scenes", ""), ("without weak paths", NO_WEAK_PATH))
    ),
    _length(
        "The Case 2 LB is the highest bound.",
        f"its least ratio to the CRB or Case 1 MCRB {_EVERYWHERE}",
        "above",
        1,
        partial(_order, lower=["crb", "mcrb"], higher=["lb"]),
    ),
    _length(
        "The CRB and both MCRBs fall with pilot length.",
        "the least of their traces at 3 pilots over that at 64",
        "above",
        _STEEP,
        lambda run: _least(_fall(run, bound, 3, 64) for bound in ("crb", *_MCRBS)),
        fewest_scenes=_LIGHT_TAILS,
    ),
    _length(
        "The LB does not fall with pilot length.",
        "its trace at 3 pilots over that at 64",
        "below",
        _CLOSE,
        lambda run: _fall(run, "lb", 3, 64),
    ),
    *(
        _length(
            "Without weak paths, the LB peaks at 51 pilots.",
            "its trace at 51 over the larger of those at 42 and 64",
            "above",
            1,
            partial(_peak, statistic=statistic),
            statistic,
            fewest_scenes=scenes,
        )
        for statistic, scenes in (("mean", _HEAVY_TAILS), ("median", _LIGHT_TAILS))
    ),
    _length(
        "Leaving out weak paths hardly changes the gain's bounds.",
        "the largest factor by which one of the four changes (geometric mean over lengths)",
        "below",
        _CLOSE,
        lambda run: _worst_factor(_weak_path_effect(run, bound, ["gain"]) for bound in BOUNDS),
    ),
    *(
        _length(
            f"Leaving out weak paths lowers the Doppler and delay {label} nearly tenfold.",
            "the factor by which it falls (geometric mean over lengths and both parameters)",
            "above",
            _STEEP,
            partial(_weak_path_effect, bound=bound),
        )
        for bound, label in BOUNDS.items()
    ),
    _length(
        "The Case 1 MCRB is more sensitive to weak paths than the Case 2 MCRB.",
        "the ratio of the factors by which they fall",
        "above",
        1,
        lambda run: _weak_path_effect(run, "mcrb") / _weak_path_effect(run, "case2_mcrb"),
    ),
    *(
        _power(
            f"{subject} in proportion to pilot power.",
            "the largest factor between a 10 dB step's fall and tenfold",
            "below",
            _CLOSE,
            partial(_slope_gap, bounds=bounds),
            fewest_scenes=_LIGHT_TAILS,
        )
        for subject, bounds in (("Both MCRBs fall", _MCRBS), ("The CRB falls", ["crb"]))
    ),
    _power(
        "At low pilot power, the LB follows the Case 2 MCRB.",
        "the ratio of their traces at 0 dB",
        "below",
        _CLOSE,
        lambda run: (run.mean("lb.total", [0]) / run.mean("case2_mcrb.total", [0]))[:, 0],
    ),
    *(
        _power(
            "Beyond 20 dB of pilot power, the LB gains little.",
            "its trace at 20 dB over that at 50 dB",
            "below",
            _CLOSE,
            partial(_fall, metric="lb", start=20, end=50, statistic=statistic),
            statistic,
            fewest_scenes=scenes,
        )
        for statistic, scenes in (("mean", _HEAVY_TAILS), ("median", _LIGHT_TAILS))
    ),
)
