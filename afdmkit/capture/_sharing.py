"""A manifest as JSON, in which a sweep states once what its points have in common.

Without this, every stream of every point would carry its own copy of the pilot.
"""

import json
from collections.abc import Callable
from typing import Any

from afdmkit.capture._manifest import Entry, Manifest

Json = dict[str, Any]

_COMPACT = json.JSONEncoder(separators=(",", ":"))


def packed(manifest: Manifest) -> bytes:
    """The manifest as JSON text.

    A sweep's entries become numbers in `shared.entries`, and their arrays and blocks become
    {"shared": number} in `shared.facts`. It is put together from short texts, since a long sweep
    as one tree of Python objects would take several times the memory.
    """
    if not manifest.axes:
        return as_json(manifest.model_dump())
    entries, facts = _Distinct(), _Distinct()

    def with_references(entry: Entry) -> Json:
        references = {
            name: {"shared": facts.number(value, dict)} if isinstance(value, dict) else value
            for name, value in entry.facts.items()
        }
        return vars(entry) | {"facts": references}

    numbers = {path: entries.number(one, with_references) for path, one in manifest.entries.items()}
    return with_members(
        manifest.model_dump(exclude={"entries", "points"}),
        points=as_json([vars(point) for point in manifest.points]),
        entries=as_json(numbers),
        shared=with_members({}, entries=entries.take_list(), facts=facts.take_list()),
    )


def as_json(value: Any) -> bytes:
    return _COMPACT.encode(value).encode()


def with_members(table: Json, **texts: bytes) -> bytes:
    """A table as JSON, with further members that are JSON already."""
    members = {name: as_json(value) for name, value in table.items()} | texts
    pieces = [piece for name in members for piece in (b",", as_json(name), b":", members[name])]
    return b"".join([b"{", *pieces[1:], b"}"])


def unpacked(manifest: Json) -> Json:
    """Undo `packed`. What was stated once is one object."""
    if "shared" not in manifest:
        return manifest
    shared = manifest.pop("shared")
    for entry in shared["entries"]:
        for name, value in entry["facts"].items():
            if isinstance(value, dict):
                entry["facts"][name] = shared["facts"][value["shared"]]
    entries = {path: shared["entries"][number] for path, number in manifest["entries"].items()}
    return manifest | {"entries": entries}


def validated(manifest: Json) -> Manifest:
    """The manifest, with one `Entry` for entries that are one object."""
    distinct = {id(entry): entry for entry in manifest["entries"].values()}
    checked = {key: Entry.model_validate(entry) for key, entry in distinct.items()}
    entries = {path: checked[id(entry)] for path, entry in manifest["entries"].items()}
    return Manifest.model_validate(manifest | {"entries": entries})


class _Distinct:
    """Numbers values by their JSON, and works that out once for each object."""

    def __init__(self) -> None:
        self._by_text: dict[bytes, int] = {}
        self._by_identity: dict[int, int] = {}

    def number(self, value: Any, as_table: Callable[[Any], Json]) -> int:
        if id(value) not in self._by_identity:
            text = as_json(as_table(value))
            self._by_identity[id(value)] = self._by_text.setdefault(text, len(self._by_text))
        return self._by_identity[id(value)]

    def take_list(self) -> bytes:
        """The values in the order of their numbers, as JSON. They are forgotten here."""
        texts, self._by_text = self._by_text, {}
        return b"[%s]" % b",".join(texts)
