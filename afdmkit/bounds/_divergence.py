"""The divergence of an assumed Gaussian model from the true one, at one parameter vector."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError

AssumedModel = Callable[[Real], Sequence[ArrayLike | None]]

ROUNDING = 1e-9
"""A covariance may miss being Hermitian or positive by this share of its size."""


class Moments(NamedTuple):
    """The mean (M,), covariance (M, M) and pseudo-covariance E[e e^T] (M, M) of an observation."""

    mean: Complex
    covariance: Complex
    pseudo_covariance: Complex


class Divergence:
    """ln det Ca + tr(Ca^-1 C) + d^H Ca^-1 d, with d the true mean minus the assumed one.

    That is -E[L] for the log-likelihood L of equation (13) of the paper, less a constant.
    Raises LinAlgError where the model is not finite or Ca is not positive definite.
    """

    def __init__(self, assumed: AssumedModel, truth: Moments, point: Real) -> None:
        self.truth = truth
        parts = _evaluate(assumed, point, len(truth.mean))
        self.mean, self.covariance, self.mean_slopes, self.covariance_slopes = parts
        if not all(np.isfinite(part).all() for part in parts):
            raise np.linalg.LinAlgError("the assumed model is not finite")
        factor = cho_factor(self.covariance)
        self._precision = cho_solve(factor, np.eye(len(self.mean)))
        offset = truth.mean - self.mean
        self._pull = self._precision @ offset
        spread = np.vdot(self._precision, truth.covariance) + np.vdot(offset, self._pull)
        self.value = float(2 * np.log(factor[0].diagonal().real).sum() + spread.real)

    def gradient(self) -> Real:
        """-2 Re(mu'^H Ca^-1 d) + tr(Ca' Ca^-1 (Ca - C - d d^H) Ca^-1), for each parameter."""
        gradient: Real = -2 * (self.mean_slopes @ self._pull.conj()).real
        if len(self.covariance_slopes):
            excess = self._precision @ (self.covariance - self.truth.covariance) @ self._precision
            excess -= np.outer(self._pull, self._pull.conj())
            gradient += (_rows(self.covariance_slopes) @ excess.conj().ravel()).real
        return gradient

    def fisher(self) -> Real:
        """The assumed model's own Fisher matrix, which sets each parameter's scale."""
        fisher: Real = 2 * (self.mean_slopes.conj() @ self._precision @ self.mean_slopes.T).real
        if len(self.covariance_slopes):
            products = self._precision @ self.covariance_slopes
            fisher += _traces(products, products)
        return fisher

    def score_covariance(self) -> Real:
        """K, equation (15) of the paper, for a Gaussian deviation e from the true mean.

        The score is 2 Re(a^H e) + e^H B e plus a constant, with the `linear` part
        a = Ca^-1 (mu' + Ca' Ca^-1 d) and the `quadratic` part B = Ca^-1 Ca' Ca^-1. With the true
        pseudo-covariance P, entry (m, n) of its covariance is

            2 Re(a_m^H C a_n + a_m^H P conj(a_n)) + tr(B_m C B_n C) + tr(B_m P conj(B_n P)).
        """
        _, covariance, pseudo = self.truth
        linear = self.mean_slopes
        k = np.zeros((len(linear), len(linear)))
        if len(self.covariance_slopes):
            linear = linear + self.covariance_slopes @ self._pull
            quadratic = self._precision @ self.covariance_slopes @ self._precision
            proper, improper = quadratic @ covariance, quadratic @ pseudo
            k += _traces(proper, proper) + _traces(improper, improper.conj())
        linear = self._precision @ linear.T
        k += 2 * (linear.conj().T @ (covariance @ linear + pseudo @ linear.conj())).real
        return k


def require_hermitian(matrix: Complex, what: str) -> None:
    if np.abs(matrix - matrix.conj().T).max() > ROUNDING * np.abs(matrix).max():
        raise InputError(f"{what} must be Hermitian: equal to its conjugate transpose.")


def _evaluate(assumed: AssumedModel, point: Real, size: int) -> list[Complex]:
    """The model's four arrays. A constant covariance has an empty list of derivatives."""
    shapes = [(size,), (size, size), (len(point), size), (len(point), size, size)]
    expected = (
        f"the assumed model must return a mean {shapes[0]}, a covariance {shapes[1]}, and their "
        f"derivatives {shapes[2]} and {shapes[3]}, the last or None"
    )
    parts = assumed(point.copy())
    if not isinstance(parts, tuple | list) or len(parts) != 4:
        raise InputError(f"{expected}: four values in all.")
    if parts[3] is None:
        shapes[3] = (0, size, size)
        parts = [*parts[:3], np.empty(shapes[3])]
    arrays = [np.array(part, complex) for part in parts]
    if [array.shape for array in arrays] != shapes:
        raise InputError(f"{expected}; got {', '.join(str(array.shape) for array in arrays)}.")
    require_hermitian(arrays[1], "the assumed covariance")
    return arrays


def _rows(matrices: Complex) -> Complex:
    return matrices.reshape(len(matrices), -1)


def _traces(left: Complex, right: Complex) -> Real:
    """Re tr(left_m right_n)."""
    return (_rows(left) @ _rows(right.mT).T).real
