"""Array type names, and the memory and threads that array work uses."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import LibController, ThreadpoolController, register

Array = NDArray[Any]
Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_MULTI_THREADED, _SINGLE_THREADED = 0, 1


class _Accelerate(LibController):  # type: ignore[misc]
    """Apple's BLAS, which threadpoolctl does not know. From macOS 15 it has one thread or all."""

    user_api, internal_api = "blas", "accelerate"
    filename_prefixes = ("libblas.dylib",)
    check_symbols = ("BLASSetThreading",)

    def get_num_threads(self) -> int:
        return 1 if self.dynlib.BLASGetThreading() == _SINGLE_THREADED else os.cpu_count() or 1

    def set_num_threads(self, num_threads: int) -> None:
        self.dynlib.BLASSetThreading(_SINGLE_THREADED if num_threads == 1 else _MULTI_THREADED)

    def get_version(self) -> None:
        return None


register(_Accelerate)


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
