"""Arrays that are written a block of rows at a time."""

from collections.abc import Iterator
from math import prod
from typing import Any, Protocol

import numpy as np

from afdmkit._arrays import Array

_BLOCK_VALUES = 2**20


class Rows(Protocol):
    """A NumPy array, an h5py dataset, or anything else whose rows can be sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


def blocks(array: Rows, values: int = _BLOCK_VALUES) -> Iterator[Array]:
    """The array in order, about `values` numbers at a time."""
    if not array.shape:
        yield np.asarray(array).reshape(1)
    elif prod(array.shape):
        length = array.shape[0]
        step = max(1, values // prod(array.shape[1:]))
        for start in range(0, length, step):
            yield np.asarray(array[start : min(start + step, length)])
