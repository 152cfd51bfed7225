"""Inverting information matrices, or finding that too few digits would be left."""

import numpy as np

from afdmkit._arrays import Array, Complex, Mask, Real
from afdmkit.model import Link
from afdmkit.model._targets import gains

# Double precision has 16 digits, and a bound must keep 6.
_MAX_CONDITION = 1e10


def real_gram(left: Complex, right: Complex) -> Real:
    """Re(left_m^H right_n) for rows (..., M, N) and (..., M', N): (..., M, M')."""
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    gram: Real = left.view(float) @ right.view(float).mT
    return gram


def natural_scales(targets: Real, link: Link) -> Real:
    """(..., P, C): 1 for the gain's parts and |h| per cell for the rest, so that all compare.

    Scaling by a matrix's own diagonal would pass off a row of rounding errors as information.
    """
    scales = np.ones_like(targets)
    scales[..., 2:] = np.abs(gains(targets))[..., None]
    scales[..., 2:] /= link.resolution
    scales[..., 4:] *= np.radians(1)
    return scales


def invert(information: Real, scales: Real, typical: Array | float = 0) -> tuple[Real, Mask, Mask]:
    """The inverses of symmetric matrices (..., D, D), and which are singular or indefinite.

    Rows and columns are first divided by `scales` (..., D). Eigenvalues are judged against the
    largest, or against `typical` if that is larger. The inverse of a singular matrix is NaN.
    """
    with np.errstate(all="ignore"):
        outer = scales[..., :, None] * scales[..., None, :]
        scaled = information / outer
        scaled[~np.isfinite(scaled).all(axis=(-2, -1))] = 0
        values, vectors = np.linalg.eigh(scaled)
        sizes = np.abs(values)
        least = np.maximum(sizes.max(axis=-1), typical) / _MAX_CONDITION
        singular = sizes.min(axis=-1) <= least
        values[singular] = np.nan
        inverse = (vectors / values[..., None, :]) @ vectors.mT / outer
    return (inverse + inverse.mT) / 2, singular, values[..., 0] < 0
