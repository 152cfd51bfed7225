"""The numbers of a long text file, with or without a header, and the lines above them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from io import StringIO
from itertools import islice
from pathlib import Path

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit._text import read_text
from afdmkit.formats._cells import (
    DELIMITERS,
    MEANT_AS_NUMBER,
    NUMBER,
    SPREADSHEET_ERROR,
    Row,
    decimal_mark,
    declared_delimiter,
    is_comment,
    require_numbers,
    rows_of,
    value_of,
)

_MAX_TEXT_BYTES = 2**28
# The layout is settled on this many lines, which is more than any instrument's header.
_SURVEYED_LINES = 1000
_COMPLEX = re.compile(rf"\(?(?:{NUMBER.pattern})(?: ?[-+]+ ?(?:{NUMBER.pattern}))?[ij]\)?")


@dataclass(frozen=True)
class Grid:
    """`values` is (rows, columns), from the cells at `columns` of the file's `width`."""

    preamble: list[str]
    above: list[Row]
    width: int
    columns: list[int]
    values: Array


def read_grid(path: Path) -> Grid:
    declared, text = declared_delimiter(read_text(path, _MAX_TEXT_BYTES))
    *lines, rest = [*text.split("\n", _SURVEYED_LINES), ""][: _SURVEYED_LINES + 1]
    delimiter, rows, model = _survey(path, "\n".join(lines), declared)
    columns = [column for column, cell in enumerate(model.cells) if _is_number(cell)]
    first = next(place for place, row in enumerate(rows) if _is_meant_as_data(row, columns))
    preamble = lines[: rows[first].line - 1]
    surveyed = [row for row in rows[first:] if not is_comment(row)]
    width = (
        max(len(row.cells) for row in surveyed) if len(columns) < len(model.cells) else len(columns)
    )
    names = [f"column {column + 1}" * (column in columns) for column in range(width)]

    def all_rows() -> list[Row]:
        return [
            row
            for row in islice(rows_of(path, text, delimiter), first, None)
            if not is_comment(row)
        ]

    values: Array | None = None
    if any(_COMPLEX.fullmatch(cell) for row in surveyed for cell in map(row.cell, columns)):
        values = np.array([_complex_row(path, row, columns, width) for row in all_rows()])
    elif rest and len(columns) == width:
        mark = decimal_mark(path, surveyed, columns, delimiter)
        values = _read_quickly(text.split("\n", len(preamble))[-1], delimiter, mark)
    if values is None:
        body = all_rows()
        for row in body:
            require_numbers(path, row, names)
        decimal_mark(path, body, columns, delimiter)
        values = np.array([[value_of(row.cells[column]) for column in columns] for row in body])
    return Grid(preamble, rows[:first], width, columns, values)


def _survey(path: Path, text: str, declared: str | None) -> tuple[str, list[Row], Row]:
    """The delimiter, the rows, and a typical row of samples."""
    found = []
    for delimiter in declared or DELIMITERS:
        rows = list(rows_of(path, text, delimiter))
        # The middle one of the last rows, so that neither the header nor one bad row is taken.
        last = [row for row in rows if not is_comment(row) and any(map(_is_number, row.cells))][-5:]
        if last:
            model = sorted(last, key=_count_numbers)[len(last) // 2]
            numbers = _count_numbers(model)
            found.append(((numbers > 1, numbers == len(model.cells)), delimiter, rows, model))
    if not found:
        raise InputError(
            f"{path} is text with no rows of numbers. Name the file with the samples, which "
            "has I and Q on each line."
        )
    return max(found, key=lambda choice: choice[0])[1:]


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def _count_numbers(row: Row) -> int:
    return sum(map(_is_number, row.cells))


def _is_meant_as_data(row: Row, columns: list[int]) -> bool:
    """A faulty first row counts too, so that it is reported and not taken for a header."""
    cells = [row.cell(column) for column in columns]
    attempts = [
        bool(_is_number(cell) or MEANT_AS_NUMBER.match(cell) or SPREADSHEET_ERROR.match(cell))
        for cell in cells
    ]
    numbers_its_columns = cells == ["", *map(str, range(len(cells) - 1))] and len(cells) > 2
    if is_comment(row) or numbers_its_columns:
        return False
    return all(attempts) or _is_number(cells[0]) or (not cells[0] and any(map(_is_number, cells)))


def _read_quickly(body: str, delimiter: str, mark: str) -> Array | None:
    """NumPy's reading of a regular file. Anything else is left to the reading that names lines."""
    if mark == ",":
        if "." in body or delimiter == ",":
            return None
        body = body.replace(",", ".")
    with suppress(ValueError):
        separator = None if delimiter == " " else delimiter
        values = np.loadtxt(StringIO(body), delimiter=separator, comments=None, ndmin=2)
        if np.isfinite(values).all():
            return values
    return None


def _complex_row(path: Path, row: Row, columns: list[int], width: int) -> list[complex]:
    """Cells such as 0.5-0.25i from MATLAB, or (0.5-0.25j) from NumPy."""
    spelling = str.maketrans({"i": "j", ",": ".", " ": None})
    with suppress(ValueError):
        cells = [row.cell(column).translate(spelling).replace("+-", "-") for column in columns]
        values = list(map(complex, cells))
        if len(row.cells) <= width and np.isfinite(values).all():
            return values
    raise InputError(
        f"{path}, line {row.line}: {' | '.join(row.cells):.80} is not {len(columns)} finite "
        "complex numbers. Write each like 0.5-0.25i."
    )
