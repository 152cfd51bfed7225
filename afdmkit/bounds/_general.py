"""The MCRB of any assumed circular Gaussian model."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.bounds._derivatives import observed_samples
from afdmkit.bounds._divergence import (
    ROUNDING,
    AssumedModel,
    Divergence,
    Moments,
    require_hermitian,
)
from afdmkit.bounds._information import invert
from afdmkit.bounds._scenes import INDEFINITE, Scenes
from afdmkit.model import Link
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._dense import require_dense
from afdmkit.model._link import band_of

SINGULAR = "ill-conditioned: J is too near singular to leave six digits, so no bound is given."
UNSETTLED = (
    "no pseudotrue point: the search from start found no interior minimum of the divergence. "
    "Start closer to it."
)
WRONG_DERIVATIVES = (
    "wrong derivatives: those that the model returns differ from its finite differences."
)

# Central differences over this share of a parameter's scale leave about eight digits.
_STEP = 1e-4
# Newton's method doubles the digits with each step, so more would not help.
_NEWTON_STEPS = 8
# A point has settled when the next step is under this share of each parameter's scale.
_SETTLED = 1e-7
# Derivatives are wrong if they miss a finite difference by more than this share of it.
_MISMATCH = 1e-4


@dataclass(frozen=True, eq=False)
class GeneralBound:
    """What `general_mcrb` finds for a model of D real parameters.

    Attributes:
        pseudotrue: The parameters at which the assumed model is nearest the truth, shape (D,).
        j: The mean curvature of the assumed log-likelihood there, shape (D, D).
        k: The covariance of its gradient there, shape (D, D).
        matrix: The bound J^-1 K J^-1, shape (D, D).
        flag: Empty where the bound holds. Otherwise it says why not, `matrix` is NaN, and the
            other fields describe the point where the search ended.

    Examples:
        Where the assumed model is the true one, J and K are equal:

        >>> from afdmkit.bounds import general_mcrb
        >>> bound = general_mcrb(lambda level: (level, [[1]], [[1]], None), [3], [[1]], start=[0])
        >>> bound.j.round(6).tolist(), bound.k.round(6).tolist(), bound.flag
        ([[2.0]], [[2.0]], '')
    """

    pseudotrue: Real
    j: Real
    k: Real
    matrix: Real
    flag: str


def true_moments(targets: ArrayLike, link: Link) -> Moments:
    """Return the true mean and covariance of a received frame, as `general_mcrb` takes them.

    With H the channel, x the pilot, R the covariance of the data and s the noise variance,

        mu = H x               equation (7) of the paper
        C = H R H^H + s I      equation (8)

    Args:
        targets: One scene's rows [Re h, Im h, k, l], shape (P, 4), with k and l in bins.
        link: A link of one antenna and one frame, with its noise variance.

    Returns:
        The `mean` (M,), `covariance` (M, M) and `pseudo_covariance` (M, M) of the M samples
        `y[link.observed]`. The last is H R H^T for real symbols such as BPSK, and otherwise zero.

    Examples:
        Away from the pilots, a path of gain 2 brings data of power 4, and the noise adds 0.01:

        >>> from afdmkit.bounds import true_moments
        >>> from afdmkit.model import Link
        >>> moments = true_moments([[2, 0, 0, 0]], Link.paper(n=64, l_max=3, snr_db=20))
        >>> print(f"{moments.covariance[1, 1].real:.2f}")
        4.01
    """
    purpose = "the true covariance"
    require_dense(link.n, purpose)
    scenes = Scenes(targets, link, purpose)
    if np.ndim(targets) != 2 or not scenes.finite.all():
        raise InputError(f"{purpose} takes one scene of finite targets, (P, 4).")
    channel = CyclicChannel(scenes.targets[0], band_of(link))
    carriers = link.waveform.to_time(np.eye(link.n, dtype=complex))
    matrix = np.transpose([observed_samples(link, channel.apply(frame)) for frame in carriers])
    leak: Complex = matrix[:, link.layout.data]
    covariance = leak @ leak.conj().T + scenes.noise_variance * np.eye(len(leak))
    pseudo = leak @ leak.T if link.layout.constellation.real else np.zeros_like(covariance)
    return Moments(matrix @ link.layout.pilot, covariance, pseudo)


def general_mcrb(
    assumed: AssumedModel,
    mean: ArrayLike,
    covariance: ArrayLike,
    pseudo_covariance: ArrayLike | None = None,
    *,
    start: ArrayLike,
) -> GeneralBound:
    """Return the misspecified Cramér-Rao bound of a receiver with a Gaussian model of your own.

    The receiver maximises the log-likelihood L of its `assumed` model, while the observation is
    Gaussian with the true moments. Means E are over that true distribution:

        pseudotrue = argmin -E[L]                 equation (17) of the paper
        J = -E[L''],    K = E[L' L'^T]            equations (14) and (15)
        MCRB = J^-1 K J^-1                        equation (16)

    Args:
        assumed: A function of D real parameters. It returns its mean (M,), its covariance (M, M)
            and their derivatives, (D, M) and (D, M, M). The last is None for a constant covariance.
        mean: The true mean, shape (M,).
        covariance: The true covariance, shape (M, M).
        pseudo_covariance: The true E[e e^T] of the deviation e from the mean. None is zero.
        start: Where the search starts, shape (D,). It finds the minimum that lies downhill.

    Returns:
        The pseudotrue point, and there J, K and the bound.

    Examples:
        A receiver estimates a level in four samples, and takes their variance for 1 when it is 2:

        >>> import numpy as np
        >>> from afdmkit.bounds import general_mcrb
        >>> assumed = lambda level: (level * np.ones(4), np.eye(4), np.ones((1, 4)), None)
        >>> bound = general_mcrb(assumed, np.full(4, 3.0), 2 * np.eye(4), start=[0])
        >>> bound.pseudotrue.round(6).tolist(), bound.matrix.round(6).tolist()
        ([3.0], [[0.25]])
    """
    truth = _as_moments(mean, covariance, pseudo_covariance)
    point = np.asarray(start)
    if point.dtype.kind not in "iuf" or point.ndim != 1 or not point.size:
        raise InputError(f"start must be a list of real parameters, not {start!r}.")
    try:
        first = Divergence(assumed, truth, point.astype(float))
    except np.linalg.LinAlgError:
        raise InputError(
            "at start, the assumed model must be finite and its covariance positive definite."
        ) from None
    point = _descend(assumed, truth, point.astype(float), _deviations(first))
    try:
        return _settle(assumed, truth, point)
    except np.linalg.LinAlgError:
        j, k, matrix = np.full((3, len(point), len(point)), np.nan)
        return GeneralBound(point, j, k, matrix, UNSETTLED)


def _as_moments(mean: ArrayLike, covariance: ArrayLike, pseudo: ArrayLike | None) -> Moments:
    pseudo = np.zeros(np.shape(covariance)) if pseudo is None else pseudo
    truth = Moments(*(np.asarray(part, complex) for part in (mean, covariance, pseudo)))
    size, shapes = truth.mean.size, [part.shape for part in truth]
    if not size or shapes != [(size,), (size, size), (size, size)]:
        raise InputError(f"the true moments must have shapes (M,), (M, M) and (M, M): {shapes}.")
    require_dense(size, "the general MCRB")
    if not all(np.isfinite(part).all() for part in truth):
        raise InputError("the true moments must be finite; these hold NaN or infinity.")
    require_hermitian(truth.covariance, "the true covariance")
    powers = np.linalg.eigvalsh(truth.covariance)
    if powers[0] < -ROUNDING * powers[-1]:
        raise InputError("the true covariance must have no negative eigenvalue.")
    return truth


def _deviations(at: Divergence) -> Real:
    """How far each parameter alone must move before the assumed model could notice."""
    information = at.fisher().diagonal()
    return 1 / np.sqrt(np.where(information > 0, information, 1))


def _descend(assumed: AssumedModel, truth: Moments, start: Real, deviations: Real) -> Real:
    """Near the divergence's minimum, by BFGS on parameters that `deviations` make comparable."""

    def objective(offset: Real) -> tuple[float, Real]:
        try:
            at = Divergence(assumed, truth, start + deviations * offset)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(offset)
        return at.value, deviations * at.gradient()

    with np.errstate(all="ignore"):
        fit = scipy.optimize.minimize(objective, np.zeros_like(start), jac=True, method="BFGS")
    point: Real = start + deviations * fit.x
    return point


