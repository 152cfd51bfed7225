"""Where tasks run: threads or processes on this machine, or a Dask cluster."""

import logging
import os
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

import loky

from afdmkit._errors import InputError, RunError
from afdmkit.runner._fingerprints import checked_call, fingerprints

_CONNECT_SECONDS = 5
_WAIT_FOR_WORKERS_SECONDS = 30
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Pool(Protocol):
    def size(self) -> int: ...

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Start `function(argument)`. The future has `done()` and `cancel()`."""

    def result(self, future: Any) -> Any: ...


@dataclass
class _Local:
    executor: Any
    workers: int

    def size(self) -> int:
        return self.workers

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Any:
        with _crash_errors():
            return self.executor.submit(function, argument)

    def result(self, future: Any) -> Any:
        with _crash_errors():
            return future.result()


@contextmanager
def threads(workers: int) -> Iterator[Pool]:
    """Threads of this process. Each unpacks its own copy of a plan, as any worker does."""
    executor = ThreadPoolExecutor(workers, "afdmkit")
    try:
        yield _Local(executor, workers)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def processes(workers: int) -> Iterator[Pool]:
    """Fresh interpreters that need no `__main__` guard. They stay warm for the next run."""
    executor = loky.get_reusable_executor(
        workers,
        timeout=60,
        env=_ONE_THREAD,
        initializer=_follow,
        initargs=(os.getpid(), _code_in_use()),
    )
    try:
        yield _Local(executor, workers)
    except BaseException:
        executor.shutdown(wait=True, kill_workers=True)
        raise


def _code_in_use() -> tuple[object, ...]:
    """Changes when warm workers would import other code than this process has."""
    edited = 0.0
    for module in list(sys.modules.values()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if file and not file.startswith((sys.prefix, sys.base_prefix)):
            with suppress(OSError):
                edited = max(edited, Path(file).stat().st_mtime)
    return edited, str(Path.cwd()), *sys.path


def _follow(parent: int, _code: object) -> None:
    """Leave Ctrl-C to the parent process, and end if it is killed.

    loky replaces its workers when the arguments given here change.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    if sys.platform == "win32":
        import _winapi

        # Windows gives an orphan no new parent, so the old one is waited for. It may be gone.
        with suppress(OSError):
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.5)
    os._exit(1)


@contextmanager
def _crash_errors() -> Iterator[None]:
    try:
        yield
    except loky.BrokenProcessPool:
        raise RunError(
            "a worker process died, from a crash in a block or from lack of memory. "
            "Run with --workers 1 to see which."
        ) from None


class _Cluster:
    def __init__(self, client: Any, address: str, seen: list[dict[str, str]]) -> None:
        self._client, self._address, self._seen = client, address, seen
        self._fingerprints = fingerprints()
        self._threads, self._counted = 0, 0.0

    def size(self) -> int:
        if time.monotonic() - self._counted > 5:
            with self._errors():
                self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return max(self._threads, 1)

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Any:
        with self._errors():
            call = partial(checked_call, self._fingerprints, function)
            return self._client.submit(call, argument, key=f"afdmkit-{uuid.uuid4().hex}")

    def result(self, future: Any) -> Any:
        with self._errors():
            while True:
                try:
                    result, versions = future.result(timeout=_CONNECT_SECONDS)
                    break
                except TimeoutError:
                    self.require_workers()
        if versions not in self._seen:
            self._seen.append(versions)
        return result

    def require_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_SECONDS)
        except TimeoutError:
            raise RunError(
                f"the Dask scheduler at {self._address} has no workers. "
                f"Start some with `dask worker {self._address}`."
            ) from None

    def require_same_version(self) -> None:
        def installed() -> str:
            try:
                return f"afdmkit {version('afdmkit')}"
            except PackageNotFoundError:
                return "no afdmkit"

        with self._errors():
            found = {"the scheduler": self._client.run_on_scheduler(installed)}
            found |= {f"worker {name}": text for name, text in self._client.run(installed).items()}
        for place, text in found.items():
            if text != installed():
                raise RunError(f"{place} has {text}. Install {installed()} there.")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except RunError:
            raise
        except Exception as error:
            raise RunError(
                f"the Dask cluster at {self._address} failed ({type(error).__name__}: {error}). "
                "Check its scheduler and workers."
            ) from error


@contextmanager
def cluster(address: str, seen: list[dict[str, str]]) -> Iterator[Pool]:
    """`seen` collects each distinct set of library versions that the workers have."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is in the `cluster` extra. In afdmkit's folder, run: "
            'pip install ".[cluster]"'
        ) from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    client: Any
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"cannot reach a Dask scheduler at {address}. Start one with `dask scheduler`, and "
            "give the address that it prints, as tcp://HOST:PORT."
        ) from None
    with client:
        pool = _Cluster(client, address, seen)
        pool.require_workers()
        pool.require_same_version()
        yield pool
