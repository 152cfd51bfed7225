"""Connecting blocks: groups are opened, and the output behind each input is found."""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from afdmkit._errors import InputError, unknown
from afdmkit.engine._block import Block, Recorder
from afdmkit.engine._connections import Connection, chain_connections, connections, split_endpoint
from afdmkit.engine._graph import Graph
from afdmkit.engine._problems import Problems
from afdmkit.engine._resolve import instantiate
from afdmkit.engine._stream import Port, Stream

Place = tuple[str, str]
"""A block's name and one of its ports."""

_DEEPEST_GROUP = 16


class Composite(Block):
    """What the wiring needs of a `Group`."""

    def _opened(self) -> tuple[Graph, dict[str, list[str]]]:
        """The inner graph, and the inner ports behind each of the block's own."""
        raise NotImplementedError


@dataclass
class Wiring:
    """Blocks in flow order with groups opened, the output behind each input, and its stream."""

    blocks: dict[str, Block] = field(default_factory=dict)
    sources: dict[Place, Place] = field(default_factory=dict)
    streams: dict[Place, Stream] = field(default_factory=dict)
    declared: dict[str, Block] = field(default_factory=dict)
    """The blocks as the graph names them, with groups closed."""
    inner_outputs: dict[Place, Place] = field(default_factory=dict)
    offered: set[str] = field(default_factory=set)
    """The blocks whose output leads somewhere, if only to an optional port that is absent."""
    doubtful: set[str] = field(default_factory=set)
    """The blocks that an error has touched. Whatever follows from that is not reported."""
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def inputs_of(self, name: str) -> list[Stream | None]:
        """The stream at each of a block's inputs, or None where there is none."""
        sources = (self.sources.get((name, port.name)) for port in self.blocks[name].inputs)
        return [source and self.streams.get(source) for source in sources]

    def inner(self, block: str, port: str) -> Place:
        """The output that works behind one of a declared block."""
        return self.inner_outputs.get((block, port), (block, port))


def connect(graph: Graph, problems: Problems, *, fresh: bool) -> Wiring:
    """The wiring of a graph, as yet without its streams."""
    wiring = Wiring()
    wiring.declared = _Scope(wiring, problems, graph, "", fresh).blocks
    if not graph._document.blocks:
        problems.add("the graph has no blocks. Add some, and connect them.")
    _sort(wiring, problems)
    return wiring


