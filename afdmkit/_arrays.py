"""Array type names, and the memory and threads that array work uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


@cache
def blas_threads() -> ThreadpoolController:
    # SciPy brings its own BLAS, which must be loaded to be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@cache
def keep_heap() -> None:
    """Stop glibc from handing each batch's memory back to the system, only to fault it in again.

    Once it has freed an array of some size, up to 32 MB, it keeps twice as much. This one is never
    touched, so it costs nothing. Page faults took a fifth to four fifths of a chain's time.
    """
    np.empty(31 * 2**20, np.uint8)


@contextmanager
def unbuffered() -> Iterator[None]:
    """Stop NumPy from copying rows into a buffer to lengthen its loops; frames are long enough."""
    with np.errstate():
        np.setbufsize(16)
        yield
