"""The process that runs graphs and draws their plots. However it ends, the editor lives on."""

import os
import re
import signal
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import afdmkit
from afdmkit import Block, Capture, Graph, InputError, RunError
from afdmkit.editor._board import Board
from afdmkit.editor._counters import Counters
from afdmkit.editor._crashes import CrashLog, plugin_blocks, suspicion
from afdmkit.editor._document import Reading
from afdmkit.editor._folder import Folder
from afdmkit.editor._panels import Json
from afdmkit.editor._sources import Captured, Running, Source
from afdmkit.inspection import installed_blocks, outline, parameters_of, recorded_graph

_IDLE_SECONDS = 1


def serve(pipe: Connection, root: Path, log: Path) -> None:
    """Obey the editor's commands, and report every change of state, until it hangs up."""
    # Ctrl-C reaches the whole process group. The editor then hangs up, which ends a run in order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore")
    os.chdir(root)
    worker, reported = _Worker(Folder(root), CrashLog(log)), None
    with suppress(EOFError, OSError):
        while True:
            if pipe.poll(worker.board.pause if worker.busy else _IDLE_SECONDS):
                command, arguments = pipe.recv()
                if command == "quit":
                    break
                worker.obey(command, arguments)
            status, plots = worker.status(), worker.board.drawn()
            if plots or status != reported:
                pipe.send({"run": status, "plots": plots})
                reported = status
    worker.close()


class _Stopped(Exception):
    """Raised from a replay's progress, which is the only way to end it."""


