"""Bringing what an earlier release recorded up to today's format, as it is read.

No file is rewritten. Each step works on parsed JSON, and takes it from one version to the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from afdmkit._errors import InputError
from afdmkit.capture._manifest import FORMAT_VERSION, Manifest

Json = dict[str, Any]


class _Step(NamedTuple):
    """What becomes of a manifest, and of each commit in an interrupted run's journal."""

    manifest: Callable[[Json], Json]
    commit: Callable[[Json], Json]


def _manifest_from_1(manifest: Json) -> Json:
    return manifest | {"changes": []}


def _commit_from_1(commit: Json) -> Json:
    return commit | {"changes": []}


_STEP_FROM = {1: _Step(_manifest_from_1, _commit_from_1)}


def check_version(version: int, origin: object) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has capture format version {version}, and this afdmkit reads up to version "
            f"{FORMAT_VERSION}. Upgrade afdmkit."
        )


def current_manifest(manifest: Json, version: int) -> Manifest:
    for earlier in range(version, FORMAT_VERSION):
        manifest = _STEP_FROM[earlier].manifest(manifest)
    return Manifest.model_validate(manifest)


def current_commit(commit: Json, version: int) -> Json:
    for earlier in range(version, FORMAT_VERSION):
        commit = _STEP_FROM[earlier].commit(commit)
    return commit
