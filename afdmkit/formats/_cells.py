"""The cells of a CSV file, however a person or a spreadsheet saved them."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from afdmkit._errors import InputError

DELIMITERS = "\t;,| "
NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
MEANT_AS_NUMBER = re.compile(r"[-+]?(?:[.,]?[0-9]|nan$|inf$)", re.IGNORECASE)
SPREADSHEET_ERROR = re.compile(r"#(?:\S+[!?]|[A-Z][A-Z/.]{1,9})")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
# East Asian keyboards type full-width forms of the ASCII characters.
_PLAIN_SIGNS |= {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_BLANKS = " \t\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"
# Units as `normalised` spells them. Those of the first kind add nothing to a column's name.
_PLAIN_UNITS = re.compile(r"|lin|linear|none|unitless|a_?u|npa|text|v|volts?|(bin|sample|count)s?")
_UNITS = re.compile(
    r"[kcm]?m|ft|k?m_?p[sh]|m_?s_1|kmh|kph|kn|[munpµμ]?s|sec|[kmg]?hz|db\w{0,2}|[muµμ]v|deg|rad|lsb"
)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def declared_delimiter(text: str) -> tuple[str | None, str]:
    """The delimiter of a spreadsheet's sep= line, and the text with that line left blank."""
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if not declared:
        return None, text
    return declared[1], "\n" * declared[0].count("\n") + text[declared.end() :]


def lines_of(text: str) -> Iterator[str]:
    """One line at a time, with no second copy of a long text."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def rows_of(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, with cells trimmed and empty ones at the end dropped."""
    if delimiter in '"\n':
        raise InputError(f"{path}: sep={delimiter} cannot separate columns. Remove that line.")
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip(_BLANKS).translate(_PLAIN_SIGNS) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if delimiter == " " and cells[:1] in (["#"], ["%"]):
                cells[:2] = ["".join(cells[:2])]
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is it a CSV file?") from None


def is_comment(row: Row) -> bool:
    first = row.cells[0]
    overflowed = len(row.cells) > 1 and first.startswith("##") and not first.strip("#")
    return first.startswith("#") and not overflowed and not SPREADSHEET_ERROR.fullmatch(first)


def normalised(cell: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", cell.lower().replace("/", "p")))


def holds_units(row: Row, header: Row | None) -> bool:
    """Whether `row` gives the units of the columns that `header` names."""
    if header is None or not len(row.cells) <= len(header.cells) > 1:
        return False
    cells = [row.cell(column) for column in range(len(header.cells))]
    units = [
        cell
        for cell in cells
        if re.fullmatch(r"[\[(].*[\])]", cell)
        or any(kind.fullmatch(normalised(cell)) for kind in (_PLAIN_UNITS, _UNITS))
    ]
    return any(units) and 2 * len(units) > len(cells)


def column_names(path: Path, header: Row, units: Row | None) -> list[str]:
    """Normalised names, each ending in its unit: Range above km is range_km."""
    names = list(map(normalised, header.cells))
    for column, cell in enumerate(units.cells if units else ()):
        name, unit = names[column], normalised(cell)
        unit = "mps" if re.fullmatch("m_?s_1|m_ps", unit) else unit
        if not name or _PLAIN_UNITS.fullmatch(unit) or name.endswith(f"_{unit}"):
            continue
        if "_" in name and _UNITS.fullmatch(name.rpartition("_")[2]):
            raise InputError(
                f"{path}, line {header.line}: {name} has the unit {cell!r:.80} below it. "
                "Make the two agree."
            )
        names[column] = f"{name}_{unit}"
    for column, name in enumerate(names):
        if name and name in names[:column]:
            raise InputError(
                f"{path}, line {header.line}: two columns are called {name!r}. "
                "Rename or remove one."
            )
    return names


def require_numbers(path: Path, row: Row, names: list[str]) -> None:
    """Every column with a name must have a finite number."""
    where = f"{path}, line {row.line}"
    if len(row.cells) > len(names):
        raise InputError(
            f"{where} has {len(row.cells)} values ({' | '.join(row.cells):.80}) under "
            f"{len(names)} names. Name every column; with decimal commas, separate by semicolons."
        )
    for column, name in enumerate(names):
        cell = row.cell(column)
        if name and not cell:
            raise InputError(f"{where} has no value for {name}. Fill it in or remove the row.")
        if name and not (NUMBER.fullmatch(cell) and math.isfinite(value_of(cell))):
            raise InputError(
                f"{where}: {name} is {cell!r:.80}, which is not a finite number. Write it like "
                "-1234.5 or 1.2e-3, with no unit or thousands separator."
            )


def decimal_mark(path: Path, rows: list[Row], columns: list[int], delimiter: str) -> str:
    """The decimal mark of `columns`. One that might be a thousands separator is refused."""
    marked = [
        (mark, row.line, cell)
        for row in rows
        for cell in map(row.cell, columns)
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
    return decimal or "."


def value_of(cell: str) -> float:
    return float(cell.replace(",", "."))
