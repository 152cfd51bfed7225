"""Giving a block another name throughout a flowgraph's text, which otherwise stays as it is."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

# A block's name in a chain or a setting: a word that does not follow a dot.
_BLOCK = re.compile(r"(?<![.\w-])\w+(?:-\w+)*")


def with_names(text: str, names: Mapping[str, str]) -> str:
    """A chain, an output or a "BLOCK.PARAMETER" with its blocks renamed."""
    return _BLOCK.sub(lambda word: names.get(word[0], word[0]), text)


def renamed(text: str, old: str, new: str) -> str:
    """The same word may also be a type, a variable or part of a comment, and those must stay.

    So each place is tried in turn, and is changed only if that is a step towards the goal.
    """
    tables = tomllib.loads(text)
    goal = _canonical(_renamed_tables(tables, old, new))
    for word in reversed(list(re.finditer(rf"(?<!\w){re.escape(old)}(?!\w)", text))):
        tried = text[: word.start()] + new + text[word.end() :]
        with suppress(tomllib.TOMLDecodeError):
            changed = tomllib.loads(tried)
            in_comment = _canonical(changed) == _canonical(tables)
            if not in_comment and _canonical(_renamed_tables(changed, old, new)) == goal:
                text, tables = tried, changed
    return text


def _canonical(tables: dict[str, Any]) -> str:
    """Tables are compared as text, since NaN is not equal to itself."""
    return json.dumps(tables, sort_keys=True, default=str)


def _renamed_tables(tables: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    names, result = {old: new}, dict(tables)
    result["connect"] = [with_names(chain, names) for chain in tables.get("connect", [])]
    for key in ("record", "metrics"):
        result[key] = {name: with_names(at, names) for name, at in tables.get(key, {}).items()}
    for key in ("blocks", "settings", "sweep"):
        result[key] = {}
        for name, value in tables.get(key, {}).items():
            if isinstance(value, dict) and "." not in name:
                # Dotted keys spread one table over several lines, which change one at a time.
                result[key].setdefault(names.get(name, name), {}).update(value)
            else:
                result[key][_setting(name, names)] = value
    result["plots"] = {
        name: plot | {"x": _setting(plot.get("x", ""), names)}
        for name, plot in tables.get("plots", {}).items()
    }
    return result


def _setting(name: str, names: Mapping[str, str]) -> str:
    """A name with no dot is a variable's."""
    return with_names(name, names) if "." in name else name
