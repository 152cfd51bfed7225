"""One sentence on how far an estimator is from its bound, and why."""

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Mask
from afdmkit._report._accuracy import Accuracy, means
from afdmkit._report._index import Index
from afdmkit._report._table import counted

# An RMSE this close to its bound looks the same on a logarithmic plot.
_CLOSE = 0.15
# Below this ratio of two MSEs, a reader asks for no reason.
_STRIKING = 1.5


def gap(index: Index, accuracy: Accuracy, kept: Mask) -> str:
    """`kept` marks the scenes that the tables average."""
    distance, distance_bound, velocity, velocity_bound = means(accuracy.scenes[:, kept])
    if not (distance_bound > 0 and velocity_bound > 0 and distance > 0 and velocity > 0):
        return ""
    ratios = distance / distance_bound, velocity / velocity_bound
    ratio = float(max(ratios, key=lambda one: abs(np.log(one))))
    own = f"The RMSE of {accuracy.estimator} is"
    missed = _missed(index, ratio, kept)
    if abs(ratio - 1) <= _CLOSE:
        within = np.ceil(100 * abs(ratio - 1))
        remark = missed or _beside_crb(index, accuracy, kept)
        return f"{own} within {within:.0f}% of its bound{remark}."
    size = f"up to {ratio:,.1f} times" if ratio > 1 else f"down to {ratio:.2g} of"
    return f"{own} {size} its bound{missed or _reason(index, ratio, kept)}."


def _missed(index: Index, ratio: float, kept: Mask) -> str:
    outliers = _mean(index, "outlier_rate", kept)
    if not outliers > 0:
        return ""
    share = f"{100 * outliers:.3g}% of the frames miss a target"
    if index.fact(facts.FALSE_ALARM):
        return f", but {share}, and the RMSE counts only the targets that were reported"
    return f": {share}, which no bound allows for" if ratio > 1 + _CLOSE else f", but {share}"


def _beside_crb(index: Index, accuracy: Accuracy, kept: Mask) -> str:
    """Why an estimator that meets its own bound is not at the CRB."""
    mse, crb, mcrb = (_mean(index, role, kept) for role in ("mse", "crb", "mcrb"))
    if accuracy.bound_role == "crb_known_data" and crb > _STRIKING * mse:
        return "; it beats the CRB, which is for data that stay unknown"
    if accuracy.bound_role not in ("lb", "mcrb") or not mse > _STRIKING * crb:
        return ""
    several = (index.target_count() or 1) > 1
    biased = accuracy.bound_role == "lb" and several and not mse < _STRIKING * mcrb
    cause = "fits one target at a time, and the others bias it" if biased else "takes data as noise"
    ratio = mse / crb
    decimals = 1 if ratio < 10 else 0
    return f"; its MSE is {ratio:,.{decimals}f} times the CRB because it {cause}"


def _reason(index: Index, ratio: float, kept: Mask) -> str:
    frames = int(kept.sum()) * (index.frames_per_scene() or 1)
    if impairments := index.fact(facts.IMPAIRMENTS):
        return f", which is for the link without {' and '.join(impairments)}"
    # An RMSE from F Gaussian errors is off by 1 / sqrt(2 F), so this is three deviations.
    if abs(ratio - 1) < 3 / np.sqrt(2 * frames):
        return f", which can be chance with only {counted(frames, 'frame')}"
    if ratio < 1:
        return ", which allows for neither the search box nor other knowledge of the signal"
    return ", though it misses no target: no estimator is sure to reach a bound"


def _mean(index: Index, role: str, kept: Mask) -> float:
    names = index.metrics_as(role)
    values = index.values(index.last_column(names[0])) if names else np.zeros(0)
    return float(values[kept].mean()) if len(values) == len(kept) else np.nan
