"""Connecting blocks: groups are opened, ports checked, and descriptions propagated."""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from afdmkit._errors import InputError, unknown
from afdmkit.engine._block import Block, Endpoint, Recorder
from afdmkit.engine._document import Link, links, split_endpoint
from afdmkit.engine._graph import Graph, Group
from afdmkit.engine._registry import registry
from afdmkit.engine._resolve import blaming, instantiate
from afdmkit.engine._stream import Port, Stream

Place = tuple[str, str]
"""A block's name and one of its ports."""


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
    warnings: list[str] = field(default_factory=list)


def wire(graph: Graph, *, fresh: bool = False) -> Wiring:
    wiring = Wiring()
    wiring.declared = _Scope(wiring, graph, "", fresh).blocks
    if not wiring.blocks:
        raise InputError("the graph has no blocks. Add some, and connect them.")
    _sort(wiring)
    for name, block in wiring.blocks.items():
        _describe(wiring, name, block)
    _check_outputs_used(wiring)
    return wiring


class _Scope:
    """One graph, or the inside of one group, added to a wiring under a name prefix."""

    def __init__(self, wiring: Wiring, graph: Graph, prefix: str, fresh: bool) -> None:
        self.wiring, self.prefix = wiring, prefix
        self.blocks, warnings = instantiate(graph, fresh=fresh)
        wiring.warnings += warnings
        self.inner_inputs: dict[Place, list[Place]] = {}
        connections = links(graph._document)
        for metric, table in enumerate((graph._document.record, graph._document.metrics)):
            for stream, output in table.items():
                name = f"{'metrics' if metric else 'streams'}:{stream}"
                self.blocks[name] = Recorder(stream=stream, metric=bool(metric))
                connections.append(Link(*split_endpoint(output), name, None, False))
        for name, block in self.blocks.items():
            if isinstance(block, Group):
                self._open(name, block)
            else:
                wiring.blocks[prefix + name] = block
        for link in connections:
            with blaming(f'"{link}"'):
                self._connect(link)

    def output(self, block: str, port: str | None) -> Place:
        place = self.prefix + block, self._port(block, port, "output").name
        return self.wiring.inner_outputs.get(place, place)

    def inputs(self, block: str, port: str | None) -> list[Place]:
        place = self.prefix + block, self._port(block, port, "input").name
        return self.inner_inputs.get(place, [place])

    def _connect(self, link: Link) -> None:
        source = self.output(link.source, link.output)
        self.wiring.offered.add(source[0])
        ports = self._block(link.target).inputs
        if link.optional and link.input not in [port.name for port in ports]:
            return
        for target in self.inputs(link.target, link.input):
            if target in self.wiring.sources:
                others = ", ".join(str(port) for port in ports)
                earlier = ".".join(self.wiring.sources[target])
                raise InputError(
                    f"{'.'.join(target)} is fed already, by {earlier}. "
                    f"An input takes one stream; {link.target} has {others}."
                )
            self.wiring.sources[target] = source

    def _open(self, name: str, group: Group) -> None:
        with blaming(f"group {name!r}"):
            if self.prefix.count("/") > 16:
                raise InputError("groups are nested more than 16 deep. Does one contain itself?")
            inside = Graph()
            exposed = {
                port: [split_endpoint(inside._text(end)) for end in _as_list(ends)]
                for port, ends in group.build(inside).items()
            }
            scope = _Scope(self.wiring, inside, f"{self.prefix}{name}/", fresh=False)
            for port in (*group.inputs, *group.outputs):
                if not exposed.get(port.name):
                    raise InputError(f"build() returns no inner port for {port.name!r}. Add one.")
            for port in group.inputs:
                inner = [place for end in exposed[port.name] for place in scope.inputs(*end)]
                self.inner_inputs[self.prefix + name, port.name] = inner
            for port in group.outputs:
                place = scope.output(*exposed[port.name][0])
                self.wiring.inner_outputs[self.prefix + name, port.name] = place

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


def _as_list(ends: Any) -> list[Any]:
    several = isinstance(ends, list | tuple) and not isinstance(ends, Endpoint)
    return list(ends) if several else [ends]


def _sort(wiring: Wiring) -> None:
    sorter = TopologicalSorter[str](dict.fromkeys(wiring.blocks, ()))
    for (target, _), (source, _) in wiring.sources.items():
        sorter.add(target, source)
    try:
        wiring.blocks = {name: wiring.blocks[name] for name in sorter.static_order()}
    except CycleError as error:
        raise InputError(
            f"{' -> '.join(error.args[1])} is a loop. Streams flow one way; keep feedback inside "
            "one stateful block."
        ) from None


def _describe(wiring: Wiring, name: str, block: Block) -> None:
    inputs = [_input_stream(wiring, name, port) for port in block.inputs]
    with blaming(f"block {name!r}"):
        block._warnings = []
        described = block.describe(*inputs)
        outputs = (described,) if isinstance(described, Stream) else tuple(described or ())
        if len(outputs) != len(block.outputs) or not all(isinstance(s, Stream) for s in outputs):
            raise InputError(f"describe() must return {len(block.outputs)} Stream, one per output.")
    wiring.warnings += [f"{name}: {text}" for text in block._warnings]
    block._warnings.clear()
    for port, stream in zip(block.outputs, outputs, strict=True):
        if port.kinds and stream.kind not in port.kinds:
            raise InputError(
                f"{name}.{port} is described as {stream.kind}. Make the port and describe() agree."
            )
        wiring.streams[name, port.name] = stream


def _input_stream(wiring: Wiring, name: str, port: Port) -> Stream | None:
    source = wiring.sources.get((name, port.name))
    if source is None:
        if port.optional:
            return None
        raise InputError(f"{name}.{port} is not connected. Connect an output to it.")
    stream = wiring.streams[source]
    refusal = f"cannot connect {'.'.join(source)} ({stream}) to {name}.{port}."
    if port.kinds and stream.kind not in port.kinds:
        raise InputError(f"{refusal}\n{_conversion(stream.kind, port)}")
    if stream.dtype is None and not port.facts_only:
        raise InputError(f"{refusal}\nIt carries only facts, and this input needs items.")
    return stream


def _conversion(kind: str, port: Port) -> str:
    converters = [
        name
        for name, block in registry().blocks.items()
        if block.inputs and kind in block.inputs[0].kinds
        if block.outputs and set(block.outputs[0].kinds) & set(port.kinds)
    ]
    if converters:
        return f"A {' or '.join(converters)} block converts one to the other."
    return "`afdmkit blocks NAME` shows what each block takes and gives."


def _check_outputs_used(wiring: Wiring) -> None:
    for name, block in wiring.blocks.items():
        if block.outputs and name not in wiring.offered:
            raise InputError(
                f"{name}.{block.outputs[0].name} leads nowhere. Connect it, record it, or remove "
                f"{name}."
            )
