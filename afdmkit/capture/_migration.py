"""Bringing what an earlier release recorded up to today's format, as it is read.

No file is rewritten. Each step works on parsed JSON, and takes it from one version to the next.
"""

from collections.abc import Callable
from typing import NamedTuple

from afdmkit._errors import InputError
from afdmkit.capture._manifest import FORMAT_VERSION, Manifest
from afdmkit.capture._roles import with_conventional_roles
from afdmkit.capture._sharing import Json, unpacked, validated
from afdmkit.capture._tags import tag_columns


class _Step(NamedTuple):
    """What becomes of a manifest, and of an interrupted run's header and each of its commits."""

    manifest: Callable[[Json], Json]
    header: Callable[[Json], Json]
    commit: Callable[[Json], Json]


_BOUND_IN_1 = {
    "sequential": "lb",
    "joint": "mcrb",
    "known_data": "crb_known_data",
    "data_aided": "crb_known_data",
}


def _manifest_from_1(manifest: Json) -> Json:
    # Version 1 knew these two by their facts, and every other role by its stream's name.
    for entry in manifest["entries"].values():
        kind, facts = entry["kind"], entry["facts"]
        if kind == "targets" and "estimator" in facts:
            facts |= {"role": "estimates", "bound": _BOUND_IN_1.get(facts["estimator"], "crb")}
        elif kind == "DAFT frames" and facts.keys() & {"noise_variance", "delay_origin_found"}:
            facts["role"] = "received"
    return manifest | {"changes": []}


def _header_from_1(header: Json) -> Json:
    return header | {"growing": []}


def _commit_from_1(commit: Json) -> Json:
    for news in commit["streams"].values():
        news["tags"] = tag_columns(news["tags"], 0)
    return commit | {"changes": [], "worker_versions": []}


_STEP_FROM = {1: _Step(_manifest_from_1, _header_from_1, _commit_from_1)}


def check_version(version: int, origin: object) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{origin} has capture format version {version}, and this afdmkit reads up to version "
            f"{FORMAT_VERSION}. Upgrade afdmkit."
        )


def current_manifest(manifest: Json, version: int) -> Manifest:
    return with_conventional_roles(validated(_migrated(manifest, version)))


def _migrated(manifest: Json, version: int) -> Json:
    manifest = unpacked(manifest)
    for earlier in range(version, FORMAT_VERSION):
        manifest = _STEP_FROM[earlier].manifest(manifest)
    return manifest


def current_header(header: Json) -> Json:
    for earlier in range(header["version"], FORMAT_VERSION):
        header = _STEP_FROM[earlier].header(header)
    return header | {"manifest": validated(_migrated(header["manifest"], header["version"]))}


def current_commit(commit: Json, version: int) -> Json:
    for earlier in range(version, FORMAT_VERSION):
        commit = _STEP_FROM[earlier].commit(commit)
    return commit
