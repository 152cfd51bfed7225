"""A graph's diagram as SVG. Matplotlib is not needed, so a notebook shows it at once."""

from html import escape

from afdmkit.engine._graph import Graph
from afdmkit.plots._chart import chart_of
from afdmkit.plots._shapes import FONT_POINTS, INK, Point, Shapes, lay_out


def diagram_svg(graph: Graph) -> str:
    return as_svg(lay_out(chart_of(graph)))


def as_svg(shapes: Shapes) -> str:
    width, height = f"{shapes.width:.0f}", f"{shapes.height:.0f}"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}pt" height="{height}pt" '
        f'viewBox="0 0 {width} {height}" font-size="{FONT_POINTS}" '
        'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace">',
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for curve in shapes.curves:
        dashes = ' stroke-dasharray="3 2"' * curve.dashed
        parts.append(
            f'<path d="M{_points(curve.points[:1])} C{_points(curve.points[1:])}" fill="none" '
            f'stroke="{curve.colour}" stroke-width="0.8"{dashes}/>'
        )
    for head in shapes.heads:
        parts.append(f'<polygon points="{_points(head.corners)}" fill="{head.colour}"/>')
    for box in shapes.rectangles:
        parts.append(
            f'<rect x="{box.left:.1f}" y="{box.top:.1f}" width="{box.width:.1f}" '
            f'height="{box.height:.1f}" fill="{box.fill}" stroke="{INK}" '
            f'stroke-width="{box.border}"/>'
        )
    for text in shapes.texts:
        style = ' text-anchor="middle"' * text.centred + ' font-weight="bold"' * text.bold
        parts.append(
            f'<text x="{text.x:.1f}" y="{text.y:.1f}" fill="{text.colour}"{style} '
            f'xml:space="preserve">{escape(text.text)}</text>'
        )
    return "\n".join([*parts, "</svg>\n"])


def _points(points: list[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
