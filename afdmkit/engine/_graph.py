"""Graphs, built in Python or loaded from a flowgraph file."""

import copy
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from afdmkit._displays import DISPLAYS
from afdmkit._errors import InputError, unknown
from afdmkit.engine._block import NAME, Block, Endpoint, given_parameters
from afdmkit.engine._document import (
    Document,
    locate,
    parse_document,
    read_layers,
    uses_of,
    variable_in,
)
from afdmkit.engine._parameters import plain
from afdmkit.engine._saving import save

Connectable = Block | Endpoint | str


class Graph:
    """A signal chain: blocks, their connections, and what to record. `run` runs it.

    Build one in Python, or `load` a flowgraph file. Wherever a port is expected, give a block (for
    its first port), `block["port"]`, or the text "block" or "block.port".

    Args:
        name: What messages and the capture call it.

    Examples:
        >>> import afdmkit
        >>> from afdmkit_blocks import ArraySource, Head
        >>> head = Head(2)
        >>> graph = afdmkit.Graph().connect(ArraySource([4, 5, 6]), head).record("first", head)
        >>> afdmkit.run(graph)["first"]
        array([4, 5])
    """

    def __init__(self, name: str = "graph") -> None:
        self.name = name
        self._document = Document()
        self._instances: dict[str, Block] = {}
        self._classes: dict[str, type[Block]] = {}
        self._folders: dict[str, Path] = {}
        self._chosen: set[str] = set()

    @classmethod
    def load(
        cls, flowgraph: str | Path, *, text: str | None = None, within: str | Path | None = None
    ) -> "Graph":
        """Read a flowgraph.

        Args:
            flowgraph: A TOML file, or the name of a bundled flowgraph such as "isac".
            text: Stands in for the file's content, so that the file need not exist.
            within: A folder. The flowgraph may then extend and include only the files inside it,
                and the bundled ones.
        """
        path = locate(flowgraph) if text is None else Path(flowgraph)
        graph = cls(path.stem)
        graph._document, layers = read_layers(path, text, within)
        graph._folders, graph._chosen = layers.folders, layers.chosen
        return graph

    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write one TOML file that runs as this graph does, with its settings and sweep.

        The file stands alone: what the graph extends or includes is written out in it.

        Args:
            path: The file, ending in .toml.
            force: Whether to replace a file that exists.
        """
        whole = self._copy()
        save(whole._document, whole._classes, self._folders, self._chosen, Path(path), force)

    def add(self, block: Block) -> str:
        """Add a block and return its name here. `connect` and `record` do this by themselves."""
        if not isinstance(block, Block):
            call = isinstance(block, type) and issubclass(block, Block)
            advice = f"Call it: {block.__name__}()." if call else "Wrap a function in Function()."
            raise InputError(f"{block!r} is not a block. {advice}")
        for name, known in self._instances.items():
            if known is block:
                return name
        name, copies = block.name, 1
        if not NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot name a block. Use letters, digits and _.")
        if name in self._document.blocks and "name" in vars(block):
            raise InputError(f"this graph already has a block named {name!r}. Choose another.")
        while name in self._document.blocks:
            copies += 1
            name = f"{block.name}_{copies}"
        self._instances[name] = block
        self._classes[type(block).name] = type(block)
        self._document.blocks[name] = _table_of(block)
        return name

    def connect(self, *chain: Connectable) -> "Graph":
        """Connect each block to the next, and return this graph.

        If the two ends were connected directly, the blocks between them are put into that
        connection. That is how to add an impairment to a loaded flowgraph.

        Args:
            *chain: Two or more blocks or ports. A port names an output in the first place, and an
                input in every other.
        """
        if len(chain) < 2:
            raise InputError("connect() takes two or more blocks: connect(source, sink).")
        self._document.connect.append(" -> ".join(self._text(step) for step in chain))
        return self

    def record(self, name: str, output: Connectable, *, metric: bool = False) -> "Graph":
        """Store an output in the run's capture, and return this graph.

        Args:
            name: What the capture calls it.
            output: A block, or one of its outputs.
            metric: Whether to store it among the metrics. A stream of that kind always is.
        """
        table = self._document.metrics if metric else self._document.record
        if name in table:
            raise InputError(
                f"{name!r} is recorded already, from {table[name]}. Choose another name."
            )
        table[name] = self._text(output)
        return self

    def with_settings(self, settings: Mapping[str, Any]) -> "Graph":
        """Return a copy with some settings changed. This graph stays as it is.

        Args:
            settings: Values by variable or by "BLOCK.PARAMETER". A variable that picks a block,
                such as `estimator`, takes a name or a block class. Setting a swept name ends its
                sweep.
        """
        changed = self._copy()
        document, swaps = changed._document, self._swapping_settings()
        for name, value in settings.items():
            self._check_setting(name)
            if isinstance(value, Block):
                raise InputError(
                    f"set {name} to the class {type(value).__name__}, not an instance."
                )
            if isinstance(value, type) and issubclass(value, Block):
                changed._classes[value.name] = value
                value = value.name
            if name in swaps and name in document.settings and value != document.settings[name]:
                changed._drop_parameters(swaps[name], keep=settings)
            document.settings[name] = value
            document.sweep.pop(name, None)
        return changed

    def _repr_svg_(self) -> str:
        return DISPLAYS["graph"](self)

    def _copy(self) -> "Graph":
        twin = copy.copy(self)
        shared = {key: copy.copy(value) for key, value in self._document}
        twin._document = self._document.model_copy(update=shared)
        twin._instances, twin._classes = dict(self._instances), dict(self._classes)
        # A block's attributes may have been assigned to since it was added.
        twin._document.blocks |= {name: _table_of(block) for name, block in self._instances.items()}
        return twin

    def _text(self, step: Connectable) -> str:
        if isinstance(step, str):
            return step
        return (
            f"{self.add(step.block)}.{step.port}" if isinstance(step, Endpoint) else self.add(step)
        )

    def _value(self, name: str) -> Any:
        return self._document.settings.get(name, self._document.variables.get(name))

    def _check_setting(self, name: str) -> None:
        document = self._document
        block, _, parameter = name.partition(".")
        if parameter and block not in document.blocks:
            raise unknown("block", block, document.blocks)
        if name == "seed" and name not in document.variables:
            raise InputError(
                "the seed is not a variable. Give it as --seed, or as seed= in Python."
            )
        if not parameter and name not in document.variables:
            raise InputError(
                f"{unknown('variable', name, document.variables)} "
                "BLOCK.PARAMETER sets a block's own parameter, and BLOCK.type swaps the block."
            )

    def _give_effect(self, asked: Collection[str]) -> None:
        """Let the variables in `asked` replace earlier "BLOCK.PARAMETER"s that stand in their way.

        One that still reaches no block is refused, as is a swept one: it would mislabel results.
        """
        document = self._document
        for variable in (name for name in (*asked, *document.sweep) if "." not in name):
            uses = uses_of(variable, document)
            for use in uses:
                if variable in asked and use not in asked and use in document.settings:
                    del document.settings[use]
                    if use.endswith(".type"):
                        self._drop_parameters([use.removesuffix(".type")], keep=asked)
            if not uses:
                raise InputError(
                    f"no block of {self.name} uses the variable {variable}. Leave it out, or give "
                    f'a block\'s parameter the value "${variable}".'
                )
            if all(use in document.settings or use in document.sweep for use in uses):
                raise InputError(
                    f"{variable} has no effect beside {' and '.join(uses)}. Give one of them."
                )

    def _swapping_settings(self) -> dict[str, list[str]]:
        """The settings that choose a block's type, with the blocks that each one chooses."""
        swaps: dict[str, list[str]] = {}
        for block, table in self._document.blocks.items():
            swaps[f"{block}.type"] = [block]
            if variable := variable_in(table.get("type")):
                swaps.setdefault(variable, []).append(block)
        return swaps

    def _drop_parameters(self, blocks: list[str], keep: Collection[str]) -> None:
        """Forget parameters that were set for the blocks being swapped out."""
        settings = self._document.settings
        for name in list(settings):
            if "." in name and name.partition(".")[0] in blocks and name not in keep:
                del settings[name]


def configure(
    graph: Graph | str | Path,
    settings: Mapping[str, Any] | None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    stop: Mapping[str, Any] | None = None,
) -> Graph:
    """A copy of a graph, or a file's graph, with a run's settings, sweep and stop rule."""
    graph = (graph if isinstance(graph, Graph) else Graph.load(graph)).with_settings(settings or {})
    for name, values in (sweep or {}).items():
        graph._check_setting(name)
        if name in (settings or {}):
            raise InputError(f"{name} is both set and swept. Choose one.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"the sweep over {name} takes a list of values, not {values!r}.")
        graph._document.sweep[name] = list(values)
    graph._give_effect([*(settings or {}), *(sweep or {})])
    if stop is not None:
        rule = {key: plain(value) for key, value in stop.items()}
        graph._document.stop = parse_document({"stop": rule}).stop if stop else None
    return graph


def document_of(graph: Graph) -> Document:
    """A graph's own tables, which change with it."""
    return graph._document


def graph_of(name: str, document: Document) -> Graph:
    graph = Graph(name)
    graph._document = document
    return graph


def _table_of(block: Block) -> dict[str, Any]:
    return {"type": type(block).name} | given_parameters(block)
