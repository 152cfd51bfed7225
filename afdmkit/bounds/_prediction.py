"""The error that an estimator really makes, wrong peaks included, beside its bound."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from afdmkit._arrays import Mask, Real, keep_heap
from afdmkit._errors import InputError, unknown
from afdmkit.bounds._branches import SearchTree
from afdmkit.bounds._crb import crb_known_data
from afdmkit.bounds._mcrb import mcrb
from afdmkit.bounds._reduce import reduce_squares
from afdmkit.bounds._scenes import Scenes
from afdmkit.bounds._sequential import NEAR_TIE, PSEUDOTRUE_ON_EDGE, sequential_bounds
from afdmkit.model import Layout, Link, Prior, match_targets
from afdmkit.model._echoes import energies
from afdmkit.model._targets import gains
from afdmkit.search._search import check_prior

Predicted = Literal["sequential", "joint", "known_data"]

WEAK_ECHO = (
    "weak echo: a target is so faint that a sidelobe, or a peak of noise or data, beats it in some "
    "frames. The bound is still a bound, but with such outliers no estimator will reach it. A "
    "stronger pilot helps."
)
RIVAL_PEAK = (
    "rival peak: a sidelobe or an overlap of echoes fits about as well as a target, and wins in "
    "some frames. The bound is still a bound, but with such outliers no estimator that searches "
    "this way will reach it."
)
CLOSE_TARGETS = (
    "close targets: two are so near that a joint fit confuses them in some frames. The bound is "
    "still a bound, but the fit will not reach it, and errs more than is predicted."
)
# Every step linearises all the steps before it, so the work grows at least as N P^2.
_MOST_TARGETS, _MOST_VALUES = 16, 2**18
TOO_LARGE = (
    f"too large to predict: the limits are {_MOST_TARGETS} targets, and {_MOST_VALUES:,} for N "
    "times the square of their number."
)

OUTLIER_BINS = 0.5
"""An estimate that is further than this from its aim, in Doppler or in delay, is an outlier."""

# A bound is out of reach if the MSE is this many times higher, and sooner with outliers.
_FAR, _FAR_WITH_OUTLIERS, _RARE = 1.25, 1.05, 1e-4
# Targets that are fewer standard deviations apart took `joint` 1.1 to 1.9 times over its MCRB.
_RESOLVED = 10
# Above 17 dB, even a sidelobe of 0.7 beats a target in under one frame of 10,000.
_FAINT_SNR = 50
# The search leaves out branches that are a tenth as likely, so a smaller sum means nothing.
_SMALLEST = 1e-6
# No fit is closer than about 1e-8, whatever the bound.
_ROUNDING = 1e-16


@dataclass(frozen=True, eq=False)
class Prediction:
    """What an estimator will do over many frames. Leading axes are those of the targets.

    Attributes:
        outlier_probability: The chance that a frame has an estimate over half a bin from where the
            estimator aims, shape (...). That aim is the pseudotrue point for `sequential`, and
            otherwise the truth. A chance below 1e-6 is given as 0.
        mse: The mean squared error, summed over targets, as [gain, Doppler, delay, total], shape
            (..., 4). Doppler and delay are in square bins.
        warnings: One string for each scene. It is empty where the estimator reaches its bound,
            and otherwise says why it does not.
        flags: One string for each scene, as in `Bound`. A flagged scene's numbers are NaN.

    Examples:
        >>> from afdmkit.bounds import predict_errors
        >>> from afdmkit.model import Link
        >>> expected = predict_errors([[0.8, 0.5, 0.3, 2]], Link.paper(n=64, l_max=3, snr_db=-26))
        >>> print(f"{expected.outlier_probability:.1f}", expected.mse.round(1))
        0.2 [0.8 0.2 0.4 1.4]
    """

    outlier_probability: Real
    mse: Real
    warnings: tuple[str, ...]
    flags: tuple[str, ...]


def predict_errors(
    targets: ArrayLike, link: Link, estimator: Predicted = "sequential", prior: Prior = "none"
) -> Prediction:
    """Predict an estimator's outliers and MSE at any SNR, and say whether it reaches its bound.

    A bound describes the error near the right peak. A weak echo sometimes loses to a wrong one,
    and those outliers can make the MSE many times larger. Nothing is simulated. The MSE is a sum
    over the runs b of peaks that the search may take, each with its probability p_b:

        MSE = sum of p_b ((estimate_b - truth)^2 + variance_b)

    A scene gets a warning if its MSE is 1.25 times the estimator's bound, or 1.05 times with an
    outlier in 10,000 frames, or if a joint fit can confuse two of its targets.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4).
        link: A link of one antenna and one frame, with its noise variance.
        estimator: "sequential", "joint" or "known_data".
        prior: What the sequential estimator knows: "none", "delay" or "doppler_delay".

    Returns:
        Each scene's outlier probability, MSE, warning and flag.

    Examples:
        >>> from afdmkit.bounds import predict_errors
        >>> from afdmkit.model import Link
        >>> scenes = [[[0.8, 0.5, 0.3, 2]], [[0.004, 0.003, 0.3, 2]]]
        >>> expected = predict_errors(scenes, Link.paper(n=64, l_max=3))
        >>> [warning.partition(":")[0] for warning in expected.warnings]
        ['', 'weak echo']
    """
    if estimator not in get_args(Predicted):
        raise unknown("estimator with a prediction", estimator, get_args(Predicted))
    check_prior(prior, targets)
    if prior != "none" and estimator != "sequential":
        raise InputError(f"only sequential takes a prior, not {estimator}. Leave the prior out.")
    scenes = Scenes(targets, link, "the prediction of outliers")
    if scenes.count > _MOST_TARGETS or scenes.count**2 * link.n > _MOST_VALUES:
        scenes.flag_all(TOO_LARGE)
    aims, bounds = _aims_and_bounds(scenes, estimator, prior)
    corrections = np.ones_like(scenes.targets)
    if estimator == "known_data":
        link, corrections = _with_typical_frame(scenes)

    keep_heap()
    # The search's tables are kept for each link, so without its noise a sweep of SNR shares them.
    link = replace(link, noise_variance=None)
    probability, mse, warnings = scenes.blank(), scenes.blank(4), [""] * len(scenes)
    for batch in scenes.batches(scenes.sound):
        truth = scenes.targets[batch]
        search = SearchTree(truth, link, scenes.noise_variance, estimator, prior)
        probability[batch], mse[batch] = _expected(search, truth, aims[batch], corrections[batch])
        missed = _misses_bound(truth, probability[batch], mse[batch], bounds[batch])
        if missed.any():
            faint = search.echo_snrs(np.flatnonzero(missed)).min(axis=1) < _FAINT_SNR
            for scene, is_faint in zip(batch[missed], faint, strict=True):
                warnings[scene] = WEAK_ECHO if is_faint else RIVAL_PEAK
        if estimator != "sequential":
            for scene in batch[~missed & _unresolved(truth, bounds[batch])]:
                warnings[scene] = CLOSE_TARGETS
    probability[probability < _SMALLEST] = 0
    probability = scenes.shaped(probability[:, None])[..., 0]
    return Prediction(probability, scenes.shaped(mse), tuple(warnings), scenes.flags)


def outlier_probability(
    targets: ArrayLike, link: Link, estimator: Predicted = "sequential", prior: Prior = "none"
) -> Real:
    """Return the chance that an estimator misses a target of a frame by over half a bin.

    `predict_errors` gives this and the MSE for the same work.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4).
        link: A link of one antenna and one frame, with its noise variance.
        estimator: "sequential", "joint" or "known_data".
        prior: What the sequential estimator knows: "none", "delay" or "doppler_delay".

    Returns:
        The probability, shape () or (S,). It is NaN for a flagged scene.

    Examples:
        >>> from afdmkit.bounds import outlier_probability
        >>> from afdmkit.model import Link
        >>> link = Link.paper(n=64, l_max=3, snr_db=-26)
        >>> print(f"{outlier_probability([[0.8, 0.5, 0.3, 2]], link):.1f}")
        0.2
    """
    return predict_errors(targets, link, estimator, prior).outlier_probability


def predicted_mse(
    targets: ArrayLike, link: Link, estimator: Predicted = "sequential", prior: Prior = "none"
) -> Real:
    """Return the mean squared error to expect of an estimator, with its outliers.

    Without outliers, this is the estimator's bound. `predict_errors` gives this and the chance of
    an outlier for the same work.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4).
        link: A link of one antenna and one frame, with its noise variance.
        estimator: "sequential", "joint" or "known_data".
        prior: What the sequential estimator knows: "none", "delay" or "doppler_delay".

    Returns:
        The sums over targets [gain, Doppler, delay, total], shape (4,) or (S, 4), with Doppler and
        delay in square bins. They are NaN for a flagged scene.

    Examples:
        At a low SNR, the MSE is well above the bound:

        >>> from afdmkit.bounds import mcrb, predicted_mse
        >>> from afdmkit.model import Link
        >>> scene, link = [[0.8, 0.5, 0.3, 2]], Link.paper(n=64, l_max=3, snr_db=-26)
        >>> mse, bound = predicted_mse(scene, link, "joint"), mcrb(scene, link).matrix
        >>> print(f"{mse[3]:.1f} {bound.trace():.1f}")
        1.4 0.6
    """
    return predict_errors(targets, link, estimator, prior).mse


def _aims_and_bounds(scenes: Scenes, estimator: str, prior: Prior) -> tuple[Real, Real]:
    """Where the estimator aims (S, P, 4), and its bound (S, D, D). Flags scenes with none.

    The LB is summed over the steps.
    """
    truth, link = scenes.targets, scenes.link
    if estimator != "sequential":
        bound = mcrb(truth, link) if estimator == "joint" else crb_known_data(truth, None, link)
        _take_flags(scenes, bound.flags)
        return truth, bound.matrix
    steps = sequential_bounds(truth, link, prior, keep_flagged=True)
    _take_flags(scenes, steps.flags)
    order = np.argsort(steps.target_of_step, axis=1)
    return np.take_along_axis(steps.pseudotrue, order[..., None], axis=1), steps.lb.sum(axis=1)


def _take_flags(scenes: Scenes, flags: tuple[str, ...]) -> None:
    """Pass on a bound's flags, but for the two that stand in the way of no prediction."""
    for reason in set(flags) - {"", NEAR_TIE, PSEUDOTRUE_ON_EDGE}:
        scenes.flag(np.array(flags) == reason, reason)


