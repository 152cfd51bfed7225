"""A graph's diagram as a Matplotlib figure, for PNG and PDF."""

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Polygon, Rectangle
from matplotlib.path import Path

from afdmkit._errors import InputError
from afdmkit.plots._shapes import FONT_POINTS, INK, Shapes
from afdmkit.plots._sheet import Picture
from afdmkit.plots._style import STYLE, under_users

# At 200 dpi, this area takes about 600 MB of pixels.
_MOST_SQUARE_POINTS = 2e7
# A PDF page can be at most 200 inches long, which is 14,400 points.
_LONGEST_SIDE_POINTS = 14e3


def as_figure(shapes: Shapes) -> Figure:
    if (
        shapes.width * shapes.height > _MOST_SQUARE_POINTS
        or max(shapes.width, shapes.height) > _LONGEST_SIDE_POINTS
    ):
        raise InputError("this diagram is too large for PNG or PDF. Write it as .svg or .mmd.")
    with mpl.rc_context(under_users(STYLE)):
        figure = Picture(figsize=(shapes.width / 72, shapes.height / 72), layout="none")
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, shapes.width), ylim=(shapes.height, 0))
        axes.set_axis_off()
        for curve in shapes.curves:
            path = Path(curve.points, [Path.MOVETO, *[Path.CURVE4] * (len(curve.points) - 1)])
            dashes = "--" if curve.dashed else "-"
            axes.add_patch(PathPatch(path, fill=False, ec=curve.colour, lw=0.8, ls=dashes))
        for head in shapes.heads:
            axes.add_patch(Polygon(head.corners, color=head.colour, lw=0))
        for left, top, width, height, fill, border in shapes.rectangles:
            axes.add_patch(Rectangle((left, top), width, height, fc=fill, ec=INK, lw=border))
        for text in shapes.texts:
            axes.text(
                *text[:3],
                color=text.colour,
                ha="center" if text.centred else "left",
                weight="bold" if text.bold else "normal",
                family="DejaVu Sans Mono",
                size=FONT_POINTS,
                parse_math=False,
            )
    return figure
