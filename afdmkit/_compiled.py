"""Loops that NumPy cannot vectorise, compiled by Numba when they are first called.

Importing Numba takes a few tenths of a second, so a process that calls no kernel never does.
"""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Sums may be reordered and fused, which vectorises them. A kernel must not be given NaN.
_FAST_MATHS = {"reassoc", "contract", "nsz", "nnan"}
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATHS}
_QUIET_SECONDS = 15

_dispatchers: list[Any] = []
_loading = threading.Lock()
_unregistered: list[Callable[..., Any]] = []


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` as machine code that releases the GIL.

    Each new mix of argument types compiles again, so pass writable, contiguous arrays of one
    type. A kernel may call only `multiply` and `kernel_part`s of its own file, since Numba's cache
    watches no other file. It does not check its indices.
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


def kernel_part(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let kernels call `function`, which is then compiled into them."""
    _unregistered.append(function)
    return function


def multiply(a: Any, b: Any, out: Any) -> None:
    """`out` = `a` @ `b` for contiguous float32 matrices, with every row summed in one order.

    BLAS is no faster at these sizes, and its order depends on a row's place in its batch. That
    would move an estimate by about 1e-6 bins between a live run and its replay. Kernels get the
    loops in `_vectors`; this body serves only when Numba is switched off for a debugger.
    """
    out[:] = a @ b


def _dispatcher(function: Callable[..., Any]) -> Any:
    numba = _numba()
    while _unregistered:
        numba.extending.register_jitable(**_OPTIONS)(_unregistered.pop())
    try:
        # The cache lies beside the source or, if that is read-only, in the user's cache folder.
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        dispatcher = numba.njit(**_OPTIONS)(function)
    _dispatchers.append(dispatcher)
    return dispatcher


@cache
def _numba() -> Any:
    import numba.extending
    from numba.core import event

    from afdmkit._vectors import multiply_in_patches

    class Announcer(event.Listener):
        """Numba raises this event only for a function that it did not find in the cache."""

        def on_start(self, happening: Any) -> None:
            if (dispatcher := happening.data["dispatcher"]) in _dispatchers:
                _announce(dispatcher.stats.cache_path)

        def on_end(self, happening: Any) -> None:
            pass

    event.register("numba:compile", Announcer())  # type: ignore[no-untyped-call]
    numba.extending.overload(multiply, jit_options=_OPTIONS, strict=False)(
        lambda a, b, out: multiply_in_patches
    )
    return numba


@cache
def _announce(folder: str | None) -> None:
    """Say that kernels are compiled for the cache in `folder`, unless a worker has just done so."""
    advice = "To keep them, set NUMBA_CACHE_DIR to a folder that you can write."
    if folder:
        advice, mark = "Later runs reuse them.", Path(folder, "announced")
        with suppress(OSError):
            if mark.exists() and 0 <= time.time() - mark.stat().st_mtime < _QUIET_SECONDS:
                return
            mark.touch()
    print(f"Compiling afdmkit's kernels, which takes a few seconds. {advice}", file=sys.stderr)