def _with_typical_frame(scenes: Scenes) -> tuple[Link, Real]:
    """A link whose pilot is one whole frame, which stands for all the frames that may be sent.

    The factors (S, P, 4) turn its variances into those of the average frame.
    """
    link, layout = scenes.link, scenes.link.layout
    frame = layout.frame(layout.constellation.draw(np.random.default_rng(0), (layout.data_count,)))
    noisy = replace(link, noise_variance=1)
    average, typical = (crb_known_data(scenes.targets, sent, noisy) for sent in (None, frame))
    _take_flags(scenes, typical.flags)
    ratios = average.matrix.diagonal(0, 1, 2) / typical.matrix.diagonal(0, 1, 2)
    factors = ratios.reshape(scenes.targets.shape)
    return replace(link, layout=Layout(frame, layout.data, layout.constellation)), factors


def _expected(search: SearchTree, truth: Real, aims: Real, corrections: Real) -> tuple[Real, Real]:
    """The outlier probability (S,) and the MSE (S, 4), as means over each scene's branches."""
    branches = search.branches()
    scene = branches.scene
    # Each true target gets the estimate that an evaluation would match to it.
    matched = np.arange(len(scene))[:, None], match_targets(branches.found, truth[scene])
    found = branches.found[matched]
    variances = search.variances(branches)[matched] * corrections[scene]
    squares = reduce_squares((found - truth[scene]) ** 2 + variances)
    strays = _strays(found - aims[scene], variances)

    probability, mse = np.zeros(len(truth)), np.zeros((len(truth), 4))
    np.add.at(probability, scene, branches.probability * strays)
    np.add.at(mse, scene, branches.probability[:, None] * squares)
    return probability, mse


