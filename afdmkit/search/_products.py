"""A matrix product in single precision, in which a frame's result does not depend on its batch."""

import numpy as np

from afdmkit._arrays import Array
from afdmkit._compiled import compiled, multiply


def product(rows: Array, matrix: Array) -> Array:
    """`rows` (..., K) @ `matrix` (K, L), as (..., L)."""
    flat = np.ascontiguousarray(rows).reshape(-1, len(matrix))
    return _product(flat, matrix).reshape(*rows.shape[:-1], matrix.shape[1])


@compiled
def _product(a: Array, b: Array) -> Array:
    result = np.empty((len(a), b.shape[1]), np.float32)
    multiply(a, b, result)
    return result
