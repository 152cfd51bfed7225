"""Running a graph, from its settings to its capture."""

import shutil
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError, RunError
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._reader import Capture
from afdmkit.capture._workspace import Workspace, same_file
from afdmkit.capture._writer import Writer, disk_errors, journalled_manifest, recover_in
from afdmkit.engine._block import parameters_of
from afdmkit.engine._document import parse_document
from afdmkit.engine._graph import Graph
from afdmkit.engine._registry import registry
from afdmkit.runner._execution import Execution, Progress
from afdmkit.runner._pools import cluster
from afdmkit.runner._study import Study, prepare

MAX_WORKERS = 256
_MAX_IN_MEMORY_BYTES = 2**32


@dataclass(frozen=True)
class Options:
    """Where a study runs and where its capture goes. Neither changes its results."""

    output: str | Path | None = None
    force: bool = False
    resume: bool = False
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None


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
) -> Capture:
    """Run a graph, a flowgraph file or a bundled name, and return its capture.

    `settings` and `sweep` take variables and "BLOCK.PARAMETER"s. `stop` is a flowgraph's [stop]
    table. With no `output` the capture stays in memory. `batch` is the number of items that
    blocks get at once. `progress` is called with the share of the work done.

    >>> run("link", {"scenes": 2, "frames": 5})["y"].shape
    (10, 256)
    """
    study = prepare(configure(graph, settings, sweep, stop), seed, batch)
    return warned(execute(study, Options(output, force, resume, workers, scheduler, progress)))


def configure(
    graph: Graph | str | Path,
    settings: Mapping[str, Any] | None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    stop: Mapping[str, Any] | None = None,
) -> Graph:
    graph = (graph if isinstance(graph, Graph) else Graph.load(graph)).with_settings(settings or {})
    for name, values in (sweep or {}).items():
        graph._check_setting(name)
        if name in (settings or {}):
            raise InputError(f"{name} is both set and swept. Choose one.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"the sweep over {name} takes a list of values, not {values!r}.")
        graph._document.sweep[name] = list(values)
    graph._give_effect([*(settings or {}), *(sweep or {})])
    if stop is not None:
        graph._document.stop = parse_document({"stop": dict(stop)}).stop if stop else None
    return graph


def warned(capture: Capture) -> Capture:
    for note in (*registry().all_problems(), *capture.notes, *capture.flags):
        warnings.warn(note, stacklevel=3)
    return capture


def execute(study: Study, options: Options) -> Capture:
    _check(study.manifest, options)
    if options.output is not None:
        _spare_inputs(study, Path(options.output))
    with ExitStack() as stack:
        workspace, earlier = None, None
        if options.output is not None:
            workspace = stack.enter_context(Workspace(Path(options.output)))
            earlier = _earlier_work(workspace, study.manifest, options)
        if earlier and earlier.complete:
            return earlier
        pool = stack.enter_context(cluster(options.scheduler)) if options.scheduler else None
        with disk_errors(Path(options.output or "")):
            if workspace:
                workspace.clear()
            writer = Writer(study.manifest, workspace)
        try:
            execution = Execution(study, writer, options.progress)
            if earlier:
                with earlier:
                    writer.take_over(earlier)
            execution.run(options.workers, pool)
            if earlier or not (workspace and workspace.path.exists() and writer.empty):
                return writer.finish()
        except BaseException as error:
            if fate := writer.abandon():
                error.add_note(fate)
            raise
        workspace.clear()
        outcome = f"the run gave no items, so {workspace.path} is left as it was."
        raise RunError("\n".join([outcome, *study.manifest.notes]))


def _check(manifest: Manifest, options: Options) -> None:
    workers = options.workers
    if workers is not None and not (isinstance(workers, int) and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers is a whole number from 1 to {MAX_WORKERS}, not {workers!r}.")
    if workers and options.scheduler:
        raise InputError(
            "--workers counts local processes; a cluster has its own. Give one of them."
        )
    if options.resume and options.output is None:
        raise InputError("--resume needs the capture to finish. Name it with -o.")
    size = sum((entry.rows or 0) * entry.row_bytes for entry in manifest.entries.values())
    if options.output is None and size > _MAX_IN_MEMORY_BYTES:
        raise InputError(
            f"this run records {size / 2**30:.1f} GB, and the limit in memory is "
            f"{_MAX_IN_MEMORY_BYTES >> 30} GB. Give it an output file."
        )
    if options.output is not None and Path(options.output).parent.is_dir() and not options.resume:
        free = shutil.disk_usage(Path(options.output).parent).free
        if size > max(free, _MAX_IN_MEMORY_BYTES):
            raise InputError(
                f"this run records {size / 2**30:.1f} GB, and the disk has {free / 2**30:.1f} GB "
                "free. Run fewer scenes or frames, or make room."
            )


def _spare_inputs(study: Study, output: Path) -> None:
    for node in (node for plan in study.plans for node in plan.nodes):
        for key, parameter in parameters_of(type(node.block)).items():
            value = getattr(node.block, key)
            if parameter.path and isinstance(value, str) and same_file(output, value):
                raise InputError(f"{output} is read by {node.name}.{key}. Choose another output.")


def _earlier_work(workspace: Workspace, manifest: Manifest, options: Options) -> Capture | None:
    """The capture to resume, if any. Without --resume or --force, earlier work is an error."""
    path = workspace.path
    if options.resume:
        if workspace.holds_work:
            _require_same(journalled_manifest(workspace), manifest, path)
            recover_in(workspace)
        if not path.exists():
            return None
        earlier = Capture(path)
        _require_same(earlier._manifest, manifest, path)
        manifest.resumes = earlier._manifest.run_id
        return earlier
    if workspace.holds_work and not options.force:
        raise InputError(
            f"an interrupted run left work for {path}. Add --resume to finish it or --force to "
            f"start again, or keep it with `afdmkit recover {path}`."
        )
    if path.exists() and not options.force:
        raise InputError(f"{path} exists. Add --force to replace it, or choose another name.")
    return None


def _require_same(before: Manifest, now: Manifest, path: Path) -> None:
    old, new = _identity(before), _identity(Manifest.model_validate_json(now.model_dump_json()))
    for name in {**old, **new}:
        if old.get(name) != new.get(name):
            values = f"was {old.get(name)} and is now {new.get(name)}"
            raise InputError(
                f"cannot resume {path}: {name} {values if len(values) < 160 else 'has changed'}. "
                "Repeat the first command with --resume added, or start again with --force."
            )


def _identity(manifest: Manifest) -> dict[str, str]:
    """Everything that decides a run's results, by the name that a user would know it by."""
    flowgraph = manifest.flowgraph or {}
    found: dict[str, Any] = {
        "the seed": manifest.seed,
        "the batch size": manifest.batch,
        "the sweep": manifest.axes,
        "the stop rule": flowgraph.get("stop"),
        "the replayed capture": manifest.replay_of,
    }
    for name, version in manifest.versions.items():
        found[f"the version of {name}"] = version
    for number, point in enumerate(manifest.points):
        place = f" at point {number}" if number else ""
        for block, values in point.blocks.items():
            found |= {f"{block}.{key}{place}": value for key, value in values.items()}
    found |= {f"the list {key}": flowgraph.get(key) for key in ("connect", "record", "metrics")}
    found |= {f"the stream {path}": entry.model_dump() for path, entry in manifest.entries.items()}
    return {name: repr(value) for name, value in found.items()}
