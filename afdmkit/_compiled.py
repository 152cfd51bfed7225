"""Loops that NumPy cannot vectorise, compiled by Numba when they are first called.

Importing Numba takes a few tenths of a second, so a process that calls no kernel never does.
"""

import sys
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Sums may be reordered and fused, which vectorises them. A kernel must not be given NaN.
_FAST_MATHS = {"reassoc", "contract", "nsz", "nnan"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATHS}
_loading = threading.Lock()


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` as machine code that releases the GIL.

    Each new mix of argument types compiles again, so pass writable, contiguous arrays of one
    type. A kernel cannot call another, and does not check its indices.
    """
    kernel: Callable[_Arguments, _Result] | None = None

    @wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        nonlocal kernel
        if kernel is None:
            with _loading:
                kernel = kernel or _dispatcher(function)
        return kernel(*arguments, **keywords)

    return call


def _dispatcher(function: Callable[..., Any]) -> Any:
    numba = _numba()
    try:
        # The cache lies beside the source or, if that is read-only, in the user's cache folder.
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        """Numba raises this event only for a kernel that it did not find in the cache."""

        def on_start(self, happening: Any) -> None:
            dispatcher = happening.data["dispatcher"]
            if dispatcher.py_func.__module__.startswith("afdmkit."):
                _announce(cached=dispatcher.stats.cache_path is not None)

        def on_end(self, happening: Any) -> None:
            pass

    event.register("numba:compile", Announcer())  # type: ignore[no-untyped-call]
    return numba


@cache
def _announce(*, cached: bool) -> None:
    then = (
        "Later runs reuse them."
        if cached
        else "To keep them for later runs, set NUMBA_CACHE_DIR to a folder that you can write."
    )
    print(f"Compiling afdmkit's kernels, which takes a few seconds. {then}", file=sys.stderr)
