"""Running a graph, from its settings to its capture."""

import math
import os
import shutil
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError, RunError
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._workspace import Workspace, disk_errors
from afdmkit.capture._writer import Writer
from afdmkit.engine._batch import STOP_REASON
from afdmkit.engine._graph import Graph, configure
from afdmkit.engine._parameters import plain, shown, whole_number
from afdmkit.engine._registry import registry
from afdmkit.runner._control import STOPPED, Control, Progress
from afdmkit.runner._execution import Execution
from afdmkit.runner._outputs import check_outputs
from afdmkit.runner._permissions import check_permissions
from afdmkit.runner._pools import Pool, cluster
from afdmkit.runner._resuming import earlier_work
from afdmkit.runner._retuning import Retuner
from afdmkit.runner._study import Study, prepare

MAX_WORKERS = 256
# More than this would crowd a laptop, and is better recorded to a file.
_MAX_IN_MEMORY_BYTES = 2**32


@dataclass(frozen=True)
class Options:
    """The options that `run`, `start`, `replay` and the commands share. `run` explains each."""

    output: str | Path | None = None
    force: bool = False
    resume: bool = False
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None
    duration: float | None = None
    allow: Collection[str] = ()


def run(
    graph: Graph | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    stop: Mapping[str, Any] | None = None,
    seed: int = 0,
    batch: int | None = None,
    output: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    duration: float | None = None,
    allow: Collection[str] = (),
) -> Capture:
    """Run a graph to its end, and return what it recorded.

    The result depends on the seed, and not on the number of workers. Blocks' warnings and flagged
    results arrive as Python warnings, and stay in the capture.

    Args:
        graph: A `Graph`, a flowgraph file, or the name of a bundled one such as "isac".
        settings: Values by variable or by "BLOCK.PARAMETER", such as `{"snr_db": 10}`.
        sweep: Lists of values, by the same names. Every combination runs, as one *point*. A sweep
            records metrics and estimates, but no signals.
        stop: A rule that ends a point early, as in a flowgraph's `[stop]` table:
            `{"metric": "ber", "errors": 100}`. An empty one removes the flowgraph's rule.
        seed: The seed of every random draw.
        batch: How many items blocks get at once. By default it suits the items' size.
        output: The HDF5 file to record to. With none, the capture stays in memory.
        force: Whether to replace an `output`, or a sink's file, that exists.
        resume: Whether to finish the interrupted run at `output`.
        workers: The number of processes. By default all cores join in once the work proves long.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        progress: A function that is called with the share of the work done, from 0 to 1.
        duration: The seconds after which the run ends in good order. With `math.inf`, an endless
            graph runs until Ctrl-C.
        allow: "transmit" lets the graph key a radio, and "network" lets it reach beyond this
            computer.

    Returns:
        The capture, with the recorded streams and metrics.

    Raises:
        InputError: A setting, a file or the graph is wrong.
        RunError: The run failed on its way. With an `output`, the work so far is kept.

    Examples:
        >>> import afdmkit
        >>> capture = afdmkit.run("link", {"scenes": 2, "frames": 5, "snr_db": 10}, seed=1)
        >>> capture["y"].shape
        (10, 256)
    """
    study = prepare(configure(graph, settings, sweep, stop), seed, batch)
    options = Options(output, force, resume, workers, scheduler, progress, duration, allow)
    return warned(execute(study, options))


def warned(capture: Capture) -> Capture:
    """Raise the run's notes and flags as warnings, at the line that called `run` or its like."""
    for note in (*registry().all_problems(), *capture.notes, *capture.flags):
        warnings.warn(note, stacklevel=3)
    return capture


def execute(study: Study, options: Options) -> Capture:
    """Run a prepared study in this thread. Ctrl-C ends an endless one in good order."""
    session = Session(study, options)
    session.open()
    endless = any(outline.endless for outline in study.plans.outlines)
    with session.control.stopped_by_signals() if endless else nullcontext():
        return session.drain()


