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
    """A connection from the port `output` of the block `source` to `input` of `target`.

    Examples:
        >>> from afdmkit import Graph, inspection
        >>> wires = inspection.outline(Graph.load("link")).wires
        >>> [wire for wire in wires if wire.target == "noise"]
        [Wire(source='channel', output='out', target='noise', input='in')]
    """

    source: str
    output: str
    target: str
    input: str


@dataclass(frozen=True)
class Outline:
    """What `outline` has found out about a graph.

    Attributes:
        types: The class of each block whose type is known, by the block's name.
        wires: The connections, with their ports spelt out.
        streams: The description of each "BLOCK.PORT" that could be worked out.
        files: Each "BLOCK.PARAMETER" that names a file at any point of the sweep, and its path.
        warnings: What the blocks would warn of before a run.

    Examples:
        >>> from afdmkit import Graph, inspection
        >>> found = inspection.outline(Graph.load("link").with_settings({"targets": "cars.csv"}))
        >>> found.types["pilot"].name, [(setting, path.name) for setting, path in found.files]
        ('zadoff_chu', [('targets.targets', 'cars.csv')])
    """

    types: dict[str, type[Block]]
    wires: list[Wire]
    streams: dict[str, Stream]
    files: list[tuple[str, Path]]
    warnings: list[str]


def outline(graph: Graph, *, open_files: bool = False) -> Outline:
    """Return a graph's blocks, wires and streams without running it, even if it has errors.

    Args:
        graph: The graph. A sweep is described at its first point.
        open_files: Whether to read the files that blocks name. Without them, the streams behind
            a file source have no description.

    Returns:
        As much as the errors let be known. `afdmkit.check` lists the errors themselves.

    Examples:
        >>> from afdmkit import Graph, inspection
        >>> print(inspection.outline(Graph.load("link")).streams["demodulator.out"])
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
    """Return the tables of a graph's file, with all that it extends and includes merged in.

    Args:
        graph: The graph, from a file or built in Python.

    Returns:
        A copy of each table by its name, such as "blocks", "variables" and "sweep". One that the
        file leaves out has its default.

    Examples:
        >>> from afdmkit import Graph, inspection
        >>> tables = inspection.tables_of(Graph.load("isac"))
        >>> tables["blocks"]["noise"]["snr_db"], tables["variables"]["snr_db"]
        ('$snr_db', 20)
    """
    return copy.deepcopy(document_of(graph.with_settings({})).model_dump())


def recorded_graph(capture: Capture) -> Graph:
    """Return the graph that made a capture, with that run's settings and sweep.

    Args:
        capture: The capture of a run. Running the graph with `capture.seed` repeats that run,
            except for any settings that were changed while it ran.

    Examples:
        >>> import afdmkit
        >>> capture = afdmkit.run("link", {"scenes": 1, "frames": 2})
        >>> again = afdmkit.run(afdmkit.inspection.recorded_graph(capture), seed=capture.seed)
        >>> bool((again["y"] == capture["y"]).all())
        True
    """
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
