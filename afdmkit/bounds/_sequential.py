"""The paper's Case 2: targets are fitted and subtracted one at a time."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Indices, Mask, Real
from afdmkit.bounds._disturbance import Disturbance
from afdmkit.bounds._scenes import (
    ILL_CONDITIONED,
    INDEFINITE,
    NOT_FINITE,
    ON_EDGE,
    Scenes,
    touches_edge,
)
from afdmkit.bounds._steps import FREE, Steps, free_columns, mean_frames
from afdmkit.model import match_targets
from afdmkit.model._link import Link
from afdmkit.model._targets import Prior, gains
from afdmkit.search._ambiguity import alias_warning
from afdmkit.search._search import check_prior, peel

NOTHING_LEFT = "nothing left: a step finds no echo, because the steps before it removed it all."
PSEUDOTRUE_ON_EDGE = (
    "on an edge: a step's pseudotrue point lies on the edge of the search box, and the bound "
    "needs an interior point. Raise search_margin, k_max or l_max."
)
NEAR_TIE = (
    "near tie: two peaks are so close in height that a step takes either one from frame to "
    "frame, so the steps from there on have no variance bound. The LB is kept."
)

_FAINTEST = 1e-6
# A rival ties if it is this high and the lead over it is within so many standard deviations.
_TIE_HEIGHT = 0.85
_TIE_DEVIATIONS = 3


@dataclass(frozen=True, eq=False)
class SequentialBounds:
    """The Case 2 results, in step order. Leading axes are those of the targets.

    With several antennas a target has an angle too, and each 4 below is a 5.

    - `target_of_step` (..., P): each step's true target, or -1 where the step found nothing.
    - `pseudotrue` (..., P, 4): what the step finds without noise or data.
    - `bias` (..., P, 4): true minus pseudotrue.
    - `mcrb` and `lb` (..., P, 4, 4): the paper's bounds on the step's covariance and MSE.
    - `propagated` and `propagated_mse` (..., 4P, 4P): the same for all steps together, with the
      errors that each step hands on to the next.
    - `gain_bias_earlier`, `gain_bias_later` and `gain_bias_own` (..., P), complex: the parts of
      the gain's bias due to what earlier steps left, to targets not yet removed, and to the
      step's own offset in Doppler and delay.
    - `flags`: one string per scene, as in `Bound`.

    Rows and columns of known parameters are zero. A flagged scene keeps `target_of_step` and
    `pseudotrue` where they exist, and the rest is NaN. A near tie costs less: only `mcrb` and
    `propagated` are NaN, and only from the tied step on.
    """

    target_of_step: Indices
    pseudotrue: Real
    bias: Real
    mcrb: Real
    lb: Real
    propagated: Real
    propagated_mse: Real
    gain_bias_earlier: Complex
    gain_bias_later: Complex
    gain_bias_own: Complex
    flags: tuple[str, ...]


def sequential_bounds(
    targets: ArrayLike, link: Link, prior: Prior = "none", *, keep_flagged: bool = False
) -> SequentialBounds:
    """Pseudotrue values, bias and bounds of the sequential estimator, for (P, C) or (S, P, C).

    With no `prior`, each step takes the highest peak. With "delay" or "doppler_delay" those
    parameters are known, and steps go by falling |h|. `keep_flagged` leaves a flagged scene with
    whatever numbers the equations give, as the paper does when it averages every scene.

    >>> scene = [[0.3, 0.2, -0.5, 7], [0.8, 0.5, 0.3, 4]]
    >>> bounds = sequential_bounds(scene, Link.paper())
    >>> bounds.target_of_step, bounds.lb.shape
    (array([1, 0]), (2, 4, 4))
    """
    scenes = Scenes(targets, link, "the sequential bounds", radar=True)
    check_prior(prior, targets)
    count, free, has_pilot = scenes.count, FREE[prior], link.layout.pilot.any()
    # Under a prior, an alias that still matters shows up as a tie.
    scenes.flag_all(alias_warning(link) if prior == "none" or not has_pilot else None)
    scenes.flag(touches_edge(scenes.targets, link, free), ON_EDGE)

    columns, size = scenes.columns, scenes.size
    noiseless = replace(link, noise_variance=None)
    order = np.full((len(scenes), count), -1)
    pseudotrue, rivals = scenes.blank(count, columns), scenes.blank(count, columns - 1)
    for batch in scenes.batches(scenes.finite & has_pilot):
        found = _search(scenes.targets[batch].tobytes(), count, noiseless, prior)
        order[batch], pseudotrue[batch], rivals[batch] = found
    complete = (order >= 0).all(axis=1)
    scenes.flag(~complete, NOTHING_LEFT)
    scenes.flag(touches_edge(pseudotrue, link, free), PSEUDOTRUE_ON_EDGE)
    scenes.flag_angles(pseudotrue)

    truth = np.take_along_axis(scenes.targets, order[..., None], axis=1)
    mcrb, propagated = scenes.blank(count, columns, columns), scenes.blank(size, size)
    parts = scenes.blank(count, 3).astype(complex)
    tied = np.zeros((len(scenes), count), bool)
    with np.errstate(all="ignore"):
        for batch in scenes.batches(complete & (scenes.sound | keep_flagged)):
            means = mean_frames(truth[batch], link)
            disturbance = Disturbance(truth[batch], link, scenes.noise_variance)
            steps = Steps(pseudotrue[batch], means, disturbance, link, free)
            scenes.flag(batch[steps.singular], ILL_CONDITIONED)
            scenes.flag(batch[steps.indefinite], INDEFINITE)
            tied[batch] = _tied(steps, rivals[batch])
            mcrb[batch], propagated[batch] = _covariances(steps, free_columns(free, link), columns)
            parts[batch] = steps.gain_bias(truth[batch])
    scenes.flag(~np.isfinite(propagated).all(axis=(1, 2)), NOT_FINITE)

    bias, flagged = truth - pseudotrue, ~scenes.sound
    scenes.flag(tied.any(axis=1), NEAR_TIE)
    if not keep_flagged:
        bias[flagged] = mcrb[flagged] = propagated[flagged] = np.nan
        parts[flagged] = complex(np.nan, np.nan)
    stacked = bias.reshape(len(scenes), size)
    lb = mcrb + bias[..., :, None] * bias[..., None, :]
    propagated_mse = propagated + stacked[:, :, None] * stacked[:, None, :]
    if not keep_flagged:
        # The steps after a tie search another residual whenever the tie goes the other way.
        unsteady = np.logical_or.accumulate(tied, axis=1)
        rows = unsteady.repeat(columns, axis=1)
        mcrb[unsteady] = propagated[rows[:, :, None] | rows[:, None, :]] = np.nan
    return SequentialBounds(
        target_of_step=scenes.shaped(order),
        pseudotrue=scenes.shaped(pseudotrue),
        bias=scenes.shaped(bias),
        mcrb=scenes.shaped(mcrb),
        lb=scenes.shaped(lb),
        propagated=scenes.shaped(propagated),
        propagated_mse=scenes.shaped(propagated_mse),
        gain_bias_earlier=scenes.shaped(parts[..., 0]),
        gain_bias_later=scenes.shaped(parts[..., 1]),
        gain_bias_own=scenes.shaped(parts[..., 2]),
        flags=scenes.flags,
    )


@lru_cache(maxsize=4)
def _search(targets: bytes, count: int, link: Link, prior: str) -> tuple[Indices, Real, Real]:
    """Each step's target, pseudotrue point and rival peak, from the noise-free mean."""
    truth = np.frombuffer(targets).reshape(-1, count, len(link.columns)).copy()
    sizes = np.abs(gains(truth))
    order = np.argsort(-sizes, axis=1, kind="stable")
    known = np.take_along_axis(truth, order[..., None], axis=1)
    mean = mean_frames(truth, link)
    found, rivals = peel(mean, link, truth.shape[1], known, prior, within=_TIE_HEIGHT)
    # What such a step fits is the rounding error of the steps before it.
    faint = ~(np.abs(gains(found)) > _FAINTEST * sizes.max(axis=1, keepdims=True))
    found[faint] = np.nan
    if prior == "none":
        is_step = (
            match_targets(found, truth, link)[:, None, :] == np.arange(truth.shape[1])[:, None]
        )
        order = is_step.argmax(axis=2)
    return np.where(faint, -1, order), found, rivals


def _tied(steps: Steps, rivals: Real) -> Mask:
    """Which steps (S, P) could take their rival's peak in place of their own."""
    heights = rivals[..., 0]
    if not heights.any():
        return heights > 0
    reach = _TIE_DEVIATIONS * steps.lead_deviation(rivals[..., 1:]) + _FAINTEST
    return (heights > 0) & (1 - heights < reach)


def _covariances(steps: Steps, free: list[int], columns: int) -> tuple[Real, Real]:
    """The per-step MCRBs (S, P, C, C) and the propagated covariance (S, C P, C P)."""
    scenes, count, _, width = steps.errors.shape
    errors = np.zeros((2, scenes, count, columns, width))
    errors[0][:, :, free], errors[1][:, :, free] = steps.own_errors, steps.errors
    stacked = errors[1].reshape(scenes, columns * count, width)
    return errors[0] @ errors[0].mT, stacked @ stacked.mT
