"""I and Q as columns of text, as instruments, MATLAB, NumPy and spreadsheets write them."""

import re
from dataclasses import replace
from decimal import Decimal
from functools import partial

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit._text import looks_like_text
from afdmkit.formats._catalogue import ListedArray, open_entry
from afdmkit.formats._cells import NUMBER, Row, column_names, holds_units, is_comment, normalised
from afdmkit.formats._raw import raw_type_named
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Gap, Recording, array_recording
from afdmkit.formats._separate import iq_pairs
from afdmkit.formats._text_grid import Grid, read_grid

_AXIS = re.compile(
    r"(t|time|timestamp)(_(?P<unit>[munpµμ]?)s|_sec|_seconds)?|n|index|idx|row|samples?(_\w+)?"
)
_POWERS = {"": 0, "k": 3, "M": 6, "G": 9, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12}
_UNIT = r"[\[(]?([kMGmuµμnp]?)(?i:hz|sps|sa?/s|s)[\])]?"
# As in "XDelta,6.5e-8", "# fs = 15.36 MHz" or "Ch1_Clock[Hz];15360000".
_SETTING = re.compile(
    rf'[#% "]*(?:Ch1_)?([A-Za-z][A-Za-z_ ]*?)(?:(?:[ _]|(?=[\[(])){_UNIT})?[ "]*[:=,;\t ]'
    rf'[:=,;\t "]*({NUMBER.pattern})[,;\t "]*(?:{_UNIT})?[,;\t "]*'
)
# How far a step in time may be from a whole number of samples, through rounding.
_JITTER = 0.25


class IqText(Reader):
    """CSV and other text with columns of I and Q, or of complex numbers."""

    suffixes = (".csv", ".tsv", ".txt")
    has_datasets = True

    def recognises(self) -> bool:
        return looks_like_text(self.head) and raw_type_named(self.path.suffix) is None

    def open(self) -> Recording:
        grid = read_grid(self.path)
        names = self._names(grid)
        columns = dict(zip(names, grid.values.T, strict=True)) if names else _unnamed(grid.values)
        columns.pop("", None)
        axes = {name: columns.pop(name).real for name in list(columns) if _is_axis(name, columns)}
        dataset = self.dataset and ",".join(map(normalised, self.dataset.split(",")))
        if dataset is None and not names:
            dataset = ",".join(columns)
        notes = [
            f"column {column + 1} holds text, and is ignored"
            for column in range(grid.width)
            if column not in grid.columns
        ]
        if grid.above and any(map(NUMBER.fullmatch, grid.above[-1].cells)):
            notes.append(f"everything up to line {grid.above[-1].line} is taken for a header")
        entries = {
            name: ListedArray(array.shape, partial(array_recording, array, notes=notes))
            for name, array in (_settings(grid.preamble) | columns).items()
        }
        recording = open_entry(self.path, entries, dataset)
        for name, axis in axes.items():
            recording = _with_axis(recording, name, axis)
        return recording

    def _names(self, grid: Grid) -> list[str] | None:
        """The names of the grid's columns, if a line above them has one for each."""
        above = grid.above
        for place in reversed(range(len(above))):
            header, units = above[place], None
            if place and holds_units(header, above[place - 1]):
                header, units = above[place - 1], header
            if len(header.cells) == grid.width and not any(map(NUMBER.fullmatch, header.cells)):
                names = column_names(self.path, header, units)
                if not _is_remark(header) or iq_pairs(names):
                    return [names[column] for column in grid.columns]
            if not _is_remark(header):
                if len(header.cells) > grid.width and iq_pairs(map(normalised, header.cells)):
                    raise InputError(
                        f"{self.path}, line {header.line} names {len(header.cells)} columns, but "
                        f"only {grid.width} have values. Fill in the rest, or remove their names."
                    )
                break
        return None


def _unnamed(values: Array) -> dict[str, Array]:
    """I and Q, or one complex column, perhaps after one that rises evenly; or else a matrix."""
    length, width = values.shape
    parts = 2 if values.dtype.kind == "f" else 1
    columns = {f"column_{number}": values[:, number - 1] for number in range(1, min(width, 3) + 1)}
    if width == parts + 1 and length > 2 and _steps(values[:, 0].real) is not None:
        return {"index": columns.pop("column_1"), **columns}
    return columns if width == parts else {"samples": values}


def _is_remark(row: Row) -> bool:
    return is_comment(row) or row.cells[0].startswith("%")


def _is_axis(name: str, columns: dict[str, Array]) -> bool:
    """Whether a column of that name is the time or the count of the others."""
    pairs = iq_pairs(columns)
    is_part = name in pairs or name in pairs.values()
    return (
        bool(_AXIS.fullmatch(name))
        and len(columns) > 1
        and not is_part
        and not columns[name].imag.any()
    )


def _settings(lines: list[str]) -> dict[str, Array]:
    """The named numbers above the samples, in Hz or seconds. Clock is Rohde & Schwarz's rate."""
    found = {}
    for match in filter(None, map(_SETTING.fullmatch, lines)):
        name, before, number, after = match.groups()
        prefix = before or after or ""
        # Nobody means millihertz by mhz.
        power = 6 if prefix == "m" and "mhz" in match[0].lower() else _POWERS[prefix]
        if not re.search(r"[eE][-+]?\d{4}", number):
            value = float(Decimal(number.replace(",", ".")).scaleb(power))
            found["sample_rate" if name.lower() == "clock" else name] = np.array([value])
    return found


def _steps(axis: Array) -> Array | None:
    """How many samples each step of a rising axis spans, or None if it has no such grid."""
    steps = np.diff(axis)
    if not steps.size or steps.min() <= 0:
        return None
    ratios = steps / np.median(steps)
    counts = np.rint(ratios)
    regular = counts.min() >= 1 and np.abs(ratios - counts).max() < _JITTER
    return counts if regular else None


def _with_axis(recording: Recording, name: str, axis: Array) -> Recording:
    """`recording` with the gaps that a column of times or counts shows, and the rate of times."""
    counts = _steps(axis)
    if counts is None:
        note = f"the column {name} does not rise evenly, and is ignored"
        return replace(recording, notes=(*recording.notes, note))
    gaps = tuple(Gap(int(row) + 1, int(counts[row]) - 1) for row in np.flatnonzero(counts > 1))
    recording = replace(recording, gaps=gaps or recording.gaps)
    match = _AXIS.fullmatch(name)
    period = (axis[-1] - axis[0]) / counts.sum()
    # With no unit, a time is in seconds only if its steps are as short as a radio's.
    if recording.sample_rate or not (match and match[1] and (match[2] or period < 1e-3)):
        return recording
    scatter = np.abs(axis[1:] - axis[0] - period * np.cumsum(counts)).max()
    measured = 10.0 ** -_POWERS[match["unit"] or ""] / period
    rate = _roundest(measured, max(2 * scatter / (axis[-1] - axis[0]), 1e-12))
    note = f"sample_rate is taken from the column {name}: {rate:.12g} Hz"
    return replace(recording, sample_rate=rate, notes=(*recording.notes, note))


def _roundest(value: float, tolerance: float) -> float:
    """The number with the fewest digits that is within a relative `tolerance` of `value`."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in rounded if abs(number - value) <= tolerance * value)
