"""What every form of the LMMSE estimate shares: its noise level, and the removal of its bias.

With M = G^H G + noise I, the estimate M^-1 G^H y of a unit-power symbol m has

    mean squared error = noise (M^-1)[m, m],    gain = 1 - mean squared error.
"""

import numpy as np
from scipy import linalg

from afdmkit._arrays import Array, Real

# With less noise than this share of the signal's power, rounding would spoil M's factors.
NOISE_FLOOR = 1e-10
# A symbol with less gain than this is not heard at all, and is erased.
FAINTEST = 1e-12


def scaled_noise(variance: float, scale: Real) -> Real:
    """The noise variance of frames that were divided by `scale`. It may be infinite."""
    with np.errstate(over="ignore"):
        return variance / scale / scale


def unbiasing(gains: Real) -> Real:
    """1 / gain for each symbol, or 0 for one that is not heard."""
    return np.asarray((gains > FAINTEST) / np.maximum(gains, FAINTEST))


def inverse_diagonal(lower: Array) -> Real:
    """The diagonal of M^-1, from the Cholesky factor L of M = L L^H."""
    inverse = linalg.get_lapack_funcs("trtri", [lower])(lower, lower=1)[0]
    return real_dot(inverse.T, inverse.T)


def real_dot(left: Array, right: Array) -> Real:
    """Re(left^H right) for each row."""
    products: Real = np.vecdot(left, right).real
    return products
