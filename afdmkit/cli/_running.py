"""`afdmkit run` and `afdmkit replay`."""

import math
import re
import signal
import sys
import time
import traceback
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from afdmkit import _report, facts
from afdmkit._errors import InputError, RunError
from afdmkit._report._index import Index
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._workspace import partial_folder
from afdmkit.cli import _console, _live
from afdmkit.engine._graph import Graph, configure, document_of
from afdmkit.runner._control import STOPPED
from afdmkit.runner._replay import prepare_replay
from afdmkit.runner._run import Options, execute
from afdmkit.runner._study import Study, prepare


@dataclass(frozen=True)
class Display:
    """With a `document`, the results go into that in place of being printed."""

    profile: bool
    document: dict[str, Any] | None


def build(
    flowgraph: str,
    plugins: list[Path] | None,
    settings: list[str] | None,
    sweeps: list[str] | None = None,
    stop: list[str] | None = None,
    records: list[str] | None = None,
    variables: dict[str, Any] | None = None,
) -> Graph:
    """Load a flowgraph, and change it as the flags ask. `variables` have flags of their own."""
    _console.load_plugins(plugins)
    graph = Graph.load(flowgraph)
    rule = None
    if stop:
        written = document_of(graph).stop
        rule = (written.model_dump() if written else {}) | _console.settings(stop, "--stop")
    values = _console.settings(settings)
    for name, value in (variables or {}).items():
        if value is None:
            continue
        if name not in document_of(graph).variables:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for receiver, and {graph.name} has no variable {name}.")
        values[name] = value
    graph = configure(graph, values, _console.sweeps(sweeps), rule)
    for name, output in _console.assignments(records, "--record").items():
        graph.record(name, output)
    return graph


def run(graph: Graph, seed: int, batch: int | None, options: Options, display: Display) -> None:
    started = time.perf_counter()
    study = prepare(graph, seed, batch)
    if options.output is None and document_of(graph).always_capture:
        options = replace(options, output=_default_output(Path(graph.name), options))
    _finish(study, options, display, started)


def replay(
    path: Path,
    plugins: list[Path] | None,
    settings: list[str] | None,
    sweeps: list[str] | None,
    batch: int | None,
    options: Options,
    display: Display,
) -> None:
    _console.load_plugins(plugins)
    if options.output is None:
        options = replace(options, output=_default_output(Path(f"{path.stem}-replay"), options))
    with Capture(path) as capture:
        changes = _console.settings(settings), _console.sweeps(sweeps)
        started = time.perf_counter()
        study = prepare_replay(capture, *changes, batch, options.output)
        _finish(study, options, display, started)


def watch(study: Study, options: Options) -> Capture:
    """Run a study with a progress bar, showing its warnings as early as possible."""
    early = list(study.manifest.notes)
    _console.warn(early)
    for remark in study.manifest.remarks:
        _console.tell(remark)
    # Cluster schedulers end jobs with SIGTERM; that closes the recording as Ctrl-C does.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        endless = study.plans[0].endless and options.duration in (None, math.inf)
        if endless:
            print(f"{study.manifest.name} runs until you press Ctrl-C.", file=sys.stderr)
        if not study.manifest.axes and any(node.live for node in study.plans[0].nodes):
            capture = _live.follow(study, options, early)
        else:
            bar = nullcontext() if endless else _console.progress_bar(study.manifest.name)
            with bar as progress:
                capture = execute(study, replace(options, progress=progress))
    except KeyboardInterrupt as error:
        print("Interrupted.", *getattr(error, "__notes__", ()), file=sys.stderr)
        sys.exit(130)
    except RunError as error:
        if options.workers == 1 and error.__cause__:
            traceback.print_exception(error.__cause__)
        elif error.__cause__ and not options.scheduler:
            error.add_note("--workers 1 shows the traceback.")
        raise
    finally:
        signal.signal(signal.SIGTERM, usual)
    _console.warn(note for note in capture.notes if note not in early)
    return capture


def _finish(study: Study, options: Options, display: Display, started: float) -> None:
    """Run a study whose preparation `started` then, show its results, and say where they are."""
    manifest = study.manifest
    longest = max((entry.rows or 0 for entry in manifest.entries.values()), default=0)
    if options.output is None:
        study.discard_streams()
    with watch(study, options) as capture:
        seconds = time.perf_counter() - started
        _show_results(capture, seconds, display)
        failure, next_steps = _report.failure(capture), _next_steps(capture)
        empty = not any(len(contents_of(capture).stored(path)) for path in manifest.entries)
    stopped = [point.stopped for point in manifest.points if point.stopped.startswith(STOPPED)]
    if stopped:
        _console.say(f"The run was {stopped[0]}.")
    if written := [path for node in study.plans[0].nodes for path in node.block.written_files()]:
        _console.say(f"Wrote {' and '.join(map(str, written))}")
    done = f"Done in {seconds:.1f} s"
    if options.output is None and written:
        _console.say(f"{done}.")
    elif options.output is None:
        if longest and not (manifest.axes or stopped):
            done += f" ({longest / seconds:,.0f} frames/s)"
        _console.tell(f"{done}. Nothing was recorded; add -o FILE.h5 for that.")
    elif empty:
        raise RunError(f"the run gave no items, so the capture {options.output} is empty.")
    elif failure:
        raise RunError(f"{failure} The capture is {options.output}")
    else:
        _console.say(f"{done}. The capture is {options.output}")
        if display.document is None:
            _console.say(next_steps)


def _show_results(capture: Capture, seconds: float, display: Display) -> None:
    spent = contents_of(capture).manifest.seconds
    if display.document is None:
        _console.show(*_report.results(capture))
        if display.profile:
            _console.show(_profile(spent))
    else:
        display.document.update(_report.as_json(capture), seconds=seconds)
        if display.profile:
            display.document["profile"] = spent
    _console.warn(_report.warnings_of(capture))


def _next_steps(capture: Capture) -> str:
    """A picture, and the experiment that most often follows this one."""
    index = Index(capture)
    file = f'"{capture.path}"' if re.search(r"[^\w./\\:-]", str(capture.path)) else capture.path
    steps = [f"afdmkit plot {file}"]
    has_lb = any(map(index.has_values, index.metrics_as("lb")))
    is_biased = has_lb and index.fact(facts.BOUND) == "lb"
    variables = index.flowgraph.get("variables", {}) if not capture.axes else {}
    if "estimator" in variables and is_biased and index.streams_as("received"):
        steps.append(f"afdmkit replay {file} --set estimator=joint")
    elif "snr_db" in variables and index.metrics and not index.manifest.replay_of:
        name = "ebn0_db" if index.parameter("ebn0_db") not in (None, "off") else "snr_db"
        steps.append(f"this command again with --sweep {name}=0:5:30, for a curve")
    return "Next: " + "\n  or: ".join(steps)


def _profile(seconds: dict[str, float]) -> _report.Table:
    total = sum(seconds.values()) or 1
    ranked = sorted(seconds.items(), key=lambda item: -item[1])
    rows = [[name, f"{spent:.3f}", f"{spent / total:.0%}"] for name, spent in ranked]
    return _report.Table(
        "Time in each block, over all workers", ["block", "seconds", "share"], rows
    )


def _default_output(stem: Path, options: Options) -> Path:
    """The first free one of NAME.h5, NAME-2.h5 and so on. --resume takes the last one used."""
    used = Path(f"{stem}.h5")
    for number in count(1):
        path = Path(f"{stem}-{number}.h5") if number > 1 else used
        if options.force or not (path.exists() or partial_folder(path).exists()):
            break
        used = path
    return used if options.resume else path
