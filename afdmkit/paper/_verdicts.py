"""A claim as a number and a limit, and whether a run bears it out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from afdmkit._arrays import Real
from afdmkit.paper._resampling import Resampled

Outcome = Literal["holds", "fails", "undecided"]

# The interval's ends. No more resamples than it leaves out may lack a value.
_LOW, _HIGH = 0.025, 0.975


@dataclass(frozen=True)
class Claim:
    """`measure` gives the `quantity` in every resample, and the claim is `side` of `limit`.

    A bootstrap cannot see tails that a run never drew, so a claim that rests on them names the
    `fewest_scenes` that can decide it.
    """

    figure: str
    text: str
    quantity: str
    side: Literal["above", "below"]
    limit: float
    measure: Callable[[Resampled], Real]
    statistic: str = "mean"
    fewest_scenes: int = 10

    @property
    def rule(self) -> str:
        """The test, in words."""
        return f"{self.quantity} is {self.side} {self.limit:g}"


@dataclass(frozen=True)
class Verdict:
    """The run's `value`, and the 95% bootstrap interval from `low` to `high`."""

    claim: Claim
    value: float
    low: float
    high: float
    outcome: Outcome
    reason: str = ""


def judge(claim: Claim, run: Resampled) -> Verdict:
    """A claim holds or fails only if its value and whole interval lie on one side of the limit."""
    with np.errstate(invalid="ignore", divide="ignore"):
        values = claim.measure(run)
    value, resampled = float(values[0]), values[1:][np.isfinite(values[1:])]
    if not np.isfinite(value) or len(resampled) < (_HIGH - _LOW) * len(values[1:]):
        return Verdict(claim, value, np.nan, np.nan, "undecided", "too few scenes have a value")
    low, high = np.quantile(resampled, [_LOW, _HIGH]).tolist()
    if run.scenes < claim.fewest_scenes:
        return Verdict(claim, value, low, high, "undecided", f"needs {claim.fewest_scenes} scenes")
    if min(low, value) <= claim.limit <= max(high, value):
        return Verdict(claim, value, low, high, "undecided", "the interval spans the limit")
    holds = (value > claim.limit) == (claim.side == "above")
    return Verdict(claim, value, low, high, "holds" if holds else "fails")
