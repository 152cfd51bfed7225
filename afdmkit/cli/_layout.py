"""Fitting text and tables to the terminal."""

import shutil
import textwrap
from collections.abc import Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable

from afdmkit._report import Number, Table
from afdmkit._text import printable

_GAP = 3
# Beside numbers, text of up to this width stays on one line, and a longer word is folded.
_SHORT_TEXT = 24
_NARROWEST = 20


def width() -> int:
    """COLUMNS if it is set, or else the terminal's width, or else 80."""
    return max(shutil.get_terminal_size().columns, _NARROWEST)


def wrapped(text: str, indent: str = "") -> str:
    """Each line broken between its words."""
    wrapper = textwrap.TextWrapper(width(), indent, break_long_words=False, break_on_hyphens=False)
    lines = []
    for line in printable(text, keep="\n").split("\n"):
        wrapper.subsequent_indent = indent + " " * (len(line) - len(line.lstrip()))
        lines.append(wrapper.fill(line))
    return "\n".join(lines)


def drawn(table: Table) -> str:
    """A table that is too wide wraps its words, and then continues below with its other columns."""
    columns = [[name, *(row[at] for row in table.rows)] for at, name in enumerate(table.header)]
    least = [_least_width(column) for column in columns]
    parts = [
        _draw([columns[at] for at in part], [least[at] for at in part])
        for part in _parts(least, table.keys)
    ]
    return "\n".join(
        filter(None, [wrapped(table.title), "\n\n".join(parts), wrapped(table.caption)])
    )


def _least_width(column: list[str]) -> int:
    header, *cells = column
    words = [min(cell_len(word), _SHORT_TEXT) for word in header.split()]
    sizes = [
        len(cell) if isinstance(cell, Number) else min(cell_len(cell), _SHORT_TEXT)
        for cell in cells
    ]
    return max([1, *words, *sizes])


def _parts(least: list[int], keys: int) -> Iterator[list[int]]:
    """The columns of each part. Every part starts with the first `keys`."""
    part = list(range(keys))
    for column in range(keys, len(least)):
        if len(part) > keys and sum(least[at] + _GAP for at in part) + least[column] > width():
            yield part
            part = list(range(keys))
        part.append(column)
    yield part


def _draw(columns: list[list[str]], least: list[int]) -> str:
    widths, gaps = list(least), _GAP * (len(columns) - 1)
    wanted = [max(map(cell_len, column)) for column in columns]
    # Spare room goes first to the columns that need the least to be whole.
    for at in sorted(range(len(columns)), key=lambda at: wanted[at] - least[at]):
        widths[at] += max(0, min(wanted[at] - least[at], width() - gaps - sum(widths)))
    table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for (header, *_), size in zip(columns, widths, strict=True):
        table.add_column(printable(header), width=size, overflow="fold")
    for row in list(zip(*columns, strict=True))[1:]:
        table.add_row(*map(printable, row))
    console = Console(markup=False, highlight=False, emoji=False, width=sum(widths) + gaps + 1)
    with console.capture() as drawing:
        console.print(table, crop=False)
    return "\n".join(line.rstrip() for line in drawing.get().splitlines())
