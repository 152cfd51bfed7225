"""The edits made in forms: of values, types, recordings, the sweep, [stop] and [plots]."""

from collections.abc import Sequence
from typing import Any

from afdmkit import InputError
from afdmkit.editor._document import Reading, variable_in
from afdmkit.editor._draft import Draft, parsed
from afdmkit.editor._edit import Edit
from afdmkit.inspection import installed_blocks, parameters_of


class FormEdit(Edit):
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

    def _present(self, block: str, key: str) -> Any:
        value = self._now.value_of(block, key)[1]
        parameter = parameters_of(self._now.outline.types[block])[key]
        if value is None and (parameter.required or parameter.default is None):
            raise InputError(f"give {key} a value before it becomes a variable.")
        return parameter.default if value is None else value


def _given(value: Any) -> Any:
    """Tables without their empty entries, which a file leaves out."""
    if isinstance(value, dict):
        return {key: _given(entry) for key, entry in value.items() if entry not in (None, "")}
    return list(map(_given, value)) if isinstance(value, list) else value
