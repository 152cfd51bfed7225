"""`afdmkit check`, `afdmkit info` and `afdmkit recover`."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

from afdmkit import _report, facts
from afdmkit._report import Table
from afdmkit._report._index import Index
from afdmkit.capture import _recovery
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._workspace import partial_folder
from afdmkit.cli import _console, _running, _variables
from afdmkit.engine._document import bundled, locate, read_document
from afdmkit.formats import Recording, is_capture, open_recording
from afdmkit.runner._study import prepare

_RECORDING_FIELDS = ("format", "shape", "dtype", "sample_rate", "carrier", "gaps", "padding")


def check(
    file: str, plugins: list[Path] | None, settings: list[str] | None, sweeps: list[str] | None
) -> None:
    if _is_hdf5(Path(file)):
        with Capture(file) as capture:
            capture.verify()
            _console.say(f"{file} is intact{'' if capture.complete else ', and incomplete'}.")
        return
    study = prepare(_running.build(file, plugins, settings, sweeps))
    manifest = study.manifest
    _console.warn(manifest.notes)
    size = manifest.planned_bytes
    parts = [f"{sum('/' not in name for name in manifest.points[0].blocks)} blocks"]
    parts += [f"{len(manifest.points)} points"] * bool(manifest.axes)
    plan = study.plans[0]
    if plan.scenes:
        parts.append("endless" if plan.scenes == math.inf else f"{plan.scenes} scenes")
    parts += ["run in order"] * (plan.steps is None)
    parts += [f"{size / 2**20:.1f} MB to record"] * bool(size)
    _console.say(f"{file} is sound: {', '.join(parts)}.")


def info(file: str | None, reading: dict[str, Any], document: dict[str, Any] | None) -> None:
    """`reading` holds the options of `open_recording`. A `document` is filled, if one is given."""
    if file is None:
        _list_flowgraphs(document)
    elif _is_flowgraph(file):
        _describe_flowgraph(locate(file), document)
    elif _is_hdf5(path := Path(file)) and not _is_foreign_hdf5(path):
        with Capture(path) as capture:
            capture.verify()
            if document is None:
                _describe_capture(capture)
            else:
                document.update(_report.as_json(capture))
    else:
        _describe_recording(path, open_recording(path, **reading), document)


def recover(path: Path, force: bool) -> None:
    with _recovery.recover(path, force=force) as capture:
        capture.verify()
        _console.show(_report.contents(capture))
        state = "complete" if capture.complete else "incomplete; --resume finishes it"
        _console.say(f"{capture.path} is {state}.")


def _is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path))


def _is_foreign_hdf5(path: Path) -> bool:
    """Whether it is a sound file of another program. A damaged one is reported as a capture."""
    try:
        h5py.File(path, "r").close()
    except OSError:
        return False
    return not is_capture(path)


def _is_flowgraph(file: str) -> bool:
    path = Path(file)
    is_bare_name = not path.suffix and not path.exists()
    return path.suffix.lower() == ".toml" or is_bare_name or file in bundled()


def _list_flowgraphs(document: dict[str, Any] | None) -> None:
    rows = [[name, read_document(path).description] for name, path in bundled().items()]
    folder = next(iter(bundled().values())).parent
    if document is None:
        _console.show(Table("", ["flowgraph", "what it runs"], rows, f"Copy them from {folder}"))
    else:
        document.update(flowgraphs=dict(rows), folder=folder)


def _describe_flowgraph(path: Path, document: dict[str, Any] | None) -> None:
    flowgraph = read_document(path)
    if document is not None:
        document.update(flowgraph.model_dump(), file=path)
        return
    _console.tell(f"{path}\n{flowgraph.description}\n")
    meanings = _variables.meanings(path)
    rows = [
        [name, _text(value), meanings.get(name, "")] for name, value in flowgraph.variables.items()
    ]
    swept = [f"Sweeps {name} over {_text(values)}." for name, values in flowgraph.sweep.items()]
    _console.show(Table("", ["variable", "default", "meaning"], rows, "\n".join(swept)))
    _console.tell(f"Streams: {', '.join(flowgraph.record)}")
    _console.tell(f"Metrics: {', '.join(flowgraph.metrics)}")


def _describe_capture(capture: Capture) -> None:
    manifest = contents_of(capture).manifest
    kind = "a run of" if manifest.flowgraph else "imported from"
    if manifest.replay_of:
        kind = "a replay of"
    state = "complete" if capture.complete else "INCOMPLETE"
    _console.say(f"{capture.path}: {kind} {manifest.name}, seed {manifest.seed}, {state}, intact")
    settings = (manifest.flowgraph or {}).get("settings", {})
    index = Index(capture)
    hertz = {fact.name: index.fact(fact) for fact in (facts.SAMPLE_RATE, facts.CARRIER)}
    rates = {f"{name}_hz": value for name, value in hertz.items() if value}
    for label, values in (
        ("Set", settings),
        ("Swept", capture.axes),
        ("Signal", rates),
        ("Settings", json.loads(index.fact(facts.STORED_SETTINGS) or "{}")),
        ("Versions", manifest.versions),
    ):
        _tell_values(label, values)
    _console.say()
    _console.show(_report.contents(capture), *_report.results(capture, everything=True))
    _console.warn([*capture.notes, *capture.flags])
    if capture.path and partial_folder(capture.path).exists():
        _console.warn(
            [f"{partial_folder(capture.path)} holds a later run, unfinished or still going."]
        )


def _describe_recording(path: Path, recording: Recording, document: dict[str, Any] | None) -> None:
    if document is not None:
        document.update({name: getattr(recording, name) for name in _RECORDING_FIELDS})
        document.update(settings=dict(recording.settings), warnings=recording.notes)
        return
    _console.say(f"{path}: a recording of shape {recording.shape}, read as {recording.dtype}")
    _console.say(f"Format: {recording.format}")
    _console.say(f"First sample: {recording.read(0, 1).flat[0]:.9g}")
    for name, hertz in (("Sample rate", recording.sample_rate), ("Carrier", recording.carrier)):
        _console.say(f"{name}: {f'{hertz:.12g} Hz' if hertz else 'not in the file'}")
    _console.say(f"Gaps: {len(recording.gaps)}\nRuns of padding: {len(recording.padding)}")
    _tell_values("Settings", recording.settings)
    _console.warn(recording.notes)


def _tell_values(label: str, values: Mapping[str, Any]) -> None:
    if values:
        pairs = (f"{name} = {_text(value)}" for name, value in values.items())
        _console.tell(f"{label}: {', '.join(pairs)}")


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
