"""`afdmkit check`, `afdmkit info` and `afdmkit recover`."""

import json
from pathlib import Path
from typing import Any

import h5py

from afdmkit import _report
from afdmkit._report import Table
from afdmkit.capture import _writer
from afdmkit.capture._reader import Capture
from afdmkit.capture._workspace import partial_folder
from afdmkit.cli import _console, _running
from afdmkit.engine._document import bundled, locate, read_document
from afdmkit.formats import is_capture, open_recording
from afdmkit.runner._study import prepare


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
    size = sum((entry.rows or 0) * entry.row_bytes for entry in manifest.entries.values())
    parts = [f"{sum('/' not in name for name in manifest.points[0].blocks)} blocks"]
    parts += [f"{len(manifest.points)} points"] * bool(manifest.axes)
    parts += [f"{study.plans[0].scenes} scenes" if study.plans[0].scenes else "run in order"]
    parts += [f"{size / 2**20:.1f} MB to record"] * bool(size)
    _console.say(f"{file} is sound: {', '.join(parts)}.")


def info(file: str | None, **reading: Any) -> None:
    """`reading` holds the options of `open_recording`."""
    if file is None:
        rows = [[name, read_document(path).description] for name, path in bundled().items()]
        folder = next(iter(bundled().values())).parent
        _console.show(Table("", ["flowgraph", "what it runs"], rows, f"Copy them from {folder}"))
        return
    path = Path(file)
    if (
        path.suffix.lower() == ".toml"
        or (not path.suffix and not path.exists())
        or file in bundled()
    ):
        _describe_flowgraph(locate(file))
    elif _is_hdf5(path) and not (h5py.is_hdf5(path) and _opens(path) and not is_capture(path)):
        with Capture(path) as capture:
            capture.verify()
            _describe_capture(capture)
    else:
        _describe_recording(path, reading)


def recover(path: Path, force: bool) -> None:
    with _writer.recover(path, force=force) as capture:
        capture.verify()
        _console.show(_report.contents(capture))
        state = "complete" if capture.complete else "incomplete; --resume finishes it"
        _console.say(f"{capture.path} is {state}.")


def _is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path))


def _opens(path: Path) -> bool:
    try:
        h5py.File(path, "r").close()
    except OSError:
        return False
    return True


def _describe_flowgraph(path: Path) -> None:
    document = read_document(path)
    _console.say(f"{path}\n{document.description}\n")
    rows = [[name, _text(value)] for name, value in document.variables.items()]
    swept = [f"Sweeps {name} over {_text(values)}." for name, values in document.sweep.items()]
    _console.show(Table("", ["variable", "default"], rows, "\n".join(swept)))
    _console.say(f"Streams: {', '.join(document.record)}\nMetrics: {', '.join(document.metrics)}")


def _describe_capture(capture: Capture) -> None:
    manifest = capture._manifest
    kind = (
        "a replay of"
        if manifest.replay_of
        else "a run of"
        if manifest.flowgraph
        else "imported from"
    )
    state = "complete" if capture.complete else "INCOMPLETE"
    _console.say(f"{capture.path}: {kind} {manifest.name}, seed {manifest.seed}, {state}, intact")
    settings = (manifest.flowgraph or {}).get("settings", {})
    facts = next(iter(manifest.entries.values())).facts if manifest.entries else {}
    rates = {
        f"{name}_hz": facts.get(name) for name in ("sample_rate", "carrier") if facts.get(name)
    }
    for label, values in (
        ("Set", settings),
        ("Swept", capture.axes),
        ("Signal", rates),
        ("Settings", json.loads(facts.get("stored_settings", "{}"))),
        ("Versions", manifest.versions),
    ):
        if values:
            pairs = (f"{name} = {_text(value)}" for name, value in values.items())
            _console.say(f"{label}: {', '.join(pairs)}")
    _console.say()
    for table in (_report.contents(capture), *_report.results(capture, everything=True)):
        _console.show(table)
    _console.warn([*capture.notes, *capture.flags])
    if capture.path and partial_folder(capture.path).exists():
        _console.warn(
            [f"{partial_folder(capture.path)} holds a later run, unfinished or still going."]
        )


def _describe_recording(path: Path, reading: dict[str, Any]) -> None:
    recording = open_recording(path, **reading)
    _console.say(f"{path}: a recording of shape {recording.shape}, read as {recording.dtype}")
    _console.say(f"Format: {recording.format}")
    _console.say(f"First sample: {recording.read(0, 1).flat[0]:.9g}")
    for name, hertz in (("Sample rate", recording.sample_rate), ("Carrier", recording.carrier)):
        _console.say(f"{name}: {f'{hertz:.12g} Hz' if hertz else 'not in the file'}")
    _console.say(f"Gaps: {len(recording.gaps)}\nRuns of padding: {len(recording.padding)}")
    if recording.settings:
        pairs = (f"{name} = {_text(value)}" for name, value in recording.settings.items())
        _console.say(f"Settings: {', '.join(pairs)}")
    _console.warn(recording.notes)


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
