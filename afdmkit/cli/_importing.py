"""`afdmkit import`."""

import json
import math
from pathlib import Path
from typing import Any

from afdmkit import _report
from afdmkit._errors import InputError
from afdmkit.capture._manifest import Description, Entry, Manifest
from afdmkit.capture._workspace import Workspace, disk_errors, same_file
from afdmkit.capture._writer import Writer
from afdmkit.cli import _console
from afdmkit.engine._stream import Stream, Tag, tags_between
from afdmkit.formats import Recording, is_capture
from afdmkit.runner._study import new_manifest

_BATCH_BYTES = 2**23


def require_foreign(file: Path, output: Path) -> None:
    if is_capture(file):
        raise InputError(f"{file} is a capture already. `afdmkit info {file}` shows what it holds.")
    if same_file(file, output):
        raise InputError(f"{output} is the file being imported. Choose another output.")


def store(
    recording: Recording,
    name: str,
    sample_rate: float | None,
    carrier: float | None,
    output: Path,
    force: bool,
) -> None:
    manifest = _manifest(recording, name, {"sample_rate": sample_rate, "carrier": carrier})
    length = recording.shape[0]
    step = max(1, _BATCH_BYTES // max(manifest.entries["streams/samples"].row_bytes, 1))
    marks = [Tag(*mark) for mark in recording.marks]
    with Workspace(output) as workspace, _console.progress_bar(name) as progress:
        _console.require_free([output, *[workspace.folder] * workspace.holds_work], force)
        try:
            with disk_errors(output):
                workspace.clear()
                writer = Writer(manifest, workspace)
            for start in range(0, length, step):
                tags = tags_between(marks, start, start + step)
                writer.store("streams/samples", start, recording.read(start, step), tags)
                progress(start / length)
            capture = writer.finish()
        finally:
            # The original is still there, so half a copy is worth nothing.
            workspace.clear()
    with capture:
        _console.warn(capture.notes)
        _console.show(_report.contents(capture))
    _console.say(f"The capture is {output}")


def _manifest(recording: Recording, name: str, given: dict[str, float | None]) -> Manifest:
    manifest = new_manifest(name)
    manifest.notes = list(recording.notes)
    manifest.points[0].stopped = "reached the end of its input"
    facts: dict[str, Any] = {}
    if recording.settings:
        facts["stored_settings"] = json.dumps(dict(recording.settings))
    if "delay_model" in recording.settings:
        facts["delay_model"] = recording.settings["delay_model"]
    for fact, hertz in given.items():
        stated = getattr(recording, fact)
        if hertz is not None and not 0 < hertz < math.inf:
            raise InputError(f"{fact} must be a positive number of Hz, not {hertz}.")
        if hertz and stated and hertz != stated:
            manifest.notes.append(
                f"{fact} is set to {hertz:g} Hz, but the file says {stated:g} Hz."
            )
        if hertz or stated:
            facts[fact] = hertz or stated
    stream = Stream(
        "samples",
        recording.dtype,
        recording.shape[1:],
        has_channels=recording.has_channels,
        **facts,
    )
    manifest.entries["streams/samples"] = Entry(
        **dict(Description.of(stream)), rows=recording.shape[0]
    )
    return manifest
