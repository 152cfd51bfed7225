"""A figure of panels in rows, with their legends and the notes that go under them."""

import io
import re
import textwrap
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from afdmkit._text import printable
from afdmkit.plots._style import STYLE, is_users, paler, scale_of, under_users

_SINGLE_INCHES = 4.6
_PAGE_INCHES = 7.2
_NOTE_POINTS = 6.5
_LONGEST_SHARED_LEGEND = 5

Legend = dict[str, Artist]


class Picture(Figure):
    """A figure that embeds its fonts when saved, and shows itself in a notebook."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        FigureCanvasAgg(self)
        self._style = under_users(STYLE)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(under_users(self._style)):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def render(figure: Figure, format: str) -> bytes:
    """The figure as png, svg, pdf or eps. It holds no date, so equal figures give equal bytes."""
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(format)
    content = io.BytesIO()
    figure.savefig(content, format=format, metadata=undated)
    if format == "eps":
        return re.sub(rb"%%CreationDate: .*\n", b"", content.getvalue(), count=1)
    return content.getvalue()


def literal(text: str, width: int = 36, lines: int = 3) -> str:
    """`text` wrapped to `width` letters, in a form that Matplotlib draws as it stands."""
    wrapped = textwrap.fill(printable(text), width, max_lines=lines, placeholder="…")
    return wrapped.replace("$", r"\$")


class Sheet:
    """Collects panels, and lays them out once all are known. `inches` fixes the width."""

    def __init__(self, inches: float | None = None) -> None:
        self.columns = 3
        self._inches = inches
        self._is_narrow = inches is not None and inches < _SINGLE_INCHES
        # Lengths below are for our own lettering, and grow with the user's.
        self._zoom = scale_of("font.size")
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
        axes.set_title(literal(title, (45 if self._is_narrow else 90) if wide else 32))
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
        if self._is_narrow:
            self._spans = dict.fromkeys(self._spans, 1)
        columns = 1 if self._is_narrow else min(self.columns, sum(self._spans.values()))
        rows = self._arrange(columns)
        width = self._zoom * (_SINGLE_INCHES if columns == 1 else max(_PAGE_INCHES, 2.4 * columns))
        # Whoever sets a figure's size has one panel in mind.
        is_sized = is_users("figure.figsize") and len(self._spans) == 1
        users = mpl.rcParams["figure.figsize"] if is_sized else None
        width = self._inches or (users[0] if users else width)
        room = width / self._zoom
        extra = self._zoom * (self._place_legends(room, columns) + self._place_notes(room))
        height = users[1] if users and not self._inches else sum(rows) + extra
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
        height = {1: 2.7, 2: 2.3}.get(columns, 1.9) * (1 if self._inches else self._zoom)
        if self._is_narrow:
            height = 2.2 if len(rows) == 1 else 1.7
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
        size, colour = _NOTE_POINTS * self._zoom, paler(mpl.rcParams["text.color"], 0.75)
        self._figure.supxlabel(text, x=0.01, ha="left", fontsize=size, color=colour)
        return 0.11 * (text.count("\n") + 2)


def _legend_options(legend: Legend, inches: float) -> tuple[dict[str, Any], float]:
    """Options that keep a legend within a width, and its height."""
    labels = [literal(label, min(int((inches - 0.5) / 0.068), 60)) for label in legend]
    widths = np.array([0.58 + 0.062 * max(map(len, label.split("\n"))) for label in labels])

    def fits(rows: int) -> bool:
        columns = np.array_split(widths, -(-len(labels) // rows))
        return bool(sum(column.max() for column in columns) <= inches)

    rows = next(filter(fits, range(1, len(labels))), len(labels))
    tallest = max(label.count("\n") + 1 for label in labels)
    options = {"handles": list(legend.values()), "labels": labels, "ncols": -(-len(labels) // rows)}
    return options, 0.1 + rows * (0.05 + 0.12 * tallest)
