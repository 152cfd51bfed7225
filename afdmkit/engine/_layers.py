"""One flowgraph from several files: the one it extends, those it includes, and its own tables."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError
from afdmkit._text import read_text

_DEEPEST = 32
_MERGED_TABLES = ("variables", "blocks", "record", "metrics", "settings")


@dataclass
class Layers:
    """The tables of the files merged so far.

    `folders` has the folder of the file that gave each variable and "BLOCK.PARAMETER".
    `chosen` holds the variables to which a later file gave a value of its own.
    """

    find: Callable[[str, Path], Path]
    tables: dict[str, Any] = field(default_factory=dict)
    folders: dict[str, Path] = field(default_factory=dict)
    chosen: set[str] = field(default_factory=set)
    _merged: set[Path] = field(default_factory=set)

    def add(
        self, path: Path, own: dict[str, Any], within: tuple[Path, ...] = (), *, whole: bool = True
    ) -> None:
        """Merge a file after those that it names. Unless `whole`, only its parts are taken."""
        within = (*within, path.resolve())
        if len(within) > _DEEPEST:
            raise InputError(f"files extend or include each other over {_DEEPEST} deep.")
        for key, name in _named_files(own):
            try:
                other = self.find(name, path.parent)
            except InputError as error:
                raise InputError(f"{key} an {error}") from None
            if other.resolve() in within:
                raise InputError(f"{path.name} {key} {name}, which leads back to it. Remove one.")
            if other.resolve() not in self._merged:
                self.add(other, read_tables(other), within, whole=whole and key == "extends")
        self._merged.add(within[-1])
        self._merge(own, path.parent, whole)

    def _merge(self, own: dict[str, Any], folder: Path, whole: bool) -> None:
        """Tables merge key by key, and chains add up; a sweep, its plots and all else replace."""
        if whole:
            self.tables.pop("always_capture", None)
        if isinstance(own.get("variables"), dict):
            self._choose(own["variables"])
        for key, value in own.items():
            earlier = self.tables.get(key)
            if key in _MERGED_TABLES and isinstance(value, dict):
                value = dotted(value) if key == "settings" else value
                earlier = earlier if isinstance(earlier, dict) else {}
                self.tables[key] = earlier | value
                if key == "blocks":
                    self._amend_blocks(earlier, value, folder)
                elif key == "variables":
                    self.folders |= dict.fromkeys(value, folder)
            elif key == "connect" and isinstance(value, list):
                self.tables[key] = (earlier if isinstance(earlier, list) else []) + value
            elif key not in ("extends", "include") and (whole or key in _MERGED_TABLES):
                self.tables[key] = value

    def _amend_blocks(self, earlier: dict[str, Any], own: dict[str, Any], folder: Path) -> None:
        """A block's table with a type replaces the earlier one, and one without adds to it."""
        for name, table in own.items():
            if isinstance(table, dict):
                self.folders |= {f"{name}.{key}": folder for key in table}
                if "type" not in table and isinstance(earlier.get(name), dict):
                    self.tables["blocks"][name] = earlier[name] | table

    def _choose(self, variables: dict[str, Any]) -> None:
        """A file's variables replace the earlier values, and settings that would hide them."""
        earlier, blocks, settings = (
            table if isinstance(table := self.tables.get(key), dict) else {}
            for key in ("variables", "blocks", "settings")
        )
        self.chosen |= variables.keys() & earlier.keys()
        for setting in list(settings):
            block, _, key = setting.partition(".")
            table = blocks.get(block)
            written = table.get(key) if isinstance(table, dict) else None
            if setting in variables or written in [f"${name}" for name in variables]:
                del settings[setting]


def read_tables(path: Path, text: str | None = None) -> dict[str, Any]:
    text = read_text(path) if text is None else text
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path.name} is not valid TOML: {error}. Text needs "straight quotes", numbers a '
            "decimal point, and lists commas."
        ) from None
    except ValueError:
        raise InputError(f"{path.name} holds a number with too many digits. Shorten it.") from None


def dotted(table: Any) -> Any:
    """TOML reads `noise.snr_db = ...` as a nested table; here it is one name."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and "." not in key
        flat |= (
            {f"{key}.{name}": entry for name, entry in value.items()} if nested else {key: value}
        )
    return flat


def _named_files(tables: dict[str, Any]) -> list[tuple[str, str]]:
    parent, parts = tables.get("extends"), tables.get("include", [])
    if not isinstance(parent, str | None):
        raise InputError('extends names one flowgraph, as in extends = "link"; include takes more.')
    parts = [parts] if isinstance(parts, str) else parts
    if not (isinstance(parts, list) and all(isinstance(part, str) for part in parts)):
        raise InputError('include lists flowgraphs, as in include = ["my_radio.toml"].')
    extended = [] if parent is None else [("extends", parent)]
    return extended + [("includes", part) for part in parts]
