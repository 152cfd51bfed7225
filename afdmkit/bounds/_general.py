"""The MCRB of any assumed circular Gaussian model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.bounds._derivatives import observed_samples
from afdmkit.bounds._divergence import AssumedModel, Divergence, Moments, require_hermitian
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

_STEP = 1e-4
_NEWTON_STEPS = 8
_SETTLED = 1e-7


@dataclass(frozen=True, eq=False)
class GeneralBound:
    """The `pseudotrue` point (D,), and there `j`, `k` and the bound `matrix`, each (D, D).

    `flag` is empty where the bound holds. Otherwise it says why not, `matrix` is NaN, and the
    other fields describe the point where the search ended.
    """

    pseudotrue: Real
    j: Real
    k: Real
    matrix: Real
    flag: str


def true_moments(targets: ArrayLike, link: Link) -> Moments:
    """The mean, covariance and pseudo-covariance of the samples y[link.observed] of one scene."""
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
    """J^-1 K J^-1 for a receiver that assumes `assumed` when y is Gaussian with these moments.

    `assumed(theta)` takes D real parameters. It returns its mean (M,), its covariance (M, M) and
    their derivatives, (D, M) and (D, M, M); the last is None for a constant covariance. The
    pseudotrue point is the minimum of the divergence that lies downhill from `start` (D,).

    A receiver estimates a level in four samples, and takes their variance for 1 when it is 2:

    >>> def assumed(theta):
    ...     return theta[0] * np.ones(4), np.eye(4), np.ones((1, 4)), None
    >>> bound = general_mcrb(assumed, np.full(4, 3.0), 2 * np.eye(4), start=[0])
    >>> bound.pseudotrue.round(6), bound.matrix.round(6)
    (array([3.]), array([[0.25]]))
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
    if powers[0] < -1e-9 * powers[-1]:
        raise InputError("the true covariance must have no negative eigenvalue.")
    return truth


def _deviations(at: Divergence) -> Real:
    """How far each parameter alone must move before the assumed model could notice."""
    information = at.fisher().diagonal()
    return 1 / np.sqrt(np.where(information > 0, information, 1))


def _descend(assumed: AssumedModel, truth: Moments, start: Real, deviations: Real) -> Real:
    def objective(offset: Real) -> tuple[float, Real]:
        try:
            at = Divergence(assumed, truth, start + deviations * offset)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(offset)
        return at.value, deviations * at.gradient()

    with np.errstate(all="ignore"):
        fit = minimize(objective, np.zeros_like(start), jac=True, method="BFGS")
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
        flags = {
            WRONG_DERIVATIVES: not consistent,
            SINGULAR: singular[0],
            INDEFINITE: indefinite[0],
            UNSETTLED: (np.abs(step) > _SETTLED * scales + 1e-14 * np.abs(point)).any(),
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
            allowed = 1e-4 * np.linalg.norm(change) + 1e-11 * np.linalg.norm(value)
            consistent &= bool(np.linalg.norm(change - expected) <= allowed)
    j = np.array(rows)
    return (j + j.T) / 2, consistent
