"""Tables of numbers under a header, such as targets and pilots."""

import warnings
from collections.abc import Callable, Collection
from os import PathLike
from pathlib import Path

import numpy as np

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit._text import read_text
from afdmkit.formats._cells import (
    DELIMITERS,
    MEANT_AS_NUMBER,
    NUMBER,
    SPREADSHEET_ERROR,
    Row,
    column_names,
    decimal_mark,
    declared_delimiter,
    holds_units,
    is_comment,
    require_numbers,
    rows_of,
    value_of,
)


def read_table(
    path: str | PathLike[str],
    *,
    numeric: Collection[str] = (),
    warn: Callable[[str], None] | None = None,
) -> dict[str, Real]:
    r"""Read the columns of numbers in a CSV file that has a header.

    Names are simplified: "Range (m)" becomes `range_m`, and so does "Range" above a row of units
    with "m". A number that could be read in two ways, such as 1.234 between semicolons, is refused
    unless the rest of the file shows which mark is the decimal one.

    Args:
        path: The CSV file.
        numeric: The names of columns that must hold numbers, if the file has them.
        warn: Called with a message for each column of text, which is left out. The default is
            `warnings.warn`.

    Returns:
        Each column by its name, with shape (rows,).

    Examples:
        >>> from pathlib import Path
        >>> from afdmkit.formats import read_table
        >>> _ = Path("targets.csv").write_text("Range (m);Gain\n40,5;1\n72;0,25\n")
        >>> {name: column.tolist() for name, column in read_table("targets.csv").items()}
        {'range_m': [40.5, 72.0], 'gain': [1.0, 0.25]}
    """
    path = Path(path)
    delimiter, header, units, rows = _split(path, read_text(path))
    names = column_names(path, header, units)
    text = []
    for column, name in enumerate(names):
        cells = [row.cell(column) for row in rows]
        if not name and _is_filler(cells):
            continue
        if name not in numeric and _is_text(cells, bool(numeric)):
            text.append(name or f"number {column + 1}")
            names[column] = ""
        elif not name:
            raise InputError(
                f"{path}, line {header.line}: column {column + 1} has no name. Name every "
                "column in the line above the numbers, or above their units."
            )
    for row in rows:
        require_numbers(path, row, names)
    columns = {name: column for column, name in enumerate(names) if name}
    decimal_mark(path, rows, list(columns.values()), delimiter)
    for name in text:
        (warn or warnings.warn)(f"{path}: the column {name} holds no numbers, and is ignored.")
    return {
        name: np.array([value_of(row.cells[column]) for row in rows])
        for name, column in columns.items()
    }


def _split(path: Path, text: str) -> tuple[str, Row, Row | None, list[Row]]:
    """The delimiter, the header, any units and the rows. The header is just above the others."""
    declared, text = declared_delimiter(text)
    for least, delimiters in ((2, DELIMITERS), (1, ";")):
        for delimiter in declared or delimiters:
            header, units, rows = None, None, rows_of(path, text, delimiter)
            for row in rows:
                if any(map(MEANT_AS_NUMBER.match, row.cells)):
                    if header and len(header.cells) >= least and not is_comment(row):
                        body = [row, *(later for later in rows if not is_comment(later))]
                        return delimiter, header, units, body
                elif holds_units(row, header):
                    units = row
                # numpy.savetxt comments the header out, but a real header goes first.
                elif not (is_comment(row) and header and _outranks_comment(header, least)):
                    header, units = row, None
    raise InputError(
        f"{path} has no header with rows of numbers below it. Start with a line of column "
        "names, such as re,im,k,l, and give one row of numbers on each line after it."
    )


def _outranks_comment(header: Row, least: int) -> bool:
    return not is_comment(header) and len(header.cells) >= least


def _is_filler(cells: list[str]) -> bool:
    """Whether a column is blank throughout, or only counts the rows."""
    counters = ([str(row + first) for row in range(len(cells))] for first in (0, 1))
    return not any(cells) or cells in counters


def _is_text(cells: list[str], unneeded: bool) -> bool:
    """Whether a column holds words. One that the caller does not need may hold dates or "2nd"."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in filled)
    if unneeded:
        return 2 * numbers <= len(filled)
    attempts = (MEANT_AS_NUMBER.match(cell) or SPREADSHEET_ERROR.match(cell) for cell in filled)
    return not numbers and bool(filled) and not all(attempts)
