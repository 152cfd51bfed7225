"""Choosing one array in a file of many, and finding the rates that were saved beside it."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afdmkit._errors import InputError, unknown
from afdmkit.formats._recording import Gap, Recording, gaps_within
from afdmkit.formats._samples import hertz, is_numeric, rate_of_period
from afdmkit.formats._separate import iq_pairs, join_parts

GAPS_NAME = "afdmkit_gaps"
_MAX_GAPS = 10**6
_LISTED = 20
# XDelta, the time between samples, and InputCenter are Keysight's names.
_PERIOD = "xdelta"
_RATE_NAMES = {
    "sample_rate": re.compile(f"fs|samp(le|ling)?rate|samplingfrequency|{_PERIOD}"),
    "carrier": re.compile("fc|carrier(frequency)?|cent(er|re)frequency|inputcenter"),
}
_IN_CELL = re.compile(r"\{\d+\}|\(\d+\)/")
_TIME_AXIS = re.compile(r"(.*/)?(t|time)", re.IGNORECASE)


@dataclass(frozen=True)
class ListedArray:
    """A numeric array that has not been checked or read yet."""

    shape: tuple[int, ...]
    open: Callable[[], Recording]


# A name maps to its array, or to what it is instead ("text").
Entries = Mapping[str, ListedArray | str]


def entry_for(
    shape: tuple[int, ...], dtype: np.dtype[Any], open: Callable[[], Recording]
) -> ListedArray | str:
    if dtype.kind in "SU":
        return "text"
    if not is_numeric(dtype):
        return f"of the type {dtype}, which is not a real or a complex number"
    return ListedArray(shape, open) if math.prod(shape) else "empty"


def choose(origin: object, what: str, names: Collection[str], dataset: str | None) -> str:
    """The name that the user gave, or the only one there is."""
    if dataset is None:
        if len(names) > 1:
            raise _ambiguous(origin, what, sorted(names))
        return next(iter(names))
    for name in (dataset, dataset.strip("/"), dataset.replace(".", "/")):
        if name in names:
            return name
    raise InputError(f"{origin}: {unknown('dataset', dataset, names)}")


def open_entry(
    origin: object,
    entries: Entries,
    dataset: str | None,
    attributes: Callable[[str], Mapping[str, object]] = lambda name: {},
) -> Recording:
    """The chosen array, with rates from its `attributes` or from the scalars beside it."""
    names = _chosen(origin, entries, _only_array(origin, entries) if dataset is None else dataset)
    parts = [(name, _array(origin, entries, name).open()) for name in names]
    name, recording = parts[0]
    notes = []
    if len(parts) == 2:
        recording = join_parts(origin, parts)
    elif recording.dtype.kind == "f" and (partner := _pairs(entries).get(name)):
        notes.append(f"{name!r} is real; to join it with its Q, set dataset to {name},{partner}")
    others = [other for other in _arrays(entries) if other not in names]
    if dataset is None and (in_cells := list(filter(_IN_CELL.search, others))):
        notes.append(f"{name!r} is read; dataset can also be {_listing(in_cells)}")
    recording = replace(recording, notes=(*recording.notes, *notes))
    recording = _with_rates(recording, _scalars_beside(name, entries) | dict(attributes(name)))
    gaps = entries.get(GAPS_NAME)
    if isinstance(gaps, ListedArray) and name != GAPS_NAME:
        return replace(recording, gaps=_exported_gaps(origin, gaps, recording.shape[0]))
    return recording


def _chosen(origin: object, entries: Entries, dataset: str) -> list[str]:
    """One name, or those of I and Q."""
    if dataset in entries or dataset.count(",") != 1:
        return [choose(origin, "arrays", entries, dataset)]
    first, second = (name.strip() for name in dataset.split(","))
    first = choose(origin, "arrays", entries, first)
    return [first, choose(origin, "arrays", entries, second or _pairs(entries).get(first, ""))]


def _array(origin: object, entries: Entries, name: str) -> ListedArray:
    entry = entries[name]
    if isinstance(entry, ListedArray):
        return entry
    inside = [other for other in _arrays(entries) if other.startswith((f"{name}{{", f"{name}("))]
    choices = f": {_listing(inside)}" if inside else ""
    raise InputError(
        f"{origin}: {name!r} is {entry}. Choose a numeric array as the dataset{choices}."
    )


def _arrays(entries: Entries) -> dict[str, tuple[int, ...]]:
    """The shape of each array of more than one number."""
    return {
        name: entry.shape
        for name, entry in entries.items()
        if isinstance(entry, ListedArray) and math.prod(entry.shape) > 1 and name != GAPS_NAME
    }


def _pairs(entries: Entries) -> dict[str, str]:
    shapes = _arrays(entries)
    return {real: imag for real, imag in iq_pairs(shapes).items() if shapes[real] == shapes[imag]}


def _ambiguous(origin: object, what: str, choices: list[str]) -> InputError:
    return InputError(
        f"{origin} holds {len(choices)} {what}. Choose one with dataset (--dataset): "
        f"{_listing(choices)}."
    )


def _listing(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def _only_array(origin: object, entries: Entries) -> str:
    """The one array, or I and Q, that can be meant. Cells count only if nothing else does."""
    shapes = _arrays(entries)
    names = [name for name in shapes if not _IN_CELL.search(name)] or list(shapes)
    pairs = {real: imag for real, imag in _pairs(entries).items() if real in names}
    signals = [name for name in names if not _TIME_AXIS.fullmatch(name)]
    joins = [f"{real},{imag}" for real, imag in pairs.items()]
    if len(joins) == 1 and len(signals) == 2:
        return joins[0]
    if len(names) > 1:
        sizes = [f"{name} ({'x'.join(map(str, shapes[name]))})" for name in names]
        error = _ambiguous(origin, "arrays", sizes if _IN_CELL.search(names[0]) else sorted(sizes))
        example = joins[0] if joins else "NAME,NAME"
        raise InputError(f"{error} Two real arrays are joined as I and Q by {example}.")
    if not names and all(kind in ("text", "empty") for kind in _kinds(entries).values()):
        # A lone number is a recording only if it is no rate, and nothing unread could be meant.
        names = [name for name in entries if name not in _kinds(entries) and not _rate_named(name)]
        if len(names) > 1:
            raise _ambiguous(origin, "single numbers", sorted(names))
    if not names:
        others = _listing([f"{name!r} is {kind}" for name, kind in _kinds(entries).items()])
        raise InputError(
            f"{origin} holds no samples: {others or 'it has no array'}. Save a numeric array in it."
        )
    return names[0]


def _kinds(entries: Entries) -> dict[str, str]:
    return {name: kind for name, kind in entries.items() if isinstance(kind, str)}


def _word(name: str) -> str:
    return "".join(filter(str.isalnum, name.rpartition("/")[2].lower())).removesuffix("hz")


def _rate_named(name: str) -> str | None:
    return next((rate for rate, words in _RATE_NAMES.items() if words.fullmatch(_word(name))), None)


def _scalars_beside(name: str, entries: Entries) -> dict[str, object]:
    """The likely rates in the array's own group or struct, and in those around it."""
    return {
        other: entry.open()._stored.take(0, 0, 1)
        for other, entry in entries.items()
        if isinstance(entry, ListedArray)
        and math.prod(entry.shape) == 1
        and _rate_named(other)
        and name.startswith(other[: other.rfind("/") + 1])
    }


