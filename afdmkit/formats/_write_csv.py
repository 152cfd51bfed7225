"""Writing CSV files with every digit, and with text that no spreadsheet will run."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from io import TextIOWrapper
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np

from afdmkit._errors import InputError
from afdmkit.formats._atomic import replacing
from afdmkit.formats._rows import Rows, blocks

_FORMULA_STARTS = ("=", "+", "-", "@")
_BLOCK_VALUES = 2**16


def write_table(
    path: str | PathLike[str], header: Sequence[str], rows: Iterable[Iterable[object]]
) -> None:
    """Write a table as a UTF-8 CSV file, with every digit of its numbers.

    Args:
        path: The file to write. An existing one is replaced once the new one is complete.
        header: The names of the columns.
        rows: The cells of each row. None gives an empty cell. Text that a spreadsheet would run
            as a formula gets an apostrophe in front.

    Examples:
        >>> from pathlib import Path
        >>> from afdmkit.formats import write_table
        >>> write_table("ber.csv", ["snr_db", "ber"], [(0, 0.125), (30, None)])
        >>> Path("ber.csv").read_text().split()
        ['snr_db,ber', '0,0.125', '30,']
    """
    _write(Path(path), header, (map(_cell, row) for row in rows))


def write_array(path: Path, name: str, array: Rows, columns: Sequence[str] | None) -> None:
    """One line per row of `array`; `columns` names its last axis."""
    _write(path, _header(name, array, columns), _lines(array))


def _write(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with replacing([path]) as (stream,):
        text = TextIOWrapper(stream, encoding="utf-8", errors="replace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, header))
        writer.writerows(rows)
        text.detach()


def _cell(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, Real):
        return value
    text = str(value)
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return "'" + text if risky else text


def _header(name: str, array: Rows, columns: Sequence[str] | None) -> list[str]:
    row_shape, is_complex = array.shape[1:], array.dtype.kind == "c"
    if columns is None:
        labels = ["_".join([name, *map(str, index)]) for index in np.ndindex(row_shape)]
        if is_complex and not row_shape:
            return ["re", "im"]
    elif len(columns) == (row_shape or (1,))[-1]:
        indices = np.ndindex(row_shape[:-1])
        labels = ["_".join([column, *map(str, index)]) for index in indices for column in columns]
    else:
        raise InputError(
            f"{len(columns)} column names do not fit {name!r}, of shape {array.shape}. "
            "Give one for each entry of its last axis."
        )
    return (
        [f"{label}_{part}" for label in labels for part in ("re", "im")] if is_complex else labels
    )


def _lines(array: Rows) -> Iterator[list[object]]:
    for block in blocks(array, _BLOCK_VALUES):
        if block.dtype.kind == "c":
            block = np.stack([block.real, block.imag], axis=-1)
        elif block.dtype.kind == "b":
            block = block.astype(int)
        yield from block.reshape(len(block), -1).tolist()
