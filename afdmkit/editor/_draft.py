"""Changing a flowgraph's TOML while its comments and order stay."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import tomlkit
from tomlkit.items import AoT

from afdmkit.editor._document import variable_in
from afdmkit.editor._renaming import renamed


def parsed(typed: str) -> Any:
    """What the user typed: a TOML value, or else a bare word."""
    try:
        return tomllib.loads(f"value = {typed}")["value"]
    except (ValueError, RecursionError):
        return typed.strip()


def typed(value: Any) -> str:
    """The text that `parsed` turns into `value`."""
    if isinstance(value, str) and value and parsed(value) == value:
        return value
    try:
        return "" if value is None else str(_item(value).as_string())
    except (TypeError, ValueError):
        return repr(value)


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _item(entry) for key, entry in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_item, value))
        return array
    return tomlkit.item(value)


class Draft:
    """A file's own tables, without what it extends or includes."""

    def __init__(self, text: str) -> None:
        self.toml: Any = tomlkit.parse(text)

    def __str__(self) -> str:
        return tomlkit.dumps(self.toml)

    def own(self, table: str) -> Any:
        return self.toml.get(table, {})

    def put(self, table: str, name: str, value: Any) -> None:
        if table not in self.toml:
            self.toml[table] = tomlkit.table()
        holder, key = self._holder(table, name)
        holder[key] = _item(value)

    def drop(self, table: str, name: str) -> None:
        holder, key = self._holder(table, name)
        if key in holder:
            del holder[key]

    def amend(self, block: str, key: str, value: Any) -> None:
        """A table with no type adds to an inherited block."""
        if block in self.own("blocks"):
            self.toml["blocks"][block][key] = _item(value)
        else:
            self.put("blocks", block, {key: value})

    def define(self, block: str, table: Mapping[str, Any]) -> None:
        """Give a block exactly this table. Lines that stay keep their comments."""
        if block not in self.own("blocks"):
            return self.put("blocks", block, dict(table))
        for key in [key for key in self.toml["blocks"][block] if key not in table]:
            del self.toml["blocks"][block][key]
        for key, value in table.items():
            if self.toml["blocks"][block].get(key) != value:
                self.amend(block, key, value)
        return None

    def assign(self, path: Sequence[str | int], value: Any) -> None:
        """Set what a path of keys and positions leads to, or with None take it away."""
        holder = self.toml
        for key in path[:-1]:
            if isinstance(key, str) and key not in holder:
                holder[key] = {}
            holder = holder[key]
        # An array of tables takes tables, and so do the file's [stop] and [plots.NAME].
        is_table = isinstance(holder, AoT) or (len(path) <= 2 and isinstance(value, dict))
        key = path[-1]
        if value is None:
            if isinstance(key, int) or key in holder:
                del holder[key]
        elif isinstance(key, int):
            holder.append(value if is_table else _item(value))
        else:
            holder[key] = value if is_table else _item(value)

    def connect(self, chain: str) -> None:
        if "connect" not in self.toml:
            self.toml["connect"] = tomlkit.array().multiline(True)
        self.toml["connect"].append(chain)

    def cut(self, doomed: Callable[[str, str], bool]) -> None:
        """Split chains between each pair of steps that is `doomed`."""
        chains = self.toml.get("connect", [])
        for place in reversed(range(len(chains))):
            steps = [step.strip() for step in chains[place].split("->")]
            pieces = [[steps[0]]]
            for number, step in enumerate(steps[1:]):
                # Past a chain's first block a port names an input, and the first output goes on.
                output = block_of(steps[number]) if number else steps[0]
                if doomed(output, step):
                    pieces.append([block_of(step)])
                else:
                    pieces[-1].append(step)
            if len(pieces) > 1:
                del chains[place]
                for piece in reversed([piece for piece in pieces if len(piece) > 1]):
                    chains.insert(place, " -> ".join(piece))

    def absorb(self, standalone: str) -> None:
        """Write out what the file inherits, given the same graph as a file that stands alone."""
        for key in ("extends", "include"):
            self.toml.pop(key, None)
        whole = tomllib.loads(standalone)
        chains = whole.pop("connect", [])
        inherited = chains[: len(chains) - len(self.toml.get("connect", []))]
        if inherited and "connect" not in self.toml:
            self.connect(inherited.pop())
        for chain in reversed(inherited):
            self.toml["connect"].insert(0, chain)
        for block, table in whole.pop("blocks", {}).items():
            self.define(block, table)
        for key, value in whole.items():
            if key in ("variables", "record", "metrics", "settings"):
                for name in value:
                    holder, own = self._holder(key, name)
                    if own not in holder:
                        self.put(key, name, value[name])
            elif key not in self.toml:
                self.toml[key] = value

    def rename(self, old: str, new: str) -> None:
        self.toml = tomlkit.parse(renamed(str(self), old, new))

    def prune(self, blocks: Mapping[str, Mapping[str, Any]]) -> None:
        """Drop the variables that none of `blocks` uses, as a flowgraph may not hold one."""
        used = {variable_in(value) for table in blocks.values() for value in table.values()}
        for name in [name for name in self.own("variables") if name not in used]:
            for table in ("variables", "settings", "sweep"):
                self.drop(table, name)

    def _holder(self, table: str, name: str) -> tuple[Any, str]:
        """TOML reads `pilot.root = 1` as a table within the table."""
        holder, (block, dot, key) = self.own(table), name.partition(".")
        nested = dot and isinstance(holder.get(block), Mapping)
        return (holder[block], key) if nested else (holder, name)


def block_of(step: str) -> str:
    return step.removesuffix("?").partition(".")[0].strip()
