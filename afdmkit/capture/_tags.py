"""Tags as the journal holds them, in columns, and as a capture does, in a table."""

import json
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from afdmkit._arrays import Array
from afdmkit.engine._stream import Tag

# JSON escapes every line break in a text, so one can part the values of a list.
_ONE_TO_A_LINE = json.JSONEncoder(separators=("\n", ":"))


class TagColumns(TypedDict):
    """The positions and keys of some tags, and their values as JSON."""

    positions: list[int]
    names: list[str]
    texts: list[str]


def tag_columns(tags: Sequence[Sequence[Any]], shift: int) -> TagColumns:
    if not tags:
        return {"positions": [], "names": [], "texts": []}
    positions, names, values = zip(*tags, strict=True)
    return {
        "positions": [position + shift for position in positions],
        "names": list(names),
        "texts": _ONE_TO_A_LINE.encode(values)[1:-1].split("\n"),
    }


def tag_widths(tags: TagColumns, at_least: tuple[int, int]) -> tuple[int, int]:
    """The bytes that the longest key and the longest value take."""
    if not tags["names"]:
        return at_least
    name = max(len(_utf8(name)) for name in set(tags["names"]))
    text = max(map(len, tags["texts"]))
    return max(name, at_least[0]), max(text, at_least[1])


def tag_type(widths: tuple[int, int]) -> np.dtype[Any]:
    return np.dtype([("position", "<i8"), ("key", f"S{widths[0]}"), ("value", f"S{widths[1]}")])


def tag_table(tags: TagColumns, widths: tuple[int, int], rows: slice) -> Array:
    positions, names = tags["positions"][rows], tags["names"][rows]
    encoded = {name: _utf8(name) for name in set(names)}
    table = np.empty(len(positions), tag_type(widths))
    table["position"], table["value"] = positions, tags["texts"][rows]
    table["key"] = [encoded[name] for name in names]
    return table


def tags_in(table: Array) -> list[Tag]:
    values = json.loads(b"[%s]" % b",".join(table["value"].tolist()))
    rows = zip(table["position"].tolist(), table["key"].tolist(), values, strict=True)
    return [Tag(position, key.decode(), value) for position, key, value in rows]


def _utf8(name: str) -> bytes:
    return name.encode(errors="backslashreplace")
