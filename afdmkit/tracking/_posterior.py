"""The posterior Cramér-Rao bound on the states of moving targets."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from afdmkit._arrays import Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.tracking._motion import Motion


def posterior_crb(times: ArrayLike, covariance: ArrayLike, motion: Motion) -> Real:
    """Return the least error covariance that any tracker can have: the posterior CRB.

    The information J grows with each measurement, and the targets' manoeuvres erase some of it:

        J_t = (F J_(t-1)^-1 F^T + Q)^-1 + H^T R_t^-1 H

    H picks the measured part of the state. The recursion runs over all targets together, and
    assumes that no measurement is missed or given to the wrong target.

    Args:
        times: Rising times in seconds, (T,).
        covariance: R at each time, (T, P, M, P, M). Take it from `measurement_covariance`, for the
            true targets. A target whose R is NaN is not measured then.
        motion: How the targets move, which gives F and Q.

    Returns:
        Each target's block of J^-1, (T, P, D, D). It is NaN until the target is first measured.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.tracking import Motion
        >>> once = np.eye(2).reshape(1, 2, 1, 2)
        >>> posterior_crb([0, 0, 0, 0], [once] * 4, Motion())[:, 0, 0, 0].round(2)
        array([1.  , 0.5 , 0.33, 0.25])
    """
    instants, noises = np.asarray(times, float), np.asarray(covariance, float)
    size, measured = motion.size, motion.measured
    count = noises.shape[1] if noises.ndim == 5 else 0
    if instants.ndim != 1 or noises.shape != (len(instants), count, measured, count, measured):
        raise InputError(
            f"expected times (T,) and a covariance (T, P, {measured}, P, {measured}); got "
            f"{instants.shape} and {noises.shape}."
        )
    steps = np.diff(instants, prepend=instants[:1])
    if not (np.isfinite(steps) & (steps >= 0)).all():
        raise InputError("times must be finite and never fall.")
    joint, known = np.zeros((count * size, count * size)), np.zeros(count, bool)
    bound, each = np.full((len(instants), count, size, size), np.nan), np.eye(count)
    for own, seconds, noise in zip(bound, steps, noises, strict=True):
        transition = np.kron(each, motion.transition(seconds))
        joint = transition @ joint @ transition.T + np.kron(np.diag(known), motion.noise(seconds))
        seen = np.isfinite(np.einsum("pipj->p", noise))
        joint = _measured(joint, noise, np.flatnonzero(seen), known, motion)
        known |= seen
        own[known] = np.einsum("pipj->pij", joint.reshape(count, size, count, size))[known]
    return bound


def _measured(joint: Real, noise: Real, seen: Indices, known: Mask, motion: Motion) -> Real:
    """The bound after measuring the `seen` targets, of which those not `known` have no prior.

    A new target's state is its measurement, so its error is that measurement's. The others'
    innovations then correct all states, the new ones too, as their errors are correlated.
    """
    size, measured, total = motion.size, motion.measured, len(joint)
    noise = noise[seen][:, :, seen].reshape(len(seen) * measured, len(seen) * measured)
    # H, which picks the measured numbers out of all the states.
    picks = np.eye(total)[(size * seen[:, None] + np.arange(measured)).ravel()]
    new = ~known[seen].repeat(measured)
    # Errors and innovations are linear in two sources: the prior's errors and the noise.
    sources = block_diag(joint, noise)
    errors = np.hstack([np.eye(total), picks.T * new])
    innovations = np.hstack([-picks, np.eye(len(picks))])[~new]
    shared = errors @ sources @ innovations.T
    kalman_gain = np.linalg.solve(innovations @ sources @ innovations.T, shared.T).T
    errors -= kalman_gain @ innovations
    after: Real = errors @ sources @ errors.T
    if motion.angles:
        # A new target's angle rate is not measured, so it starts from its prior.
        rates = size * seen[new[::measured]] + measured
        after[rates, rates] = motion.angle_rate**2
    return after
