"""A figure of panels in rows, with their legends and the notes that go under them."""

import io
import textwrap
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from afdmkit._text import printable

# Okabe and Ito's palette, with grey for its yellow, which is too faint on white.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
# Triangles that point down or left are kept for upper limits.
_MARKERS = "os^D*>PXp"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (2, 2.5)))

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e3e3e3",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.4,
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.fonttype": 42,
    "svg.fonttype": "path",
    "svg.hashsalt": "afdmkit",
    "savefig.dpi": 200,
}
_PAGE_INCHES = 7.2
_NOTE_POINTS = 6.5
_LONGEST_SHARED_LEGEND = 5

Legend = dict[str, Artist]
Style = dict[str, Any]


class Picture(Figure):
    """A figure that embeds its fonts when saved, and shows itself in a notebook."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        FigureCanvasAgg(self)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def render(figure: Figure, format: str) -> bytes:
    """The figure as a png, svg or pdf file. It holds no date, so equal figures give equal bytes."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    content = io.BytesIO()
    figure.savefig(content, format=format, metadata=undated)
    return content.getvalue()


def literal(text: str, width: int = 36, lines: int = 3) -> str:
    """`text` wrapped to `width` letters, in a form that Matplotlib draws as it stands."""
    wrapped = textwrap.fill(printable(text), width, max_lines=lines, placeholder="…")
    return wrapped.replace("$", r"\$")


def look(number: int) -> Style:
    """The colour, marker and dashes of a figure's curve. Any one of them tells neighbours apart."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
    }


class Sheet:
    """Collects panels, and lays them out once all are known."""

    def __init__(self) -> None:
        self.columns = 3
        self._figure = Picture(layout="constrained")
        self._spans: dict[Axes, int] = {}
        self._legends: dict[Axes, Legend] = {}
        self._notes: list[str] = []

    @property
    def is_empty(self) -> bool:
        return not self._spans

    def panel(self, title: str, x_label: str, y_label: str, *, wide: bool = False) -> Axes:
        """The next panel. A `wide` one has a row to itself."""
        axes = self._figure.add_subplot()
        axes.set_title(literal(title, 90 if wide else 32))
        axes.set_xlabel(literal(x_label))
        axes.set_ylabel(literal(y_label))
        axes.grid(True)
        self._spans[axes] = self.columns if wide else 1
        return axes

    def legend(self, axes: Axes, entries: Legend) -> None:
        if entries:
            self._legends[axes] = entries

    def note(self, text: str, *, first: bool = False) -> None:
        if text not in self._notes:
            self._notes.insert(0 if first else len(self._notes), text)

    def finish(self) -> Figure:
        columns = min(self.columns, sum(self._spans.values()))
        rows = self._arrange(columns)
        width = 4.6 if columns == 1 else max(_PAGE_INCHES, 2.4 * columns)
        height = sum(rows) + self._place_legends(width, columns) + self._place_notes(width)
        self._figure.set_size_inches(width, height)
        return self._figure

    def _arrange(self, columns: int) -> list[float]:
        """Put the panels in a grid, and return the height of each row."""
        rows: list[list[Axes]] = []
        for axes, span in self._spans.items():
            if not rows or span + sum(self._spans[other] for other in rows[-1]) > columns:
                rows.append([])
            rows[-1].append(axes)
        grid = self._figure.add_gridspec(len(rows), columns)
        for number, row in enumerate(rows):
            for column, axes in enumerate(row):
                axes.set_subplotspec(grid[number, column : column + self._spans[axes]])
        height = {1: 2.7, 2: 2.3}.get(columns, 1.9)
        return [height + max(map(self._depth, row)) for row in rows]

    def _place_legends(self, width: float, columns: int) -> float:
        """Legends go outside the panels, where they hide nothing. Returns the height they add."""
        legends = self._legends
        merged = {label: handle for legend in legends.values() for label, handle in legend.items()}
        if not merged:
            return 0
        short = len(merged) <= _LONGEST_SHARED_LEGEND and len(legends) == len(self._spans)
        if short or all(len(legends.get(axes, ())) == len(merged) for axes in self._spans):
            options, height = _legend_options(merged, width)
            self._figure.legend(loc="outside upper center", **options)
            return height
        heights: dict[int, float] = {}
        for axes, legend in legends.items():
            options, height = _legend_options(legend, width * self._spans[axes] / columns - 0.5)
            below = offset_copy(axes.transAxes, self._figure, y=-self._depth(axes), units="inches")
            axes.legend(
                loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, **options
            )
            row = axes.get_subplotspec().rowspan.start  # type: ignore[union-attr]
            heights[row] = max(height, heights.get(row, 0))
        return sum(heights.values())

    def _depth(self, axes: Axes) -> float:
        """The inches that ticks and their labels take under a panel."""
        labels = axes.xaxis.get_tightbbox() or axes.bbox
        return float(axes.bbox.y0 - labels.y0) / self._figure.dpi

    def _place_notes(self, width: float) -> float:
        if not self._notes:
            return 0
        text = literal(" ".join(self._notes), int(width * 72 / (0.56 * _NOTE_POINTS)), lines=20)
        self._figure.supxlabel(text, x=0.01, ha="left", fontsize=_NOTE_POINTS, color="#444444")
        return 0.11 * (text.count("\n") + 2)


def _legend_options(legend: Legend, inches: float) -> tuple[dict[str, Any], float]:
    """Options that keep a legend within a width, and its height."""
    labels = [literal(label, min(int((inches - 0.5) / 0.068), 60)) for label in legend]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    rows = -(-len(labels) // max(1, int(inches / (0.58 + 0.062 * longest))))
    tallest = max(label.count("\n") + 1 for label in labels)
    options = {"handles": list(legend.values()), "labels": labels, "ncols": -(-len(labels) // rows)}
    return options, 0.1 + rows * (0.05 + 0.12 * tallest)