def _with_rates(recording: Recording, values: Mapping[str, object]) -> Recording:
    for rate in _RATE_NAMES:
        named = {name: hertz(value) for name, value in values.items() if _rate_named(name) == rate}
        found = {name: value for name, value in named.items() if value}
        if not found or getattr(recording, rate):
            continue
        evidence = ", ".join(f"{name} = {value:.12g}" for name, value in found.items())
        periods = [name for name in found if _word(name) == _PERIOD]
        meant = [
            rate_of_period(value) if name in periods else value for name, value in found.items()
        ]
        if len({f"{value or 0:.12g}" for value in meant}) == 1:
            setting: dict[str, Any] = {rate: meant[0]}
            note = f"{rate} is taken from {evidence}, in {'seconds' if periods else 'Hz'}"
        else:
            setting, note = {}, f"{rate} is unknown, as the file has {evidence}"
        recording = replace(recording, notes=(*recording.notes, note), **setting)
    return recording


def _exported_gaps(origin: object, entry: ListedArray, length: int) -> tuple[Gap, ...]:
    """The (index, missing) rows that `write_arrays` leaves in a MAT file."""
    if entry.shape[1:] == (2,) and entry.shape[0] <= _MAX_GAPS:
        rows = entry.open().read(0, _MAX_GAPS).reshape(-1, 2)
        if rows.dtype.kind == "f" and np.isfinite(rows[:, 0]).all():
            gaps = ((index, missing if np.isfinite(missing) else None) for index, missing in rows)
            return gaps_within(gaps, length)
    raise InputError(f"{origin}: {GAPS_NAME} must have rows of (index, missing). Remove it.")
