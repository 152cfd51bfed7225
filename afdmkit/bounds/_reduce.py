"""From bound matrices to the few numbers that one plots."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit.bounds._scenes import Bound
from afdmkit.model import bin_sizes

_DOPPLER, _DELAY, _ANGLE = 2, 3, 4


def reduce(matrix: Bound | ArrayLike, *, columns: int | None = None) -> Real:
    """Sum a bound's variances over the targets, as the paper does for its figures.

    Args:
        matrix: A `Bound`, or matrices of shape (..., C P, C P) for P targets of C columns.
            Matrices for each step, (..., P, C, C), give one row each; sum those over the steps.
        columns: C, which is 4, or 5 for targets with an angle. A `Bound` knows its own. Plain
            matrices are taken to have 4, with a warning if their size would also fit 5.

    Returns:
        The sums [gain, Doppler, delay, total], shape (..., 4), with Doppler and delay in square
        bins. With 5 columns, the angle's sum in square degrees comes before the total.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.bounds import reduce
        >>> reduce(np.diag([1, 2, 3, 4, 10, 20, 30, 40])).tolist()
        [33.0, 33.0, 44.0, 110.0]
    """
    return reduce_squares(_variances(matrix, columns))


def reduce_squares(squares: ArrayLike) -> Real:
    """Sum squared errors over the targets, so that they compare with what `reduce` gives.

    Args:
        squares: The squared errors or variances of [Re h, Im h, k, l], shape (..., P, 4), or
            (..., P, 5) with angles.

    Returns:
        The sums [gain, Doppler, delay, total], shape (..., 4), or (..., 5) with the angle's sum
        before the total.

    Examples:
        >>> from afdmkit.bounds import reduce_squares
        >>> reduce_squares([[1, 2, 3, 4], [10, 20, 30, 40]]).tolist()
        [33.0, 33.0, 44.0, 110.0]
    """
    values = np.asarray(squares)
    if values.dtype.kind not in "iuf" or values.ndim < 2 or values.shape[-1] not in (4, 5):
        raise InputError(
            "expected real squares (..., P, 4), or (..., P, 5) with angles; got "
            f"{values.dtype} values of shape {values.shape}."
        )
    real, imaginary, *places = np.moveaxis(values.sum(axis=-2, dtype=float), -1, 0)
    gain = real + imaginary
    return np.stack([gain, *places, sum(places, gain)], axis=-1)


def reduce_physical(
    matrix: Bound | ArrayLike,
    n: int,
    sample_rate: float,
    carrier: float,
    *,
    bistatic: bool = False,
    columns: int | None = None,
) -> Real:
    """Turn a bound into each target's root-mean-square error in metres and metres per second.

    Args:
        matrix: A `Bound`, or matrices of shape (..., C P, C P) for P targets of C columns.
        n: The number of subcarriers.
        sample_rate: The sample rate in Hz, which is `n` times the subcarrier spacing.
        carrier: The carrier frequency in Hz.
        bistatic: Give the path's length and its rate of change, in place of range and velocity.
        columns: C, as for `reduce`.

    Returns:
        The errors [range in m, velocity in m/s], shape (..., P, 2). With 5 columns, the angle's
        error in degrees comes third.

    Examples:
        An error of one bin in Doppler and one in delay, at the paper's settings:

        >>> import numpy as np
        >>> from afdmkit.bounds import reduce_physical
        >>> reduce_physical(np.eye(4), 256, 15.36e6, 50e9).round(1).tolist()
        [[9.8, 179.9]]
    """
    if not all(0 < value < np.inf for value in (n, sample_rate, carrier)):
        raise InputError(
            f"n, sample_rate and carrier must be positive, not {n}, {sample_rate} and {carrier}."
        )
    variances = _variances(matrix, columns)
    if (variances[..., _DOPPLER:] < 0).any():
        raise InputError("a bound has no negative variance, but this matrix does.")
    velocity, distance = bin_sizes(n, sample_rate, carrier, bistatic=bistatic)
    in_bins = np.sqrt(variances[..., [_DELAY, _DOPPLER]])
    return np.concatenate([in_bins * [distance, velocity], np.sqrt(variances[..., _ANGLE:])], -1)


def _variances(matrix: Bound | ArrayLike, columns: int | None) -> Real:
    """The diagonal, (..., P, C)."""
    if isinstance(matrix, Bound):
        if columns not in (None, matrix.columns):
            raise InputError(
                f"this bound's targets have {matrix.columns} columns, not {columns!r}. "
                "Leave columns out."
            )
        columns, matrix = matrix.columns, matrix.matrix
    width = 4 if columns is None else columns
    if width not in (4, 5):
        raise InputError(f"a target has 4 columns, or 5 with an angle, not {columns!r}.")
    values = np.asarray(matrix)
    shape = values.shape
    square = len(shape) >= 2 and shape[-1] == shape[-2]
    if values.dtype.kind not in "iuf" or not square or shape[-1] % width:
        raise InputError(
            f"expected a Bound or real matrices (..., {width}P, {width}P); got {values.dtype} "
            f"values of shape {shape}. Targets with an angle have columns = 5."
        )
    side = shape[-1]
    if columns is None and side and side % 5 == 0:
        warnings.warn(
            f"a matrix of side {side} is read as {side // 4} targets without angles, but it could "
            f"be {side // 5} targets with angles. Pass the Bound, or columns=4 or columns=5.",
            stacklevel=3,
        )
    diagonal = values.diagonal(0, -2, -1).astype(float)
    return diagonal.reshape(*shape[:-2], side // width, width)
