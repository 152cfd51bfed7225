"""The edits made on the canvas: of blocks, their wires and their places."""

import tomllib
from collections.abc import Callable, Collection, Sequence
from itertools import count

import tomlkit

from afdmkit import InputError
from afdmkit.editor._document import Reading
from afdmkit.editor._draft import Draft, block_of
from afdmkit.editor._edit import Edit
from afdmkit.editor._layout import placed
from afdmkit.editor._renaming import with_names
from afdmkit.inspection import Wire, installed_blocks

_PASTE_OFFSET = 40
_NEW_DRAWS = "Random draws follow a block's name, so any that it makes are other ones from here on."


class GraphEdit(Edit):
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

    def _free_name(self, wish: str) -> str:
        names = (f"{wish}_{number}" if number > 1 else wish for number in count(1))
        return next(name for name in names if name not in (*self._blocks, *self.created))

    def _end(self, step: str, side: str) -> tuple[str, str]:
        port = step.removesuffix("?").partition(".")[2]
        return block_of(step), port or self._now.first_port(block_of(step), side)

    def _chain(self, wire: Wire) -> str:
        return f"{self._step(*wire[:2], 'outputs')} -> {self._step(*wire[2:], 'inputs')}"
