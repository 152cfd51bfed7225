"""Tables of text, whose numbers keep their full value for scripts."""

import math
from typing import Any, NamedTuple, Self


class Table(NamedTuple):
    """The first `keys` columns name a row, and are repeated if the table has to be split."""

    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""
    keys: int = 1


class Number(str):
    """A cell that is never wrapped, and the `value` that it shows."""

    value: Any

    def __new__(cls, text: str, value: Any) -> Self:
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


def number(value: float, *, plain: bool = False, mark: str = "") -> Number:
    """Three digits. A `plain` number of an everyday size has no exponent."""
    if math.isnan(value) or not value:
        text = "-" if value else "0"
    elif plain and 1e-3 <= abs(value) < 1e5:
        text = f"{value:.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"
    else:
        text = f"{value:.2e}"
    return Number(text + mark, float(value))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def sentences(*parts: str | None) -> str:
    return " ".join(filter(None, parts))
