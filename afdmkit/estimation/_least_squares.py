"""Estimators that fit echoes of a known signal and treat all else as white noise."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError
from afdmkit.estimation._detection import check_false_alarm
from afdmkit.estimation._frames import (
    MORE_TARGETS,
    Estimates,
    UsableFrames,
    as_frames,
    check_request,
    estimate,
    screen,
)
from afdmkit.estimation._greedy import Solution, detect, is_loose, least_squares
from afdmkit.estimation._precision import Precision, check_precision, estimate_from_pilot
from afdmkit.model._aperture_echoes import observed_frames, observed_pilot
from afdmkit.model._echoes import Echoes, energies
from afdmkit.model._link import Link
from afdmkit.model._targets import Prior, as_targets, gains
from afdmkit.search._ambiguity import alias_warning
from afdmkit.search._search import TIED, check_prior, peel_batch


def sequential(
    received: ArrayLike,
    link: Link,
    count: int = 3,
    *,
    prior: Prior = "none",
    truth: ArrayLike | None = None,
    false_alarm: float | None = None,
    precision: Precision = "double",
) -> Estimates:
    """Estimate targets as the paper does: fit the strongest pilot echo, subtract it, and repeat.

    With v(k, l) the pilot's echo and r what the earlier steps left of the frame, a step takes

        (k, l) = argmax |v(k, l)^H r|^2     as in equation (42) of the paper
        h = v^H r / |v|^2                   as in equation (41)

    The targets that are still to come bias each step, so its bound is the LB of Case 2.

    Args:
        received: Demodulated frames y, shape (F, N) or (N,), or (F, antennas, N) for an array.
        link: The waveform, pilot and search box. Each of its bursts gives one set of targets.
        count: The number of targets P to find.
        prior: With "delay" or "doppler_delay", those parameters come from `truth`, and the steps
            go by falling true |h|.
        truth: The true targets for a prior, shape (P, 4), or one such set for each result.
        false_alarm: If given, each frame gets as many steps as `joint` finds targets, up to
            `count`. What a step leaves of a target would otherwise count as another.
        precision: "single" is several times as fast, and agrees with "double" to 1e-3 bins. It has
            no effect under a prior, with a window, a burst or an array, or in a wide search box.

    Returns:
        Rows [Re h, Im h, k, l] of shape (F, P, 4), with k and l in bins, and a flag for each frame.

    Examples:
        >>> from afdmkit.estimation import sequential
        >>> from afdmkit.model import Link
        >>> link = Link.paper(pilot_length=16)
        >>> _, received = link.simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> sequential(received, link, 1).targets.round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """
    frames = as_frames(received, link)
    check_request(link, count, radar=True)
    check_prior(prior, truth)
    check_false_alarm(false_alarm)
    check_precision(precision)
    echoes = observed_pilot(link)
    known = None
    if truth is not None and prior != "none":
        if false_alarm is not None:
            raise InputError(
                f"the prior {prior!r} already gives the number of targets. "
                "Leave out false_alarm, or choose the prior 'none'."
            )
        known = _in_step_order(truth, len(frames), count, len(link.columns))

    # A known delay leaves only the aliases along Doppler.
    searched = replace(link, l_max=0, window=False) if prior == "delay" else link
    doubt = None if prior == "doppler_delay" else alias_warning(searched)
    if known is None:
        method = partial(_peel, count=count, false_alarm=false_alarm)
        return estimate_from_pilot(frames, link, count, method, precision, doubt)

    def solve(batch: UsableFrames) -> tuple[Real, Array]:
        steps = known[batch.rows]
        return peel_batch(batch.samples(link), echoes, count, steps, prior)[0], np.array("")

    return estimate(frames, link, count, solve, doubt=doubt)


def joint(
    received: ArrayLike,
    link: Link,
    count: int = 3,
    *,
    false_alarm: float | None = None,
    precision: Precision = "double",
) -> Estimates:
    """Estimate all targets at once, by least squares over their pilot echoes v(k, l).

        minimise |y - sum over i of h_i v(k_i, l_i)|^2

    This treats the data as white noise, and so maximises the likelihood in equation (19) of the
    paper. Its bound is the Case 1 MCRB.

    Args:
        received: Demodulated frames y, shape (F, N) or (N,), or (F, antennas, N) for an array.
        link: The waveform, pilot and search box. Each of its bursts gives one set of targets.
        count: The number of targets P to find, or the most with `false_alarm`.
        false_alarm: The probability that a frame of noise alone yields a target. If given, targets
            are added only while the residual's peak stands out from the residual's own level.
        precision: "single" is several times as fast, as for `sequential`.

    Returns:
        Rows [Re h, Im h, k, l] of shape (F, P, 4), with k and l in bins, and a flag for each frame.

    Examples:
        >>> from afdmkit.estimation import joint
        >>> from afdmkit.model import Link
        >>> link = Link.paper(pilot_length=16)
        >>> _, received = link.simulate([[0.8, 0.5, 0.3, 4], [0, 0.4, -0.6, 7]], frames=1)
        >>> joint(received, link, 3, false_alarm=1e-3).targets[0, :, 2:].round(1)
        array([[ 0.3,  4. ],
               [-0.6,  7. ],
               [ nan,  nan]])
    """
    frames = as_frames(received, link)
    check_request(link, count, radar=True)
    check_false_alarm(false_alarm)
    check_precision(precision)
    method = partial(least_squares, count=count, false_alarm=false_alarm)
    return estimate_from_pilot(frames, link, count, method, precision, alias_warning(link))


def known_data(
    received: ArrayLike,
    sent: ArrayLike,
    link: Link,
    count: int = 3,
    *,
    false_alarm: float | None = None,
) -> Estimates:
    """Estimate targets as a monostatic radar can, which knows the whole frame x that it sent.

        minimise |y - H x|^2     over the targets in H, with y as in equation (4) of the paper

    Its bound is the CRB with known data.

    Args:
        received: Demodulated frames y, shape (F, N) or (N,), or (F, antennas, N) for an array.
        sent: The sent frames x, with pilot and data, shape (F, N) or (N,).
        link: The waveform and search box. Each of its bursts gives one set of targets.
        count: The number of targets P to find, or the most with `false_alarm`.
        false_alarm: As for `joint`, with a threshold that follows what is sent.

    Returns:
        Rows [Re h, Im h, k, l] of shape (F, P, 4), with k and l in bins, and a flag for each frame.

    Examples:
        >>> from afdmkit.estimation import known_data
        >>> from afdmkit.model import Link
        >>> link = Link.paper()
        >>> sent, received = link.simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> known_data(received, sent, link, 1).targets.round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """
    frames, symbols = as_frames(received, link), as_frames(sent, link, "sent")
    if len(symbols) != len(frames):
        counts = len(frames) * link.burst, len(symbols) * link.burst
        raise InputError(f"{counts[0]} received frames need as many sent, not {counts[1]}.")
    check_request(link, count, radar=True)
    check_false_alarm(false_alarm)
    sizes, faults = screen(symbols, name="sent frame")

    def solve(batch: UsableFrames) -> tuple[Real, Array]:
        known, scale = symbols[batch.rows].astype(complex), sizes[batch.rows, None]
        echoes = observed_frames(known / scale, link)
        samples = batch.samples(link)
        targets, flags, _ = least_squares(samples, echoes, energies(samples), count, false_alarm)
        targets[..., :2] /= scale[..., None]
        return targets, flags

    # Data that reaches the observed samples breaks the pilot's aliases.
    pilot_alone = link.window or not link.layout.data_count
    doubt = alias_warning(link) if pilot_alone else None
    return estimate(frames, link, count, solve, doubt=doubt, faults=faults)


def _peel(
    frames: Array, echoes: Echoes, energy: Real, count: int, false_alarm: float | None
) -> Solution:
    """`count` steps of the sequential estimator, or as many as `detect` finds targets."""
    if false_alarm is None:
        targets, rivals, sways = peel_batch(frames, echoes, count, within=TIED)
        doubtful = (rivals[..., 0] > 0) | is_loose(sways, energy[:, None])
        return Solution(targets, np.full(len(frames), "", object), np.asarray(doubtful.any(axis=1)))
    targets, flags, delicate = detect(frames, echoes, energy, count, false_alarm)
    found = np.isfinite(targets[..., 0])
    if most := int(found.sum(axis=1).max()):
        steps, rivals, sways = peel_batch(frames, echoes, most, within=TIED)
        targets[found] = steps[found[:, :most]]
        doubtful = (rivals[..., 0] > 0) | is_loose(sways, energy[:, None])
        delicate |= (doubtful & found[:, :most]).any(axis=1)
    return Solution(targets, np.where(flags == MORE_TARGETS, flags, ""), delicate)


def _in_step_order(truth: ArrayLike, frames: int, count: int, columns: int) -> Real:
    """The `count` strongest true targets of each frame, strongest first: (F, count, C)."""
    rows = as_targets(truth, columns)
    if rows.shape[:-2] not in ((), (frames,)):
        raise InputError(
            f"truth must have shape (P, {columns}) or ({frames}, P, {columns}), not {rows.shape}."
        )
    if rows.shape[-2] < count:
        raise InputError(
            f"a prior for {count} steps needs as many true targets, not {rows.shape[-2]}. "
            "Lower count."
        )
    if not np.isfinite(rows).all():
        raise InputError("truth must be finite; it holds NaN or infinity.")
    order = np.argsort(-np.abs(gains(rows)), axis=-1, kind="stable")[..., :count, None]
    return np.broadcast_to(np.take_along_axis(rows, order, axis=-2), (frames, count, columns))