class Session:
    """One run. `open` checks and claims all that it needs, and `drain` then does the work."""

    def __init__(self, study: Study, options: Options) -> None:
        check_options(study, options)
        self.study, self._options = study, options
        self.control = Control(options.duration, options.progress)
        self.retuner = Retuner(study, self.control)
        self._claimed = ExitStack()
        self._workspace: Workspace | None = None
        self._earlier: Capture | None = None
        self._cluster: Pool | None = None

    def open(self) -> None:
        options = self._options
        with ExitStack() as stack:
            if options.output is not None:
                self._workspace = stack.enter_context(Workspace(Path(options.output)))
                self._earlier = earlier_work(
                    self._workspace, self.study.manifest, resume=options.resume, force=options.force
                )
            if options.scheduler and not _is_finished(self._earlier):
                seen = self.study.manifest.worker_versions
                self._cluster = stack.enter_context(cluster(options.scheduler, seen))
            self._claimed = stack.pop_all()

    def drain(self) -> Capture:
        with self._claimed:
            token = STOP_REASON.set(lambda: self.control.stopping)
            self._claimed.callback(STOP_REASON.reset, token)
            if self._earlier and _is_finished(self._earlier):
                return self._earlier
            return self._record()

    def _record(self) -> Capture:
        study, options = self.study, self._options
        workspace, earlier = self._workspace, self._earlier
        with disk_errors(Path(options.output or "")):
            if workspace:
                workspace.clear()
            writer = Writer(study.manifest, workspace)
        workers = None if options.workers is None else int(options.workers)
        room = math.inf if workspace else _MAX_IN_MEMORY_BYTES
        try:
            execution = Execution(
                study, writer, self.control, self.retuner, workers, self._cluster, room
            )
            if earlier:
                with earlier:
                    writer.take_over(earlier)
            self.control.begin()
            execution.run()
            if earlier or not (workspace and workspace.path.exists() and writer.empty):
                return writer.finish()
        except BaseException as error:
            if fate := writer.abandon():
                error.add_note(fate)
            raise
        workspace.clear()
        outcome = f"the run gave no items, so {workspace.path} is left as it was."
        raise RunError("\n".join([outcome, *study.manifest.notes]))


def _is_finished(earlier: Capture | None) -> bool:
    """Whether a resumed capture lacks nothing. One that was stopped from outside can go on."""
    if earlier is None or not earlier.complete:
        return False
    points = contents_of(earlier).manifest.points
    return not any(point.stopped.startswith(STOPPED) for point in points)


def check_options(study: Study, options: Options) -> None:
    check_permissions(study, options.allow)
    _check_ending(study, options)
    _check_room(study.manifest, options)
    check_outputs(study, options.output, options.force)
    workers = options.workers
    if workers is not None:
        whole_number("workers", workers, 1, MAX_WORKERS)
    if workers and options.scheduler:
        raise InputError(
            "--workers counts local processes; a cluster has its own. Give one of them."
        )
    if options.resume and options.output is None:
        raise InputError("--resume needs the capture to finish. Name it with -o.")


def _check_ending(study: Study, options: Options) -> None:
    duration = plain(options.duration)
    if not (duration is None or (isinstance(duration, int | float) and duration > 0)):
        raise InputError(f"the duration is a number of seconds above 0, not {shown(duration)}.")
    for outline in study.plans.outlines:
        if options.resume and outline.live:
            raise InputError("a live stream cannot be resumed. Record the rest to another file.")
        if outline.endless and len(study.plans) > 1 and not outline.steps:
            raise InputError(
                "the first point of this sweep would never end. Put a head block into the graph."
            )
        if outline.unending and duration is None and not study.stop:
            sink = outline.unending[0]
            raise InputError(
                f"{sink.partition(':')[2] or sink} would never end. Put a head block "
                "in front of it, or give a duration: --duration inf runs until Ctrl-C."
            )


def _check_room(manifest: Manifest, options: Options) -> None:
    size = manifest.planned_bytes
    if options.output is None and size > _MAX_IN_MEMORY_BYTES:
        raise InputError(
            f"this run records {size / 2**30:.1f} GB, and the limit in memory is "
            f"{_MAX_IN_MEMORY_BYTES >> 30} GB. Give it an output file."
        )
    if (
        options.output is not None
        and os.access(Path(options.output).parent, os.W_OK)
        and not options.resume
    ):
        free = shutil.disk_usage(Path(options.output).parent).free
        if size > max(free, _MAX_IN_MEMORY_BYTES):
            raise InputError(
                f"this run records {size / 2**30:.1f} GB, and the disk has {free / 2**30:.1f} GB "
                "free. Run fewer scenes or frames, or make room."
            )