class _Scope:
    """One graph, or the inside of one group, added to a wiring under a name prefix."""

    def __init__(
        self, wiring: Wiring, problems: Problems, graph: Graph, prefix: str, fresh: bool
    ) -> None:
        self._wiring, self._problems, self._prefix = wiring, problems, prefix
        built = instantiate(graph, problems, prefix, fresh=fresh)
        self.blocks = built.blocks
        self._of_unknown_type = graph._document.blocks.keys() - self.blocks.keys()
        self._inner_inputs: dict[Place, list[Place]] = {}
        wiring.warnings += built.warnings
        wiring.doubtful |= {prefix + name for name in built.broken}
        written = self._written(graph)
        for name, block in self.blocks.items():
            wiring.blocks[prefix + name] = block
            if isinstance(block, Composite) and name not in built.broken:
                wiring.doubtful.add(prefix + name)
                with problems.caught(f"group {prefix + name!r}", prefix + name):
                    self._open(name, block)
        for connection in written:
            self._connect(connection)

    def output(self, block: str, port: str | None) -> Place:
        return self._wiring.inner(self._prefix + block, self._port(block, port, "output").name)

    def inputs(self, block: str, port: str | None) -> list[Place]:
        place = self._prefix + block, self._port(block, port, "input").name
        return self._inner_inputs.get(place, [place])

    def _written(self, graph: Graph) -> list[Connection]:
        """The graph's connections, and one to a new recorder for each recorded output."""
        chains = []
        for chain in graph._document.connect:
            with self._problems.caught():
                chain_connections(chain)
                chains.append(chain)
        if len(chains) < len(graph._document.connect):
            self._wiring.doubtful |= {self._prefix + name for name in self.blocks}
        written = connections(chains, self._output_names)
        for metric, table in enumerate((graph._document.record, graph._document.metrics)):
            for stream, output in table.items():
                name = f"{'metrics' if metric else 'streams'}:{stream}"
                self.blocks[name] = Recorder(stream=stream, metric=bool(metric))
                written.append(Connection(*split_endpoint(output), name, None, False))
        return written

    def _output_names(self, block: str) -> list[str]:
        return [port.name for port in self.blocks[block].outputs] if block in self.blocks else []

    def _connect(self, connection: Connection) -> None:
        wiring, prefix, place = self._wiring, self._prefix, f'"{connection}"'
        errors = len(self._problems.found)
        source = None
        if connection.source not in self._of_unknown_type:
            blamed = connection.source if connection.source in self.blocks else connection.target
            with self._problems.caught(place, prefix + blamed, connection.output):
                source = self.output(connection.source, connection.output)
        wiring.offered.add(source[0] if source else prefix + connection.source)
        if connection.target in self._of_unknown_type:
            return
        blamed = connection.target if connection.target in self.blocks else connection.source
        with self._problems.caught(place, prefix + blamed, connection.input):
            self._feed(source, connection)
        if source is None or len(self._problems.found) > errors:
            target = prefix + connection.target
            wiring.doubtful |= {
                name for name in wiring.blocks if f"{name}/".startswith(f"{target}/")
            }

    def _feed(self, source: Place | None, connection: Connection) -> None:
        sources, ports = self._wiring.sources, self._block(connection.target).inputs
        if connection.optional and connection.input not in [port.name for port in ports]:
            return
        for target in self.inputs(connection.target, connection.input):
            if target in sources:
                raise InputError(
                    f"{'.'.join(target)} is fed already, by {'.'.join(sources[target])}. An input "
                    f"takes one stream; {connection.target} has {', '.join(map(str, ports))}."
                )
            if source:
                sources[target] = source

    def _open(self, name: str, group: Composite) -> None:
        if self._prefix.count("/") > _DEEPEST_GROUP:
            raise InputError(
                f"groups are nested more than {_DEEPEST_GROUP} deep. Does one contain itself?"
            )
        wiring, name = self._wiring, self._prefix + name
        inside, exposed = group._opened()
        for port in (*group.inputs, *group.outputs):
            if not exposed.get(port.name):
                raise InputError(f"build() returns no inner port for {port.name!r}. Add one.")
        scope = _Scope(wiring, self._problems, inside, f"{name}/", fresh=False)
        for port in group.inputs:
            ends = map(split_endpoint, exposed[port.name])
            inner = [place for end in ends for place in scope.inputs(*end)]
            self._inner_inputs[name, port.name] = inner
        for port in group.outputs:
            first = split_endpoint(exposed[port.name][0])
            wiring.inner_outputs[name, port.name] = scope.output(*first)
        del wiring.blocks[name]

    def _block(self, name: str) -> Block:
        if name not in self.blocks:
            raise unknown("block", name, [key for key in self.blocks if ":" not in key])
        return self.blocks[name]

    def _port(self, block: str, port: str | None, side: str) -> Port:
        ports = self._block(block).inputs if side == "input" else self._block(block).outputs
        if not ports:
            raise InputError(f"{block} has no {side}s. Is the chain the wrong way round?")
        for candidate in ports:
            if port in (None, candidate.name):
                return candidate
        raise unknown(f"{side} of {block}", port, [candidate.name for candidate in ports])


def _sort(wiring: Wiring, problems: Problems) -> None:
    sorter = TopologicalSorter[str](dict.fromkeys(wiring.blocks, ()))
    for (target, _), (source, _) in wiring.sources.items():
        sorter.add(target, source)
    try:
        wiring.blocks = {name: wiring.blocks[name] for name in sorter.static_order()}
    except CycleError as error:
        loop = error.args[1]
        wiring.doubtful |= set(loop)
        problems.add(
            f"{' -> '.join(loop)} is a loop. Streams flow one way; keep feedback inside one "
            "stateful block.",
            loop[0],
        )
