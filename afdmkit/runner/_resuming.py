"""What an earlier run left at the output, and whether this run can go on from it."""

import json
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._recovery import journalled_manifest, recover_in
from afdmkit.capture._sharing import packed, unpacked, validated
from afdmkit.capture._workspace import Workspace


def earlier_work(
    workspace: Workspace, manifest: Manifest, *, resume: bool, force: bool
) -> Capture | None:
    """The capture to resume, if any. Without --resume or --force, earlier work is an error."""
    path = workspace.path
    if resume:
        if workspace.holds_work:
            _require_same(journalled_manifest(workspace), manifest, path)
            recover_in(workspace)
        if not path.exists():
            return None
        earlier = Capture(path)
        _require_same(contents_of(earlier).manifest, manifest, path)
        if contents_of(earlier).manifest.changes and not manifest.changes:
            raise InputError(
                f"cannot resume {path}: its settings were changed while it ran. Start a new run."
            )
        manifest.resumes = contents_of(earlier).manifest.run_id
        return earlier
    if workspace.holds_work and not force:
        raise InputError(
            f"an interrupted run left work for {path}. Add --resume to finish it or --force to "
            f"start again (resume=True or force=True in Python), or keep it with "
            f"`afdmkit recover {path}`."
        )
    if path.exists() and not force:
        raise InputError(
            f"{path} exists. Add --force (force=True in Python) to replace it, or choose "
            "another name."
        )
    return None


def _require_same(before: Manifest, now: Manifest, path: Path) -> None:
    # Both are compared as they read back from a file.
    old, new = _identity(before), _identity(validated(unpacked(json.loads(packed(now)))))
    for name in {**old, **new}:
        if old.get(name) != new.get(name):
            values = f"was {old.get(name)} and is now {new.get(name)}"
            brief = len(values) < 160 and not name.startswith("the stream ")
            raise InputError(
                f"cannot resume {path}: {name} {values if brief else 'has changed'}. "
                "Repeat the first command with --resume added, or start again with --force "
                "(resume=True or force=True in Python)."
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
    # A role decides no result, and opening a capture can add one. Only a hash is kept, as a long
    # sweep has too many descriptions to hold as text.
    distinct = {id(entry): entry for entry in manifest.entries.values()}
    hashes = {
        key: hash(repr(entry.model_dump(exclude={"facts": {"role"}})))
        for key, entry in distinct.items()
    }
    found |= {f"the stream {path}": hashes[id(entry)] for path, entry in manifest.entries.items()}
    return {name: repr(value) for name, value in found.items()}
