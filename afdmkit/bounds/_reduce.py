"""From bound matrices to the few numbers that one plots."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit.model import bin_sizes


def reduce(matrix: ArrayLike, *, columns: int = 4) -> Real:
    """The paper's sums over targets, [gain, Doppler, delay, total]: (..., 4P, 4P) to (..., 4).

    Per-step matrices (..., P, 4, 4) give (..., P, 4); sum those over the steps. Targets with an
    angle need `columns` = 5, and give [gain, Doppler, delay, angle, total].

    >>> reduce(np.diag([1, 2, 3, 4, 10, 20, 30, 40])).tolist()
    [33.0, 33.0, 44.0, 110.0]
    """
    return reduce_squares(_variances(matrix, columns))


def reduce_squares(squares: ArrayLike) -> Real:
    """`reduce` for the squared errors or variances of [Re h, Im h, k, l]: (..., P, 4) to (..., 4).

    With angles, (..., P, 5) gives (..., 5).

    >>> reduce_squares([[1, 2, 3, 4], [10, 20, 30, 40]]).tolist()
    [33.0, 33.0, 44.0, 110.0]
    """
    values = np.asarray(squares)
    if values.dtype.kind not in "iuf" or values.ndim < 2 or values.shape[-1] not in (4, 5):
        raise InputError(
            f"expected real squares (..., P, 4); got {values.dtype} values of shape {values.shape}."
        )
    real, imaginary, *places = np.moveaxis(values.sum(axis=-2, dtype=float), -1, 0)
    gain = real + imaginary
    return np.stack([gain, *places, sum(places, gain)], axis=-1)


def reduce_physical(
    matrix: ArrayLike,
    n: int,
    sample_rate: float,
    carrier: float,
    *,
    bistatic: bool = False,
    columns: int = 4,
) -> Real:
    """Each target's root-mean-square error, [range in m, velocity in m/s].

    (..., 4P, 4P) gives (..., P, 2). Rates are in hertz. `bistatic` gives the path's length and
    its rate of change in place of range and velocity. With `columns` = 5, the angle's error in
    degrees comes third.
    """
    if not all(0 < value < np.inf for value in (n, sample_rate, carrier)):
        raise InputError(
            f"n, sample_rate and carrier must be positive, not {n}, {sample_rate} and {carrier}."
        )
    variances = _variances(matrix, columns)[..., [3, 2, 4][: columns - 2]]
    if (variances < 0).any():
        raise InputError("a bound has no negative variance, but this matrix does.")
    velocity, distance = bin_sizes(n, sample_rate, carrier, bistatic=bistatic)
    errors: Real = np.sqrt(variances) * [distance, velocity, 1][: columns - 2]
    return errors


def _variances(matrix: ArrayLike, columns: int) -> Real:
    """The diagonal, (..., P, columns)."""
    if columns not in (4, 5):
        raise InputError(f"a target has 4 columns, or 5 with an angle, not {columns!r}.")
    values = np.asarray(matrix)
    shape = values.shape
    square = len(shape) >= 2 and shape[-1] == shape[-2]
    if values.dtype.kind not in "iuf" or not square or shape[-1] % columns:
        raise InputError(
            f"expected real matrices (..., {columns}P, {columns}P), such as a Bound's .matrix; got "
            f"{values.dtype} values of shape {shape}. Targets with an angle have columns = 5."
        )
    diagonal = values.diagonal(0, -2, -1).astype(float)
    return diagonal.reshape(*shape[:-2], shape[-1] // columns, columns)