class _Worker:
    def __init__(self, folder: Folder, log: CrashLog | None = None) -> None:
        self.board, self._folder, self._log = Board(), folder, log
        self._counters: Counters | None = None
        self._suspects: list[str] = []
        self._run: afdmkit.Run | None = None
        self._job: threading.Thread | None = None
        self._outcome: Capture | Exception | None = None
        self._then: Callable[[Capture], None] = lambda capture: None
        self._state, self._progress, self._stopping = "idle", 0.0, False
        self._error, self._refusal, self._obeyed = "", "", 0
        self._notes: list[str] = []

    @property
    def busy(self) -> bool:
        return self._job is not None

    def obey(self, command: str, arguments: Json) -> None:
        self._obeyed += 1
        self._refusal = ""
        try:
            getattr(self, command)(**arguments)
        except (InputError, RunError) as error:
            if command in ("run", "open", "replay"):
                advice = str(error).replace("to `afdmkit run`", "to `afdmkit edit`")
                self._state, self._error = "failed", advice
            else:
                self._refusal = str(error)

    def status(self) -> Json:
        if self._job and not self._job.is_alive():
            self._finish()
        shown = self._stored()
        error, blamed = self._error, re.findall(r"(?:block|group) '([^'/]+)", self._error)[:1]
        if "process died" in error:
            error, blamed = error + suspicion(self._suspects), self._suspects
        return {
            "state": "stopping" if self._stopping else self._state,
            "obeyed": self._obeyed,
            "progress": round(self._run.progress if self._run else self._progress, 2),
            "notes": self._run.notes if self._run else self._notes,
            "error": error,
            "blocks": blamed,
            "counters": self._counters.tables() if self._counters else {},
            "refusal": self._refusal,
            "watched": list(self.board.plots),
            "captures": [source.label for source in shown],
            "frame": shown[-1].frame if shown else 0,
            "frames": shown[-1].frames if shown else 0,
            "estimators": _estimators(shown[0]) if shown and not shown[0].axes else {},
        }

    def run(
        self, path: Path, text: str, live: bool, plugins: list[Path], options: dict[str, Any]
    ) -> None:
        """A `live` run has no end, no sweep and no capture."""
        self._begin(plugins)
        graph = Graph.load(path, text=text, within=self._folder.root)
        reading = Reading(graph)
        if live:
            reading = Reading(graph.with_settings(_endless(reading)))
            options |= {"keep_streams": False, "stop": {}}
        else:
            options["output"] = self._folder.free(path.with_suffix(".h5"))
        self._expect(reading.outline.types)
        streams = outline(reading.graph, open_files=True).streams
        self.board.show(Source(reading, streams))
        self.board.suggest()
        self.board.sources = []
        try:
            run = afdmkit.start(reading.graph, watch=list(self.board.plots), **options)
        except InputError:
            # A watched port may carry no items. Any other fault is raised again here.
            self.board.show()
            run = afdmkit.start(reading.graph, **options)
        self._run, source = run, Running(run, reading, streams)
        self._counters = Counters(run, source)
        self.board.show(source)

        def then(capture: Capture) -> None:
            if capture.path:
                self.board.show(Captured(capture, reading, self._label(capture), source))

        self._work("live" if live else "running", run.wait, then)

    def open(self, path: Path, plugins: list[Path]) -> None:
        self._begin(plugins)
        self.board.clear()
        self._show_capture(Capture(path))
        self.board.suggest()
        self._state = "done"

    def replay(self, block: str, kind: str, plugins: list[Path], workers: int | None) -> None:
        if not self._stored():
            raise InputError("there is no capture to replay. Run the graph, or open one.")
        original = self._stored()[0]
        self._begin(plugins, original)
        self._expect(original.reading.outline.types | {block: installed_blocks()[kind]})
        setting, path = original.reading.value_of(block, "type")[0], Path(original.label)
        output = self._folder.free(self._folder.root / path.with_stem(f"{path.stem}-{kind}"))

        def progress(share: float) -> None:
            self._progress = share
            if self._stopping:
                raise _Stopped

        def work() -> Capture:
            return afdmkit.replay(
                original.capture, {setting: kind}, output=output, workers=workers, progress=progress
            )

        self._work("replaying", work, lambda capture: self._show_capture(capture, original))

    def stop(self) -> None:
        self._stopping = self.busy
        if self._run:
            self._run.stop()

    def set(self, name: str, value: float) -> None:
        if self._run and self._run.running:
            self._run.set(name, value)

    def watch(self, port: str, view: str = "") -> None:
        self.board.watch(port, view)

    def unwatch(self, port: str) -> None:
        self.board.unwatch(port)

    def seek(self, frame: int) -> None:
        for source in self._stored():
            source.frame = min(max(int(frame), 1), source.frames)
        self.board.refresh()

    def refresh(self) -> None:
        self.board.refresh()

    def clear(self) -> None:
        self._begin([])
        self.board.clear()

    def close(self) -> None:
        self.stop()
        if self._job:
            self._job.join()
            self._finish()

    def _begin(self, plugins: list[Path], *kept: Captured) -> None:
        self.close()
        for source in self._stored():
            if source not in kept:
                source.capture.close()
        self.board.sources = list(kept)
        self._state, self._error, self._notes, self._progress = "idle", "", [], 0
        for plugin in plugins:
            afdmkit.load_plugin(plugin)

    def _expect(self, types: dict[str, type[Block]]) -> None:
        """Note the blocks that are about to run, in case one of them crashes."""
        self._suspects = plugin_blocks(types)
        if self._log:
            self._log.begin(types)

    def _work(
        self, state: str, work: Callable[[], Capture], then: Callable[[Capture], None]
    ) -> None:
        def job() -> None:
            try:
                self._outcome = work()
            except (InputError, RunError, _Stopped) as error:
                self._outcome = error
            except (Exception, SystemExit) as error:
                self._outcome = RunError(f"the run failed: {error!r}")

        self._state, self._then, self._job = state, then, threading.Thread(target=job)
        self._job.start()

    def _finish(self) -> None:
        outcome, self._stopping = self._outcome, False
        self._job = self._run = self._counters = None
        self._state = "done" if isinstance(outcome, Capture | _Stopped) else "failed"
        if isinstance(outcome, Capture):
            self._notes = [*outcome.notes, *outcome.flags]
            self._then(outcome)
        else:
            self._error = str(outcome)
        self.board.refresh()

    def _show_capture(self, capture: Capture, *earlier: Captured) -> None:
        self._notes = [*capture.notes, *capture.flags]
        source = Captured(capture, Reading(recorded_graph(capture)), self._label(capture))
        source.frame = earlier[0].frame if earlier else source.frame
        self.board.show(*earlier, source)

    def _label(self, capture: Capture) -> str:
        return self._folder.name_of(Path(capture.path or "").resolve())

    def _stored(self) -> list[Captured]:
        return [source for source in self.board.sources if isinstance(source, Captured)]


def _endless(reading: Reading) -> dict[str, Any]:
    """The settings that leave the sweep at one point, and let the scenes go on for ever."""
    tables = reading.tables
    settings = {
        name: (tables["variables"] | tables["settings"]).get(name, values[0])
        for name, values in tables["sweep"].items()
    }
    for name, block in reading.outline.types.items():
        scenes = parameters_of(block).get("scenes")
        if scenes and "endless" in scenes.expected:
            settings[reading.value_of(name, "scenes")[0]] = "endless"
    return settings


def _estimators(source: Captured) -> dict[str, str]:
    types = source.reading.outline.types.items()
    return {
        name: block.name for name, block in types if block.category in ("estimator", "detector")
    }