def _settle(assumed: AssumedModel, truth: Moments, point: Real) -> GeneralBound:
    """Newton steps to the last digits of the minimum, and the bound there."""
    step = np.zeros_like(point)
    for _ in range(_NEWTON_STEPS):
        point = point - step
        at = Divergence(assumed, truth, point)
        deviations = _deviations(at)
        # A model that barely depends on a parameter must not license long steps in it.
        scales = np.minimum(deviations, np.maximum(np.abs(point), 1))
        j, consistent = _hessian(assumed, at, point, _STEP * scales)
        inverse, singular, indefinite = invert(j[None], 1 / deviations[None], 1)
        step = inverse[0] @ at.gradient()
        # No step can be finer than the last digits of the point itself.
        settled = _SETTLED * scales + 1e-14 * np.abs(point)
        flags = {
            WRONG_DERIVATIVES: not consistent,
            SINGULAR: singular[0],
            INDEFINITE: indefinite[0],
            UNSETTLED: (np.abs(step) > settled).any(),
        }
        flag = next((reason for reason, raised in flags.items() if raised), "")
        if flag != UNSETTLED:
            break
    k = at.score_covariance()
    matrix = np.full_like(k, np.nan) if flag else inverse[0] @ k @ inverse[0]
    return GeneralBound(point, j, k, (matrix + matrix.T) / 2, flag)


def _hessian(assumed: AssumedModel, at: Divergence, point: Real, steps: Real) -> tuple[Real, bool]:
    """J by central differences of the gradient, and whether the model's derivatives are right."""
    rows, consistent = [], True
    for index, step in enumerate(np.diag(np.maximum(steps, 1e-12 * np.abs(point)))):
        above, below = (Divergence(assumed, at.truth, point + way * step) for way in (1, -1))
        width = ((point + step) - (point - step))[index]
        rows.append((above.gradient() - below.gradient()) / width)
        slope = at.covariance_slopes[index] if len(at.covariance_slopes) else 0
        for value, change, expected in (
            (at.mean, above.mean - below.mean, width * at.mean_slopes[index]),
            (at.covariance, above.covariance - below.covariance, width * slope),
        ):
            # The second term is the rounding of a difference between two large values.
            allowed = _MISMATCH * np.linalg.norm(change) + 1e-11 * np.linalg.norm(value)
            consistent &= bool(np.linalg.norm(change - expected) <= allowed)
    j = np.array(rows)
    return (j + j.T) / 2, consistent
