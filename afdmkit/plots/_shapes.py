"""A chart laid out as rectangles, curves and text. Units are points, and y runs down."""

import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

from afdmkit._text import printable
from afdmkit.plots._chart import Arrow, Box, Chart
from afdmkit.plots._layers import Edge, centres, depths

INK = "#222222"
FONT_POINTS = 8
_FAINT = "#555555"
_RECORDED = "#a04000"
_FACTS = "#0072b2"
# Text is monospaced, so its width is known without a font engine.
_LETTER = 0.61 * FONT_POINTS
_LINE = 10.5
_PAD = 5
_GAP = 14
_MARGIN = 10
_ARROW_LENGTH = 5
_KEY = "● recorded stream   ○ recorded metric   dashed: facts only"

Point = tuple[float, float]


class Rectangle(NamedTuple):
    left: float
    top: float
    width: float
    height: float
    fill: str
    border: float


class Text(NamedTuple):
    """One line, with its baseline at `y`. It is centred on `x`, or starts there."""

    x: float
    y: float
    text: str
    colour: str = INK
    bold: bool = False
    centred: bool = True


class Curve(NamedTuple):
    """A start, then three control points for each cubic piece."""

    points: list[Point]
    colour: str
    dashed: bool


class Arrowhead(NamedTuple):
    corners: list[Point]
    colour: str


@dataclass
class Shapes:
    width: float
    height: float
    curves: list[Curve] = field(default_factory=list)
    heads: list[Arrowhead] = field(default_factory=list)
    rectangles: list[Rectangle] = field(default_factory=list)
    texts: list[Text] = field(default_factory=list)


def lay_out(chart: Chart) -> Shapes:
    return _Layout(chart).shapes


