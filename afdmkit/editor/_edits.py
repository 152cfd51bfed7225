"""The changes that a user can make. Each is one step of undo."""

import tomllib
from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Any

import tomlkit

from afdmkit import InputError
from afdmkit.editor._document import OpenFile, Positions, Reading, standalone, variable_in
from afdmkit.editor._draft import Draft, block_of, parsed
from afdmkit.editor._layout import placed
from afdmkit.editor._renaming import with_names
from afdmkit.inspection import Wire, installed_blocks, parameters_of

_PASTE_OFFSET = 40
_WRITTEN_OUT = (
    "A file cannot take away what it inherits, so this one now holds all of its blocks itself. "
    "Undo brings back its extends and include."
)
_NEW_DRAWS = "Random draws follow a block's name, so any that it makes are other ones from here on."


def _given(value: Any) -> Any:
    """Tables without their empty entries, which a file leaves out."""
    if isinstance(value, dict):
        return {key: _given(entry) for key, entry in value.items() if entry not in (None, "")}
    return list(map(_given, value)) if isinstance(value, list) else value


class Edits:
    """One edit of a document. `notice` then holds anything that the user should be told."""

    def __init__(self, document: OpenFile) -> None:
        self._document, self._now = document, document.reading()
        if self._now.error:
            raise InputError(f"{self._now.error} Mend that in the TOML tab first.")
        self._blocks: dict[str, dict[str, Any]] = self._now.tables["blocks"]
        self._positions: Positions = document.positions
        self.notice = ""
        self.created: list[str] = []

    def add(
        self, kind: str, at: Sequence[float] = (), after: str = "", into: Sequence[str] = ()
    ) -> None:
        """Add a block: at a place, behind an output "BLOCK.PORT", or `into` a wire."""
        if kind not in installed_blocks():
            raise InputError(f"no block is called {kind!r}.")
        block_type, name = installed_blocks()[kind], self._free_name(kind)
        self.created = [name]
        if at:
            self._positions = placed(self._now, self._positions) | {name: (int(at[0]), int(at[1]))}
        gone, new = [], []
        if (after or into) and block_type.inputs:
            source, output = into[:2] if into else after.split(".")
            new = [Wire(source, output, name, block_type.inputs[0].name)]
            if into and block_type.outputs:
                gone = [Wire(*into)]
                new.append(Wire(name, block_type.outputs[0].name, *into[2:]))
        chain = [self._step(new[0].source, new[0].output, "outputs"), name] if new else []
        chain += [self._step(wire.target, wire.input, "inputs") for wire in gone]
        chains = [" -> ".join(chain)] if chain else []
        self._rewire(gone, new, chains, lambda draft: draft.define(name, {"type": kind}))

    def connect(self, wire: Sequence[str]) -> None:
        """An input takes one stream, so the new wire replaces any that fed it."""
        new = Wire(*wire)
        if new not in self._now.outline.wires:
            gone = [old for old in self._now.outline.wires if old[2:] == new[2:]]
            self._rewire(gone, [new], [self._chain(new)])

    def remove(self, blocks: Sequence[str] = (), wires: Sequence[Sequence[str]] = ()) -> None:
        def change(draft: Draft) -> None:
            draft.cut(lambda *ends: any(block_of(end) in blocks for end in ends))
            for table in ("record", "metrics"):
                for name, output in self._now.tables[table].items():
                    if block_of(output) in blocks:
                        self._unrecord(draft, table, name)
            for table in ("settings", "sweep"):
                for name in self._now.tables[table]:
                    if "." in name and block_of(name) in blocks:
                        draft.drop(table, name)
            for name in blocks:
                draft.drop("blocks", name)
            draft.prune({key: table for key, table in self._blocks.items() if key not in blocks})

        touching = [wire for wire in self._now.outline.wires if {*wire[::2]} & {*blocks}]
        self._positions = {key: at for key, at in self._positions.items() if key not in blocks}
        self._rewire([*touching, *(Wire(*wire) for wire in wires)], [], [], change, blocks)

    def set(self, name: str, text: str) -> None:
        """Give a variable or a "BLOCK.PARAMETER" a value. No text gives a parameter its default."""
        block, _, key = name.partition(".")
        value, tables = parsed(text), self._now.tables
        if not text.strip() and not key:
            value = ""
        table = {other: old for other, old in self._blocks.get(block, {}).items() if other != key}

        def change(draft: Draft) -> None:
            if key and not text.strip():
                draft.drop("settings", name)
                draft.define(block, table)
            elif name in tables["settings"]:
                draft.put("settings", name, value)
            elif not key:
                draft.put("variables", name, value)
            else:
                if (variable := variable_in(value)) and variable not in tables["variables"]:
                    draft.put("variables", variable, self._present(block, key))
                draft.amend(block, key, value)
            if key:
                draft.prune(self._blocks | {block: table | {key: value}})

        reset = key and not text.strip()
        self._apply(change, lambda after: not reset or after.value_of(block, key)[1] is None)

    def swap(self, block: str, kind: str) -> None:
        """Give a block another type. It keeps its wires and the parameters that still apply."""
        setting = self._now.value_of(block, "type")[0]
        if setting != f"{block}.type" or setting in self._now.tables["settings"]:
            return self.set(setting, kind)
        known = parameters_of(installed_blocks()[kind])
        kept = {key: value for key, value in self._blocks[block].items() if key in known}

        def change(draft: Draft) -> None:
            draft.define(block, {"type": kind} | kept)
            draft.prune(self._blocks | {block: kept})

        return self._apply(change)

    def rename(self, block: str, name: str) -> None:
        if not (name.isascii() and name.isidentifier()):
            raise InputError(f"{name!r} cannot name a block. Use letters, digits and _.")
        if name in self._blocks:
            raise InputError(f"a block is called {name} already. Choose another name.")
        self._positions = {name if key == block else key: at for key, at in self._positions.items()}
        self._apply(
            lambda draft: draft.rename(block, name),
            lambda after: block not in after.tables["blocks"],
        )
        self.created, self.notice = [name], f"{_NEW_DRAWS} {self.notice}".strip()

    def assign(self, path: Sequence[str | int], value: Any) -> None:
        """Set an entry of [stop] or [plots], by its path. A value of None takes it away."""
        table = str(path[0])
        if table not in ("stop", "plots"):
            raise InputError(f"the editor has no form for [{table}]. Use the TOML tab.")

        last_figure = table == "plots" and len(path) == 2 and len(self._now.tables[table]) == 1
        emptied = value is None and (len(path) == 1 or last_figure)

        def change(draft: Draft) -> None:
            # A file's own table replaces an inherited one whole, so it starts as a copy.
            if table not in draft.toml and self._now.tables[table]:
                draft.toml[table] = _given(self._now.tables[table])
            draft.assign(path, value)

        # Where the file's own table goes, an inherited one must not come back.
        self._apply(change, lambda after: not (emptied and after.tables[table]))

    def record(self, output: str, name: str) -> None:
        """Store an output under `name` alone, or not at all if that is empty."""
        stream = self._now.outline.streams.get(output)
        taken = self._now.records
        if taken.get(name, output) != output:
            raise InputError(f"{name} is recorded already, from {taken[name]}. Choose another.")

        def change(draft: Draft) -> None:
            for table in ("record", "metrics"):
                for old in self._now.tables[table]:
                    if taken[old] == output and old != name:
                        self._unrecord(draft, table, old)
            if name and name not in taken:
                table = "metrics" if stream and stream.kind == "metric" else "record"
                block, _, port = output.partition(".")
                draft.put(table, name, self._step(block, port, "outputs"))

        def done(after: Reading) -> bool:
            return all(key == name for key, port in after.records.items() if port == output)

        self._apply(change, done)

    def sweep(self, name: str, text: str) -> None:
        """Sweep over values with commas between them, or stop sweeping if there are none."""
        values = parsed(f"[{text.strip().removeprefix('[').removesuffix(']')}]")
        values = values if isinstance(values, list) else [parsed(one) for one in text.split(",")]

        def change(draft: Draft) -> None:
            # A file's sweep replaces an inherited one whole, so it must hold the other axes too.
            for axis, old in self._now.tables["sweep"].items():
                if axis not in draft.own("sweep"):
                    draft.put("sweep", axis, old)
            if values:
                draft.put("sweep", name, values)
            else:
                draft.drop("sweep", name)

        self._apply(change)

    def move(self, positions: dict[str, Sequence[float]]) -> None:
        """Put blocks in new places. With none, the layout becomes automatic again."""
        moved = {name: (int(x), int(y)) for name, (x, y) in positions.items()}
        kept = placed(self._now, self._positions) | moved if moved else {}
        self._document.change(self._document.body, kept)

    def copy(self, blocks: Sequence[str]) -> str:
        """These blocks and the wires among them as TOML, with variables filled in."""
        tables = {
            name: {key: self._now.value_of(name, key)[1] for key in self._blocks[name]}
            for name in blocks
        }
        inner = [wire for wire in self._now.outline.wires if {*wire[::2]} <= {*blocks}]
        return tomlkit.dumps({"connect": list(map(self._chain, inner)), "blocks": tables})

    def paste(self, text: str) -> None:
        try:
            clip = tomllib.loads(text)
            tables = {name: dict(table) for name, table in clip["blocks"].items()}
            chains = [str(chain) for chain in clip.get("connect", [])]
        except (ValueError, KeyError, AttributeError, TypeError):
            raise InputError("the clipboard holds no blocks. Copy some first.") from None
        names = {}
        for name in tables:
            names[name] = self._free_name(name)
            self.created.append(names[name])
            if name in self._positions:
                x, y = self._positions[name]
                self._positions[names[name]] = x + _PASTE_OFFSET, y + _PASTE_OFFSET

        def change(draft: Draft) -> None:
            for name, table in tables.items():
                draft.define(names[name], table)
            for chain in chains:
                draft.connect(with_names(chain, names))

        self._apply(change)

    def _rewire(
        self,
        gone: list[Wire],
        new: list[Wire],
        chains: list[str],
        other: Callable[[Draft], None] = lambda draft: None,
        removed: Collection[str] = (),
    ) -> None:
        """Make the smallest change to the chains that leaves exactly the wires wanted."""
        wanted = [wire for wire in self._now.outline.wires if wire not in gone] + new

        def doomed(before: str, after: str) -> bool:
            ends = self._end(before, "outputs"), self._end(after, "inputs")
            return (*ends[0], *ends[1]) in gone

        def change(draft: Draft) -> None:
            draft.cut(doomed)
            other(draft)
            for chain in chains:
                draft.connect(chain)

        def rewritten(draft: Draft) -> None:
            draft.cut(lambda *ends: True)
            other(draft)
            for wire in wanted:
                draft.connect(self._chain(wire))

        def done(after: Reading) -> bool:
            left = after.tables["blocks"].keys() & removed
            return not left and {*after.outline.wires} == {*wanted}

        self._apply(change, done, rewritten)

    def _apply(
        self,
        change: Callable[[Draft], None],
        done: Callable[[Reading], bool] = lambda after: True,
        last_resort: Callable[[Draft], None] | None = None,
    ) -> None:
        """Change the file's own tables. If that is not enough, write out the inherited first."""
        document, error = self._document, ""
        for whole, attempt in ((False, change), (True, change), (True, last_resort or change)):
            draft = Draft(document.body)
            inherits = whole and bool(draft.toml.keys() & {"extends", "include"})
            if inherits:
                draft.absorb(standalone(self._now.graph, document.path.parent))
            attempt(draft)
            after = document.reading(str(draft))
            error = error or after.error
            if not after.error and done(after):
                self.notice = _WRITTEN_OUT * inherits
                return document.change(str(draft), self._positions)
        raise InputError(error or "this cannot be written to the file. Change it in the TOML tab.")

    def _unrecord(self, draft: Draft, table: str, name: str) -> None:
        draft.drop(table, name)
        for key in ("table", "signals"):
            if name in draft.toml.get(key, ()):
                draft.toml[key].remove(name)
        if name in self._now.tables["table"] and "table" not in draft.toml:
            draft.toml["table"] = [other for other in self._now.tables["table"] if other != name]

    def _present(self, block: str, key: str) -> Any:
        value = self._now.value_of(block, key)[1]
        parameter = parameters_of(self._now.outline.types[block])[key]
        if value is None and (parameter.required or parameter.default is None):
            raise InputError(f"give {key} a value before it becomes a variable.")
        return parameter.default if value is None else value

    def _free_name(self, wish: str) -> str:
        names = (f"{wish}_{number}" if number > 1 else wish for number in count(1))
        return next(name for name in names if name not in (*self._blocks, *self.created))

    def _end(self, step: str, side: str) -> tuple[str, str]:
        port = step.removesuffix("?").partition(".")[2]
        return block_of(step), port or self._now.first_port(block_of(step), side)

    def _step(self, block: str, port: str, side: str) -> str:
        return block if port == self._now.first_port(block, side) else f"{block}.{port}"

    def _chain(self, wire: Wire) -> str:
        return f"{self._step(*wire[:2], 'outputs')} -> {self._step(*wire[2:], 'inputs')}"
