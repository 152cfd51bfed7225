"""The editor's end of the worker process."""

import multiprocessing
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from afdmkit.editor._crashes import culprits
from afdmkit.editor._panels import Json
from afdmkit.editor._worker import serve

_PATIENCE_SECONDS = 10
_IDLE: Json = {"state": "idle", "watched": [], "notes": [], "captures": [], "estimators": {}}
_DIED = (
    "the process that ran the graph has crashed (exit status {}).{} Your flowgraph is safe, and "
    "Run starts a new process."
)


class Runner:
    """Starts the worker when it is first needed, and again after it has died."""

    def __init__(self, root: Path, publish: Callable[[Json], None]) -> None:
        self.status = _IDLE
        self._root, self._publish = root, publish
        self._process: multiprocessing.process.BaseProcess | None = None
        self._sent = self._awaited = 0
        self._killed = False

    @property
    def started(self) -> bool:
        return self._process is not None

    def send(self, command: str, **arguments: Any) -> None:
        if self._process is None:
            self._start()
        self._sent += 1
        if command in ("run", "open", "replay"):
            self._awaited = self._sent
            self._report(self.status | {"state": "starting", "error": "", "blocks": []})
        with suppress(OSError):
            self._pipe.send((command, arguments))

    def stop(self) -> None:
        """The first request ends a run in good order. A second ends the process."""
        if self._process and self.status["state"] == "stopping":
            self._killed = True
            self._process.kill()
        elif self._process:
            self.send("stop")
            if self.status["state"] == "starting":
                self._report(self.status | {"state": "stopping"})

    def close(self) -> None:
        if process := self._process:
            self._killed = True
            self.send("quit")
            process.join(_PATIENCE_SECONDS)
            process.kill()
            self._listener.join(_PATIENCE_SECONDS)

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        descriptor, name = tempfile.mkstemp(".log", "afdmkit-crash-")
        os.close(descriptor)
        self._log = Path(name)
        self._process = context.Process(target=serve, args=(theirs, self._root, self._log))
        self._process.start()
        theirs.close()
        self._sent = self._awaited = 0
        self._killed = False
        self._listener = threading.Thread(target=self._listen, args=(self._process,), daemon=True)
        self._listener.start()

    def _listen(self, process: multiprocessing.process.BaseProcess) -> None:
        with suppress(EOFError, OSError):
            # The run's own workers may outlive it and hold the pipe open.
            while process.is_alive():
                if self._pipe.poll(0.5):
                    message = self._pipe.recv()
                    if message["run"]["obeyed"] >= self._awaited:
                        self.status = message["run"]
                        self._publish(message)
        process.join()
        blocks, why = list[str](), ""
        with suppress(OSError):
            blocks, why = culprits(self._log)
            self._log.unlink()
        self._process = None
        error = _DIED.format(process.exitcode, why)
        failure = {"state": "failed", "error": error, "blocks": blocks}
        self._report(_IDLE if self._killed else _IDLE | failure)

    def _report(self, status: Json) -> None:
        self.status = status
        self._publish({"run": status})
