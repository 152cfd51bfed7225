"""Numeric CSV tables, however a person or a spreadsheet saved them."""

import csv
import math
import re
from collections.abc import Iterator
from io import StringIO
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit._text import read_text

_DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_MEANT_AS_NUMBER = re.compile(r"[-+]?(?:[.,]?[0-9]|nan$|inf$)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPREADSHEET_ERROR = re.compile(r"#(?:\S+[!?]|[A-Z][A-Z/.]{1,9})")
_MINUS_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
_BLANKS = " \t\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: str | PathLike[str]) -> dict[str, Real]:
    """The columns of a CSV file with a header, each of shape (rows,).

    Names are normalised: "Range (m)" is `range_m`, and "Velocity [m/s]" is `velocity_mps`.
    A number that could be read in two ways, such as 1.234 among semicolons, is refused unless
    the rest of the file settles it.
    """
    path = Path(path)
    delimiter, header, rows = _split(path, read_text(path))
    names = _names(path, header, rows)
    for row in rows:
        _require_numbers(path, row, names)
    _require_one_reading(path, rows, delimiter)
    values = np.array([[_value(cell) for cell in row.cells] for row in rows])
    return {name: values[:, column].copy() for column, name in enumerate(names) if name}


def _split(path: Path, text: str) -> tuple[str, _Row, list[_Row]]:
    """The delimiter, the header and the rows. The header is the last line before the numbers."""
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    for least, delimiters in ((2, _DELIMITERS), (1, ";")):
        for delimiter in declared[1] if declared else delimiters:
            header, rows = None, _rows(path, text, delimiter)
            for row in rows:
                if not any(map(_MEANT_AS_NUMBER.match, row.cells)):
                    # numpy.savetxt comments the header out, but a real header goes first.
                    if not (_is_comment(row) and header and _outranks_comment(header, least)):
                        header = row
                elif header and len(header.cells) >= least and not _is_comment(row):
                    body = [row, *(later for later in rows if not _is_comment(later))]
                    return delimiter, header, body
    raise InputError(
        f"{path} has no header with rows of numbers below it. Start with a line of column "
        "names, such as re,im,k,l, and give one row of numbers on each line after it."
    )


def _is_comment(row: _Row) -> bool:
    first = row.cells[0]
    overflowed = len(row.cells) > 1 and first.startswith("##") and not first.strip("#")
    return first.startswith("#") and not overflowed and not _SPREADSHEET_ERROR.fullmatch(first)


def _outranks_comment(header: _Row, least: int) -> bool:
    return not _is_comment(header) and len(header.cells) >= least


def _rows(path: Path, text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that are not blank, with cells trimmed and empty ones at the end dropped."""
    if delimiter in '"\n':
        raise InputError(f"{path}: sep={delimiter} cannot separate columns. Remove that line.")
    reader = csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip(_BLANKS).translate(_MINUS_SIGNS) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if delimiter == " " and cells[:1] == ["#"]:
                cells[:2] = ["".join(cells[:2])]
            if cells:
                yield _Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is it a CSV file?") from None


def _names(path: Path, header: _Row, rows: list[_Row]) -> list[str]:
    """Normalised names. A column that is blank throughout, or only counts the rows, has none."""
    names = [
        "_".join(re.findall(r"[^\W_]+", cell.lower().replace("/", "p"))) for cell in header.cells
    ]
    where = f"{path}, line {header.line}"
    for column, name in enumerate(names):
        if name and name in names[:column]:
            raise InputError(f"{where}: two columns are called {name!r}. Rename or remove one.")
        if not name and not _is_filler(["".join(row.cells[column : column + 1]) for row in rows]):
            raise InputError(
                f"{where}: column {column + 1} has no name. Name every column, with any unit, "
                "in one line just above the numbers."
            )
    return names


def _is_filler(cells: list[str]) -> bool:
    counters = ([str(row + first) for row in range(len(cells))] for first in (0, 1))
    return not any(cells) or cells in counters


def _require_numbers(path: Path, row: _Row, names: list[str]) -> None:
    where = f"{path}, line {row.line}"
    if len(row.cells) > len(names):
        raise InputError(
            f"{where} has {len(row.cells)} values ({' | '.join(row.cells):.80}) under "
            f"{len(names)} names. Name every column; with decimal commas, separate by semicolons."
        )
    for column, name in enumerate(names):
        cell = "".join(row.cells[column : column + 1])
        if name and not cell:
            raise InputError(f"{where} has no value for {name}. Fill it in or remove the row.")
        if name and not (_NUMBER.fullmatch(cell) and math.isfinite(_value(cell))):
            raise InputError(
                f"{where}: {name} is {cell!r:.80}, which is not a finite number. Write it like "
                "-1234.5 or 1.2e-3, with no unit or thousands separator. Remove columns of text."
            )


def _require_one_reading(path: Path, rows: list[_Row], delimiter: str) -> None:
    """Refuse a file in which a point or a comma might be a thousands separator."""
    marked = [
        (mark, row.line, cell)
        for row in rows
        for cell in row.cells
        for mark in ".,"
        if mark in cell
    ]
    proofs = [item for item in marked if not _MAYBE_THOUSANDS.fullmatch(item[2])]
    decimal = proofs[0][0] if proofs else "." if delimiter == "," else None
    for mark, line, cell in marked:
        if mark == decimal:
            continue
        if _MAYBE_THOUSANDS.fullmatch(cell):
            whole, fraction = cell.replace(mark, ""), cell.replace(mark, decimal or mark)
            raise InputError(
                f"{path}, line {line}: {cell} could be {whole} or a number with three decimals. "
                f"Write {whole} or {fraction}0."
            )
        raise InputError(
            f"{path}, line {line}: {cell} has another decimal mark than {proofs[0][2]} on line "
            f"{proofs[0][1]}. Use the same one throughout."
        )


def _value(cell: str) -> float:
    return float(cell.replace(",", ".") or 0)
