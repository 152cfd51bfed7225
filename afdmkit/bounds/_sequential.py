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

# A step that finds less than this share of the strongest gain has fitted rounding errors.
_FAINTEST = 1e-6
# A rival ties if it is this high and the lead over it is within so many standard deviations.
# Beyond three, under one frame in 1,000 takes the rival, and the variance matches its bound.
_TIE_HEIGHT = 0.85
_TIE_DEVIATIONS = 3
# Several blocks, and every point of a sweep of SNR, ask for the search of the same scenes in turn.
_SEARCHES_KEPT = 4


@dataclass(frozen=True, eq=False)
class SequentialBounds:
    """What `sequential_bounds` finds for each step of the sequential estimator, in step order.

    Leading axes are those of the targets. With several antennas a target has an angle too, and
    each 4 below is a 5. Rows and columns of known parameters are zero.

    A flagged scene keeps `target_of_step` and `pseudotrue` where they exist, and the rest is NaN.
    A near tie costs less: only `mcrb` and `propagated` are NaN, and only from the tied step on.

    Attributes:
        target_of_step: Each step's true target, or -1 where it found nothing, shape (..., P).
        pseudotrue: What the step finds without noise or data, shape (..., P, 4).
        bias: The true target minus the pseudotrue one, shape (..., P, 4).
        mcrb: The paper's bound on the step's covariance, shape (..., P, 4, 4).
        lb: The paper's bound on the step's MSE, shape (..., P, 4, 4).
        propagated: The covariance of all steps together, with the errors that each hands on to
            the next, shape (..., 4P, 4P).
        propagated_mse: The same with the bias added, shape (..., 4P, 4P).
        gain_bias_earlier: The part of the gain's bias that is due to what earlier steps left
            behind, complex, shape (..., P).
        gain_bias_later: The part that is due to targets not yet removed.
        gain_bias_own: The part that is due to the step's own offset in Doppler and delay.
        flags: One string for each scene, as in `Bound`.

    Examples:
        The stronger target is found first, and the weaker one pulls it off its place:

        >>> from afdmkit.bounds import sequential_bounds
        >>> from afdmkit.model import Link
        >>> scene = [[0.3, 0.2, -0.5, 1], [0.8, 0.5, 0.3, 2]]
        >>> steps = sequential_bounds(scene, Link.paper(n=64, l_max=3))
        >>> steps.target_of_step.tolist(), steps.pseudotrue[0, 2:].round(2).tolist()
        ([1, 0], [0.3, 1.98])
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
    """Return the bias and the bounds of a receiver that finds and subtracts one target at a time.

    This is the paper's Case 2, and the bound of the `sequential` estimator. Each step ignores the
    targets that are still to come, so even without noise it ends beside the truth, at its
    *pseudotrue* point. With mu_i what the earlier steps leave of the mean, and v the pilot's echo,

        (k, l) = argmax |v(k, l)^H mu_i|,    h = v^H mu_i / |v|^2    equations (42) and (41)
        MCRB_i = J_i^-1 K_i J_i^-1                                   equations (26) to (28)
        LB_i = MCRB_i + b_i b_i^T                                    equation (30) of the paper

    where the bias b_i is the true target minus the pseudotrue one.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4). With several antennas, each row ends in an angle in degrees.
        link: The link, with its noise variance.
        prior: What the receiver knows. With "none", each step takes the highest peak. With "delay"
            or "doppler_delay" those parameters are known, and steps go by falling |h|.
        keep_flagged: Leave a flagged scene with whatever numbers the equations give, as the paper
            does when it averages every scene.

    Returns:
        Each step's pseudotrue point, bias and bounds.

    Examples:
        The bias makes up most of the LB:

        >>> from afdmkit.bounds import reduce, sequential_bounds
        >>> from afdmkit.model import Link
        >>> scene = [[0.3, 0.2, -0.5, 1], [0.8, 0.5, 0.3, 2]]
        >>> steps = sequential_bounds(scene, Link.paper(n=64, l_max=3))
        >>> print(f"{reduce(steps.mcrb)[:, -1].sum():.3f} {reduce(steps.lb)[:, -1].sum():.3f}")
        0.003 0.010
    """
    scenes = Scenes(targets, link, "the sequential bounds", radar=True)
    check_prior(prior, targets)
    count, free, has_pilot = scenes.count, FREE[prior], link.layout.pilot.any()
    # Under a prior, an alias that still matters shows up as a tie.
    scenes.flag_all(alias_warning(link) if prior == "none" or not has_pilot else None)
    scenes.flag(touches_edge(scenes.targets, link, free), ON_EDGE)

    columns, size = scenes.columns, scenes.size
    order, pseudotrue, rivals = _search_all(scenes, prior, scenes.finite & has_pilot)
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


def _search_all(scenes: Scenes, prior: str, where: Mask) -> tuple[Indices, Real, Real]:
    """`_search` for the scenes that `where` selects. The others get -1 and NaN."""
    count, columns = scenes.count, scenes.columns
    order = np.full((len(scenes), count), -1)
    pseudotrue, rivals = scenes.blank(count, columns), scenes.blank(count, columns - 1)
    noiseless = replace(scenes.link, noise_variance=None)
    for batch in scenes.batches(where):
        targets = scenes.targets[batch].tobytes()
        order[batch], pseudotrue[batch], rivals[batch] = _search(targets, count, noiseless, prior)
    return order, pseudotrue, rivals


@lru_cache(maxsize=_SEARCHES_KEPT)
def _search(targets: bytes, count: int, link: Link, prior: str) -> tuple[Indices, Real, Real]:
    """Each step's target, pseudotrue point and rival peak, from the noise-free mean."""
    truth = np.frombuffer(targets).reshape(-1, count, len(link.columns)).copy()
    sizes = np.abs(gains(truth))
    order = np.argsort(-sizes, axis=1, kind="stable")
    known = np.take_along_axis(truth, order[..., None], axis=1)
    mean = mean_frames(truth, link)
    found, rivals = peel(mean, link, count, known, prior, within=_TIE_HEIGHT)
    faint = ~(np.abs(gains(found)) > _FAINTEST * sizes.max(axis=1, keepdims=True))
    found[faint] = np.nan
    if prior == "none":
        step_of_target = match_targets(found, truth, link)
        order = (step_of_target[:, None, :] == np.arange(count)[:, None]).argmax(axis=2)
    return np.where(faint, -1, order), found, rivals


def _tied(steps: Steps, rivals: Real) -> Mask:
    """Which steps (S, P) could take their rival's peak in place of their own."""
    heights, places = rivals[..., 0], rivals[..., 1:]
    if not heights.any():
        return heights > 0
    reach = _TIE_DEVIATIONS * steps.lead_deviation(places) + _FAINTEST
    return (heights > 0) & (1 - heights < reach)


def _covariances(steps: Steps, free: list[int], columns: int) -> tuple[Real, Real]:
    """The per-step MCRBs (S, P, C, C) and the propagated covariance (S, C P, C P)."""
    scenes, count, _, width = steps.errors.shape
    of_free = steps.errors.reshape(scenes, count * len(free), width)
    in_step = np.array(free)
    in_all = (columns * np.arange(count)[:, None] + in_step).ravel()
    mcrb = np.zeros((scenes, count, columns, columns))
    mcrb[..., in_step[:, None], in_step] = steps.own_errors @ steps.own_errors.mT
    propagated = np.zeros((scenes, count * columns, count * columns))
    propagated[..., in_all[:, None], in_all] = of_free @ of_free.mT
    return mcrb, propagated
