"""A manifest as JSON, in which a sweep states once what its points have in common.

Without this, every stream of every point would carry its own copy of the pilot.
"""

import json
from typing import Any

from afdmkit.capture._manifest import Entry, Manifest

Json = dict[str, Any]


def packed(manifest: Manifest) -> Json:
    """A sweep's entries become numbers in `shared.entries`, and their arrays and blocks become
    {"shared": number} in `shared.facts`.
    """
    if not manifest.axes:
        return manifest.model_dump()
    entries, facts = _Distinct(), _Distinct()
    fact_numbers: dict[int, int] = {}
    entry_numbers: dict[int, int] = {}

    def reference(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if id(value) not in fact_numbers:
            fact_numbers[id(value)] = facts.number(value)
        return {"shared": fact_numbers[id(value)]}

    def entry_number(entry: Entry) -> int:
        if id(entry) not in entry_numbers:
            references = {name: reference(value) for name, value in entry.facts.items()}
            entry_numbers[id(entry)] = entries.number(vars(entry) | {"facts": references})
        return entry_numbers[id(entry)]

    return manifest.model_dump(exclude={"entries"}) | {
        "entries": {path: entry_number(entry) for path, entry in manifest.entries.items()},
        "shared": {"entries": entries.values, "facts": facts.values},
    }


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
    def __init__(self) -> None:
        self.values: list[Json] = []
        self._numbers: dict[str, int] = {}

    def number(self, value: Json) -> int:
        number = self._numbers.setdefault(json.dumps(value), len(self.values))
        if number == len(self.values):
            self.values.append(value)
        return number
