"""The numbers of a long text file, with or without a header, and the lines above them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import filterfalse, islice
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
    lines_of,
    require_numbers,
    rows_of,
    value_of,
)

_MAX_TEXT_BYTES = 2**28
# The layout is settled on this many lines, which is more than any instrument's header.
_SURVEYED_LINES = 1000
_ROWS_AT_ONCE = 20_000
_FAULTY_NUMBER = re.compile(r"^[-+]?(\d|$)|\d[.,]\d|^(n/?an?|inf|null|none|#.*)$", re.IGNORECASE)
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
    lines = list(islice(lines_of(text), _SURVEYED_LINES))
    delimiter, rows, model = _survey(path, "".join(lines), declared)
    columns = [column for column, cell in enumerate(model.cells) if _is_number(cell)]
    first = next(place for place, row in enumerate(rows) if _is_meant_as_data(row, columns))
    preamble = lines[: rows[first].line - 1]
    surveyed = [row for row in rows[first:] if not is_comment(row)]
    width = len(model.cells)
    names = [f"column {column + 1}" if column in columns else "" for column in range(width)]
    has_complex = any(_COMPLEX.fullmatch(cell) for row in surveyed for cell in row.cells)

    def parse(block: list[Row]) -> Array:
        if has_complex:
            return np.array([_complex_row(path, row, columns, width) for row in block])
        for row in block:
            require_numbers(path, row, names)
        decimal_mark(path, surveyed + block, columns, delimiter)
        return np.array([[value_of(row.cells[column]) for column in columns] for row in block])

    values = None
    if len(lines) == _SURVEYED_LINES and len(columns) == width and not has_complex:
        mark = decimal_mark(path, surveyed, columns, delimiter)
        values = _read_quickly(text[sum(map(len, preamble)) :], delimiter, mark)
    if values is None:
        body = filterfalse(is_comment, islice(rows_of(path, text, delimiter), first, None))
        blocks = iter(lambda: list(islice(body, _ROWS_AT_ONCE)), [])
        values = np.concatenate(list(map(parse, blocks)))
    return Grid([line.strip() for line in preamble], rows[:first], width, columns, values)


def _survey(path: Path, text: str, declared: str | None) -> tuple[str, list[Row], Row]:
    """The delimiter, the rows, and a typical row of samples."""
    found = []
    for delimiter in declared or DELIMITERS:
        try:
            rows = list(rows_of(path, text, delimiter))
        except InputError:
            # Under the wrong delimiter, a long line is one cell that is too large.
            continue
        # The middle one of the last rows, so that neither the header nor one bad row is taken.
        last = [row for row in rows if not is_comment(row) and any(map(_is_number, row.cells))][-5:]
        if last:
            last.sort(key=lambda row: (_count_numbers(row), len(row.cells)))
            model = last[len(last) // 2]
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
    # A name with one number is a setting, such as XDelta,1e-6.
    is_setting = not _FAULTY_NUMBER.search(cells[0]) and sum(attempts) < 2
    return all(attempts) or (any(map(_is_number, cells)) and not is_setting)


def _read_quickly(body: str, delimiter: str, mark: str) -> Array | None:
    """NumPy's reading of a regular file. Anything else is left to the reading that names lines."""
    if mark == ",":
        if "." in body or delimiter == ",":
            return None
        body = body.replace(",", ".")
    with suppress(ValueError):
        separator = None if delimiter == " " else delimiter
        values = np.loadtxt(lines_of(body), delimiter=separator, comments=None, ndmin=2)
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