class _Layout:
    """Boxes take the even layers. Under each lies one label for every output that is used.

    From the label, the arrows of one stream share a trunk until each reaches its target.
    """

    def __init__(self, chart: Chart) -> None:
        self._chart = chart
        depth = depths(list(chart.boxes), [(arrow.source, arrow.target) for arrow in chart.arrows])
        self._layer: dict[Hashable, int] = {name: 2 * depth[name] for name in chart.boxes}
        self._sizes: dict[Hashable, Point] = {
            name: self._box_size(box) for name, box in chart.boxes.items()
        }
        self._routes = routes = {arrow: self._route(arrow) for arrow in chart.arrows}
        edges: dict[Edge, None] = {
            (start, end): None
            for route in routes.values()
            for start, end in pairwise(route)
            if self._layer[end] > self._layer[start]
        }
        layers: list[list[Hashable]] = [[] for _ in range(max(self._layer.values(), default=0) + 1)]
        for node, layer in self._layer.items():
            layers[layer].append(node)
        widths = {node: width + _GAP for node, (width, _) in self._sizes.items()}
        bends = {bend for route in routes.values() for bend in route[2:-1]}
        middles = centres(layers, list(edges), widths, bends)
        self._x = {node: x + _MARGIN for node, x in middles.items()}
        self._heights = [max((self._sizes[n][1] for n in layer), default=0) for layer in layers]
        drops = [8.0 if layer % 2 == 0 else 18.0 for layer in range(len(layers))]
        for start, end in edges:
            layer = self._layer[start]
            drops[layer] = max(drops[layer], min(0.16 * abs(self._x[start] - self._x[end]), 60))
        steps = [height + drop for height, drop in zip(self._heights, drops, strict=True)]
        self._tops = list(accumulate(steps, initial=float(_MARGIN)))

        right = max((self._x[node] + widths[node] / 2 for node in widths), default=0)
        self.shapes = Shapes(max(right, len(_KEY) * _LETTER + _MARGIN) + _MARGIN, self._tops[-1])
        for box in chart.boxes.values():
            self._draw_box(box)
        for arrow, route in routes.items():
            self._draw_arrow(arrow, route)
        self._draw_notes()

    def _inputs(self, box: Box) -> list[str]:
        named = [arrow.input for arrow in self._chart.arrows if arrow.target == box.name]
        return list(dict.fromkeys(named))

    def _box_size(self, box: Box) -> Point:
        inputs, lines = self._inputs(box), [box.name, *box.subtitle, *box.records]
        letters = max(*map(len, lines), len(inputs) * (max(map(len, inputs), default=0) + 1))
        return letters * _LETTER + 2 * _PAD, (len(lines) + any(inputs)) * _LINE + 2 * _PAD

    def _route(self, arrow: Arrow) -> list[Hashable]:
        label, first = (arrow.source, arrow.output), self._layer[arrow.source] + 1
        self._layer[label] = first
        longest = max(map(len, arrow.label), default=0)
        self._sizes[label] = longest * _LETTER, len(arrow.label) * _LINE
        route: list[Hashable] = [arrow.source, label]
        for layer in range(first + 1, self._layer[arrow.target]):
            route.append(bend := (*label, arrow.facts_only, layer))
            self._layer[bend], self._sizes[bend] = layer, (0, 0)
        return [*route, arrow.target]

    def _draw_box(self, box: Box) -> None:
        (width, height), x = self._sizes[box.name], self._x[box.name]
        top = self._tops[self._layer[box.name]]
        fill = "#fdf1e3" if box.records else "#f1f4f7"
        border = 2.0 if box.is_group else 0.7
        self.shapes.rectangles.append(Rectangle(x - width / 2, top, width, height, fill, border))
        y = top + _PAD + FONT_POINTS
        if any(inputs := self._inputs(box)):
            self.shapes.texts += [
                Text(self._port_x(box.name, port), y - 2, port, _FAINT) for port in inputs
            ]
            y += _LINE
        lines = [Text(x, y, box.name, bold=True), *(Text(x, y, s, _FAINT) for s in box.subtitle)]
        left = x - max(map(len, box.records), default=0) * _LETTER / 2
        lines += [Text(left, y, record, _RECORDED, centred=False) for record in box.records]
        self.shapes.texts += [line._replace(y=y + row * _LINE) for row, line in enumerate(lines)]

    def _port_x(self, block: str, port: str) -> float:
        """Inputs are spread over a box's top in the order in which their arrows arrive."""
        arrivals = {
            arrow.input: self._x[self._routes[arrow][-2]]
            for arrow in self._chart.arrows
            if arrow.target == block
        }
        place = sorted(arrivals, key=arrivals.__getitem__).index(port)
        return self._x[block] + self._sizes[block][0] * ((place + 0.5) / len(arrivals) - 0.5)

    def _draw_arrow(self, arrow: Arrow, route: list[Hashable]) -> None:
        source, label, *bends, _ = route
        x, top = self._x[label], self._tops[self._layer[label]]
        reach = self._sizes[source][0] / 2 - _PAD
        exit_x = min(max(x, self._x[source] - reach), self._x[source] + reach)
        bottom = self._tops[self._layer[source]] + self._sizes[source][1]
        siblings = [other for other, way in self._routes.items() if way[1] == label]
        only_facts = all(other.facts_only for other in siblings)
        self._draw_line([(exit_x, bottom), (exit_x, self._bottom(source)), (x, top)], only_facts)
        for row, line in enumerate(arrow.label):
            text = Text(x, top + FONT_POINTS + row * _LINE, line, _FAINT)
            if text not in self.shapes.texts:
                self.shapes.texts.append(text)

        points = [(x, top + self._sizes[label][1]), (x, self._bottom(label))]
        for bend in bends:
            points += [(self._x[bend], self._tops[self._layer[bend]])]
            points += [(self._x[bend], self._bottom(bend))]
        x, tip = self._port_x(arrow.target, arrow.input), self._tops[self._layer[arrow.target]]
        base = tip - _ARROW_LENGTH
        self._draw_line([*points, (x, base)], arrow.facts_only)
        corners = [(x, tip), (x - 2.4, base), (x + 2.4, base)]
        self.shapes.heads.append(Arrowhead(corners, _FACTS if arrow.facts_only else INK))

    def _bottom(self, node: Hashable) -> float:
        return self._tops[self._layer[node]] + self._heights[self._layer[node]]

    def _draw_line(self, points: list[Point], dashed: bool) -> None:
        controls = points[:1]
        for (x, y), (next_x, next_y) in pairwise(points):
            # An arrow that closes a loop runs upwards, and swings out to stay in sight.
            reach = (next_y - y) / 2 if next_y >= y else 40
            swing = 0 if next_y >= y else 90
            controls += [(x + swing, y + reach), (next_x + swing, next_y - reach), (next_x, next_y)]
        curve = Curve(controls, _FACTS if dashed else INK, dashed)
        if curve not in self.shapes.curves:
            self.shapes.curves.append(curve)

    def _draw_notes(self) -> None:
        shapes = self.shapes
        letters = int((shapes.width - 2 * _MARGIN) / _LETTER)
        for line in [_KEY, *textwrap.wrap(self._chart.problem, letters, max_lines=12)]:
            shapes.height += _LINE
            shapes.texts.append(Text(_MARGIN, shapes.height, line, _FAINT, centred=False))
        shapes.height += _MARGIN
        shapes.texts = [text._replace(text=printable(text.text)) for text in shapes.texts]
