"""A graph's blocks, wires and streams, as far as its errors let them be known."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from afdmkit._errors import InputError, RunError
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.engine._block import Block
from afdmkit.engine._connections import connections
from afdmkit.engine._describing import named_files, survey
from afdmkit.engine._document import parse_document
from afdmkit.engine._graph import Graph, document_of, graph_of
from afdmkit.engine._problems import Problems
from afdmkit.engine._stream import Stream
from afdmkit.engine._suggestions import with_suggestions
from afdmkit.engine._wiring import Wiring, connect
from afdmkit.runner._study import sweep_points


class Wire(NamedTuple):
    """A connection from the port `output` of the block `source` to `input` of `target`."""

    source: str
    output: str
    target: str
    input: str


@dataclass(frozen=True)
class Outline:
    """`types` has the class of each block whose type is known, and `streams` the description of
    each "BLOCK.PORT" that could be worked out. `files` pairs each "BLOCK.PARAMETER" that names a
    file with its path, at any point of the sweep."""

    types: dict[str, type[Block]]
    wires: list[Wire]
    streams: dict[str, Stream]
    files: list[tuple[str, Path]]
    warnings: list[str]


def outline(graph: Graph, *, open_files: bool = False) -> Outline:
    """What a graph is made of, at the first point of its sweep. `afdmkit.check` gives its errors.

    Nothing runs, and no file is opened unless `open_files` allows it.

    >>> print(outline(Graph.load("link")).streams["demodulator.out"])
    DAFT frames, 256 complex128
    """
    try:
        points = sweep_points(document_of(graph).sweep)
        first = graph.with_settings(points[0])
    except InputError:
        first, points = graph, [{}]
    if open_files:
        with suppress(InputError, RunError):
            first = with_suggestions(first)[0]
    wiring = survey(first, Problems(), fresh=True, open_files=open_files)
    types = {name: type(block) for name, block in wiring.declared.items() if ":" not in name}
    streams = {
        f"{name}.{port.name}": stream
        for name, block_type in types.items()
        for port in block_type.outputs
        if (stream := wiring.streams.get(wiring.inner(name, port.name)))
    }
    files = _files(wiring)
    # Only text can name another file, so points that differ in numbers alone are the same here.
    distinct = {
        tuple(value if isinstance(value, str) else None for value in point.values()): point
        for point in points
    }
    for texts, point in distinct.items():
        if any(texts):
            files += _files(connect(graph.with_settings(point), Problems(), fresh=True))
    wires = _wires(document_of(graph).connect, types)
    return Outline(types, wires, streams, list(dict.fromkeys(files)), wiring.warnings)


def tables_of(graph: Graph) -> dict[str, Any]:
    """A copy of a graph's tables, with all that its file extends and includes merged in.

    >>> tables_of(Graph.load("isac"))["blocks"]["noise"]["snr_db"]
    '$snr_db'
    """
    return copy.deepcopy(document_of(graph.with_settings({})).model_dump())


def recorded_graph(capture: Capture) -> Graph:
    """The graph that made a capture, with that run's settings and sweep."""
    manifest = contents_of(capture).manifest
    if manifest.flowgraph is None:
        raise InputError(
            f"{contents_of(capture).origin} holds imported samples and no flowgraph. "
            "Give it to the receiver flowgraph as its source."
        )
    return graph_of(manifest.name, parse_document(manifest.flowgraph))


def _files(wiring: Wiring) -> list[tuple[str, Path]]:
    blocks = (wiring.declared | wiring.blocks).items()
    return [
        (f"{name}.{key}", Path(path))
        for name, block in blocks
        for key, path in named_files(block).items()
    ]


def _wires(chains: list[str], types: dict[str, type[Block]]) -> list[Wire]:
    def ports(block: str, side: str) -> list[str]:
        return [port.name for port in getattr(types.get(block), side, ())]

    wires = []
    with suppress(InputError):
        for link in connections(chains, lambda block: ports(block, "outputs")):
            if not link.optional or link.input in ports(link.target, "inputs"):
                output = link.output or next(iter(ports(link.source, "outputs")), "out")
                into = link.input or next(iter(ports(link.target, "inputs")), "in")
                wires.append(Wire(link.source, output, link.target, into))
    return list(dict.fromkeys(wires))