def _misses_bound(truth: Real, probability: Real, mse: Real, bounds: Real) -> Mask:
    """Which scenes (S,) have an MSE so far above their bound that they deserve a warning."""
    far = np.where(probability < _RARE, _FAR, _FAR_WITH_OUTLIERS)
    rounding = _ROUNDING * (1 + energies(gains(truth)))
    return np.asarray(mse[:, -1] > far * bounds.trace(axis1=1, axis2=2) + rounding)


def _strays(offsets: Real, variances: Real) -> Real:
    """The chance (B,) that some Doppler or delay, normal about its offset, is an outlier."""
    distances, deviations = abs(offsets[..., 2:]), np.sqrt(variances[..., 2:])
    with np.errstate(divide="ignore"):
        # 1 - the product of (1 - beyond), in a form that keeps tiny chances and gives no -0.
        beyond = special.ndtr((distances - OUTLIER_BINS) / deviations)
        beyond += special.ndtr((-distances - OUTLIER_BINS) / deviations)
        chance: Real = 0 - np.expm1(np.log1p(-np.minimum(beyond, 1)).sum(axis=(1, 2)))
    return chance


def _unresolved(truth: Real, bounds: Real) -> Mask:
    """In which scenes (S,) the gap between two targets is small beside its deviation."""
    scenes, count, _ = truth.shape
    first, second = np.triu_indices(count, 1)
    gaps, pairs = truth[:, first, 2:] - truth[:, second, 2:], np.arange(len(first))
    # Each row takes the parameters to a pair's offset along its gap, in units of the gap.
    along = np.zeros((scenes, len(pairs), count, 4))
    along[:, pairs, first, 2:] = gaps / energies(gaps)[..., None]
    along[:, pairs, second] = -along[:, pairs, first]
    rows = along.reshape(scenes, len(pairs), 4 * count)
    return np.asarray((np.vecdot(rows @ bounds, rows) > _RESOLVED**-2).any(axis=1))
