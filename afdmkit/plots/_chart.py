"""A graph as the boxes and arrows of its diagram, and those as Mermaid text."""

import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from afdmkit._errors import InputError, RunError
from afdmkit.engine._block import Block
from afdmkit.engine._connections import connections, split_endpoint
from afdmkit.engine._describing import wire
from afdmkit.engine._graph import Graph, document_of
from afdmkit.engine._group import Group
from afdmkit.engine._resolve import block_values, known_type
from afdmkit.engine._stream import Port, Stream
from afdmkit.engine._suggestions import with_suggestions
from afdmkit.engine._wiring import Wiring

_MOST_BLOCKS = 300
_LINE = 26


@dataclass
class Box:
    """A block. `inputs` and `outputs` are empty if its type is not known."""

    name: str
    type: str
    inputs: Sequence[Port] = ()
    outputs: Sequence[Port] = ()
    is_group: bool = False
    records: list[str] = field(default_factory=list)

    @property
    def subtitle(self) -> list[str]:
        if self.is_group:
            return [f"group {self.type}"]
        return [] if self.type == self.name else [self.type]


@dataclass(frozen=True)
class Arrow:
    """A connection. `label` describes its stream, and `input` is empty for a block's only one."""

    source: str
    output: str
    target: str
    input: str
    label: tuple[str, ...]
    facts_only: bool


@dataclass
class Chart:
    """`problem` says why the streams are not described, if they are not."""

    boxes: dict[str, Box]
    arrows: list[Arrow]
    problem: str


def chart_of(graph: Graph) -> Chart:
    """A sweep is drawn at its first point, and a group as one box."""
    document = document_of(graph)
    if len(document.blocks) > _MOST_BLOCKS:
        raise InputError(
            f"this graph has {len(document.blocks)} blocks, and a diagram holds {_MOST_BLOCKS}. "
            "Put some in groups."
        )
    wiring, problem = Wiring(), ""
    try:
        first = {name: values[0] for name, values in document.sweep.items() if values}
        graph = graph.with_settings(first)
        graph = with_suggestions(graph)[0]
        wiring = wire(graph, fresh=True)
    except (InputError, RunError) as error:
        problem = f"Streams are not described, because the graph cannot run yet: {error}"
    boxes = {name: _box(graph, name, wiring.declared.get(name)) for name in document.blocks}

    def box(name: str) -> Box:
        return boxes.setdefault(name, Box(name, "no such block"))

    def stream(block: str, port: str) -> Stream | None:
        return wiring.streams.get(wiring.inner(block, port))

    arrows = []
    for link in connections(
        document.connect, lambda name: (port.name for port in box(name).outputs)
    ):
        source, target = box(link.source), box(link.target)
        if link.optional and link.input not in [port.name for port in target.inputs]:
            continue
        output, inlet = _port(source.outputs, link.output), _port(target.inputs, link.input)
        label = [] if output.name in ("out", "") else [output.name]
        label += _description(stream(source.name, output.name))
        name = inlet.name if len(target.inputs) != 1 else ""
        arrows.append(
            Arrow(source.name, output.name, target.name, name, tuple(label), inlet.facts_only)
        )
    for name, end in document.record.items():
        block, port = split_endpoint(end)
        recorded = stream(block, _port(box(block).outputs, port).name)
        size = f" ({_size(recorded)})" if recorded and recorded.shape else ""
        box(block).records.append(f"● {name}{size}")
    metrics: dict[str, list[str]] = {}
    for name, end in document.metrics.items():
        metrics.setdefault(split_endpoint(end)[0], []).append(name)
    for block, names in metrics.items():
        box(block).records += textwrap.wrap(f"○ {', '.join(names)}", _LINE, subsequent_indent="  ")
    return Chart(boxes, arrows, problem)


def mermaid(chart: Chart) -> str:
    ids = {name: f"b{number}" for number, name in enumerate(chart.boxes)}
    lines = ["flowchart TD"]
    for name, box in chart.boxes.items():
        text = _quoted([name, *box.subtitle, *box.records])
        lines.append(f"{ids[name]}[[{text}]]" if box.is_group else f"{ids[name]}[{text}]")
    for arrow in chart.arrows:
        label = list(arrow.label)
        if arrow.input not in ("", "in"):
            label.append(f"to {arrow.input}")
        line = "-.->" if arrow.facts_only else "-->"
        if label:
            line += f"|{_quoted(label)}|"
        lines.append(f"{ids[arrow.source]} {line} {ids[arrow.target]}")
    return "\n    ".join(lines) + "\n"


def _quoted(lines: list[str]) -> str:
    """Lines as a Mermaid string, with all that could be markup written as a character code."""

    def escape(letter: str) -> str:
        if letter.isalnum() or letter in " _,.()●○":
            return letter
        return f"#{ord(letter)};" if letter.isprintable() else " "

    return '"' + "<br>".join("".join(map(escape, line.strip())) for line in lines) + '"'


def _box(graph: Graph, name: str, built: Block | None) -> Box:
    chosen = document_of(graph).blocks[name].get("type", "no type")
    with suppress(InputError, KeyError):
        chosen = block_values(graph, name)["type"].value
    chosen = str(chosen)
    known = type(built) if built else known_type(graph, name)
    if known is None:
        return Box(name, chosen)
    ports = built or known
    return Box(name, known.name, ports.inputs, ports.outputs, issubclass(known, Group))


def _port(ports: Sequence[Port], name: str | None) -> Port:
    return next((port for port in ports if name in (None, port.name)), Port(name or ""))


def _description(stream: Stream | None) -> list[str]:
    if stream is None:
        return []
    if stream.dtype is None:
        return [stream.kind]
    return [stream.kind, f"{_size(stream)} {stream.dtype}".strip()]


def _size(stream: Stream) -> str:
    return " x ".join(map(str, stream.shape))
