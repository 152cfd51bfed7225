"""Propagating descriptions through a graph, and checking each port against what reaches it."""

from afdmkit._errors import InputError
from afdmkit.engine._block import Block, describe, path_parameters, take_warnings
from afdmkit.engine._facts import DECLARED, IMPAIRMENTS, same
from afdmkit.engine._graph import Graph
from afdmkit.engine._problems import Problems
from afdmkit.engine._registry import registry
from afdmkit.engine._stream import Port, Stream
from afdmkit.engine._wiring import Wiring, connect


def wire(graph: Graph, *, fresh: bool = False) -> Wiring:
    """A graph's blocks, connected and described, or an error that lists all that is wrong."""
    problems = Problems()
    wiring = survey(graph, problems, fresh=fresh)
    problems.require_none()
    return wiring


def survey(graph: Graph, problems: Problems, *, fresh: bool, open_files: bool = True) -> Wiring:
    """Describe as much of a graph as can be. Without `open_files`, that stops at any file."""
    wiring = connect(graph, problems, fresh=fresh)
    for name, block in wiring.blocks.items():
        fed = [_check_input(wiring, problems, name, port) for port in block.inputs]
        if all(fed) and name not in wiring.doubtful and (open_files or not named_files(block)):
            with problems.caught(f"block {name!r}", name):
                _describe(wiring, name, block)
    for name, block in wiring.blocks.items():
        if block.outputs and name not in wiring.offered and name not in wiring.doubtful:
            port = block.outputs[0]
            message = f"{name}.{port.name} leads nowhere. Connect it, record it, or remove {name}."
            problems.add(message, name, port.name)
    return wiring


def named_files(block: Block) -> dict[str, str]:
    """The paths among a block's parameters."""
    values = {key: getattr(block, key) for key in sorted(path_parameters(type(block)))}
    return {key: value for key, value in values.items() if isinstance(value, str) and value}


def _describe(wiring: Wiring, name: str, block: Block) -> None:
    inputs = wiring.inputs_of(name)
    described = describe(block, inputs)
    outputs = (described,) if isinstance(described, Stream) else tuple(described or ())
    if len(outputs) != len(block.outputs) or not all(isinstance(s, Stream) for s in outputs):
        raise InputError(f"describe() must return {len(block.outputs)} Stream, one per output.")
    for port, stream in zip(block.outputs, outputs, strict=True):
        if port.kinds and stream.kind not in port.kinds:
            raise InputError(
                f"{name}.{port} is described as {stream.kind}. Make the port and describe() agree."
            )
    wiring.warnings += [f"{name}: {text}" for text in take_warnings(block)]
    wiring.remarks += block._remarks
    ports = zip(block.inputs, inputs, strict=True)
    worked_on = [stream for port, stream in ports if stream and not port.facts_only]
    for port, stream in zip(block.outputs, outputs, strict=True):
        wiring.streams[name, port.name] = _marked(stream, block, worked_on)


def _marked(output: Stream, block: Block, inputs: list[Stream]) -> Stream:
    """Name the block as an impairment if a signal keeps a fact that nobody vouches for."""
    if block.keeps_facts == "all" or output.dtype is None or output.dtype.kind != "c":
        return output
    unvouched = any(
        name in stream.facts and same(stream.facts[name], output.facts[name])
        for name in output.facts.keys() - block.keeps_facts
        if name in DECLARED and DECLARED[name].of_values
        for stream in inputs
    )
    earlier = IMPAIRMENTS.get(output, [])
    if not unvouched or type(block).name in earlier:
        return output
    return output.derive(impairments=[*earlier, type(block).name])


def _check_input(wiring: Wiring, problems: Problems, name: str, port: Port) -> bool:
    """Whether the input is in order and described."""
    source = wiring.sources.get((name, port.name))
    if source is None:
        if not port.optional and name not in wiring.doubtful:
            message = f"{name}.{port} is not connected. Connect an output to it."
            problems.add(message, name, port.name)
        return port.optional
    stream = wiring.streams.get(source)
    outputs = {output.name: output for output in wiring.blocks[source[0]].outputs}
    kinds = (stream.kind,) if stream else outputs[source[1]].kinds
    if kinds and port.kinds and not set(kinds) & set(port.kinds):
        advice = _conversion(kinds[0], port)
    elif stream and stream.dtype is None and not port.facts_only:
        advice = "It carries only facts, and this input needs items."
    else:
        return stream is not None
    offered = f"{'.'.join(source)} ({stream or ' or '.join(kinds)})"
    problems.add(f"cannot connect {offered} to {name}.{port}.\n{advice}", name, port.name)
    return False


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
