"""Choosing one array in a file of many, and finding the rates that were saved beside it."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afdmkit._errors import InputError, unknown
from afdmkit.formats._recording import Gap, Recording
from afdmkit.formats._samples import is_numeric

GAPS_NAME = "afdmkit_gaps"
_MAX_GAPS = 10**6
_LISTED = 20
_RATE_NAMES = {
    "sample_rate": {"fs", "samplerate", "samprate", "samplingrate", "samplingfrequency"},
    "carrier": {"fc", "carrier", "carrierfrequency", "centerfrequency", "centrefrequency"},
}


@dataclass(frozen=True)
class Entry:
    """A numeric array that has not been checked or read yet."""

    shape: tuple[int, ...]
    open: Callable[[], Recording]


# A name maps to its array, or to what it is instead ("text").
Catalogue = Mapping[str, Entry | str]


def entry_for(
    shape: tuple[int, ...], dtype: np.dtype[Any], open: Callable[[], Recording]
) -> Entry | str:
    if dtype.kind in "SU":
        return "text"
    if not is_numeric(dtype):
        return f"of the type {dtype}, which is not a real or a complex number"
    return Entry(shape, open) if math.prod(shape) else "empty"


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
    entries: Catalogue,
    dataset: str | None,
    attributes: Callable[[str], Mapping[str, object]] = lambda name: {},
) -> Recording:
    """The chosen array, with rates from its `attributes` or from the scalars beside it."""
    name = _only_array(origin, entries) if dataset is None else dataset
    name = choose(origin, "arrays", entries, name)
    entry = entries[name]
    if isinstance(entry, str):
        raise InputError(f"{origin}: {name!r} is {entry}. Choose a numeric array as the dataset.")
    recording = _with_rates(entry.open(), _scalars_beside(name, entries) | dict(attributes(name)))
    gaps = entries.get(GAPS_NAME)
    if isinstance(gaps, Entry) and name != GAPS_NAME:
        return replace(recording, gaps=_exported_gaps(origin, gaps, recording.shape[0]))
    return recording


def hertz(value: object) -> float | None:
    """A finite positive number in any wrapping; None for anything else, such as 0 for unknown."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if 0 < value < 1e300 else None


def _ambiguous(origin: object, what: str, choices: list[str]) -> InputError:
    return InputError(
        f"{origin} holds {len(choices)} {what}. Choose one with dataset (--dataset): "
        f"{_listing(choices)}."
    )


def _listing(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def _only_array(origin: object, entries: Catalogue) -> str:
    shapes = {
        name: entry.shape
        for name, entry in entries.items()
        if isinstance(entry, Entry) and name != GAPS_NAME
    }
    names = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if len(names) > 1:
        sizes = [f"{name} ({'x'.join(map(str, shapes[name]))})" for name in sorted(names)]
        raise _ambiguous(origin, "arrays", sizes)
    if not names:
        others = _listing([f"{name!r} is {kind}" for name, kind in entries.items()])
        raise InputError(
            f"{origin} holds no samples: {others or 'it is empty'}. Save a numeric array in it."
        )
    return names[0]


def _rate_named(name: str) -> str | None:
    word = "".join(filter(str.isalnum, name.rpartition("/")[2].lower())).removesuffix("hz")
    return next((rate for rate, words in _RATE_NAMES.items() if word in words), None)


def _scalars_beside(name: str, entries: Catalogue) -> dict[str, object]:
    """The likely rates in the array's own group or struct, and in those around it."""
    return {
        other: entry.open()._stored.take(0, 0, 1)
        for other, entry in entries.items()
        if isinstance(entry, Entry)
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
        if len(set(found.values())) == 1:
            setting: dict[str, Any] = {rate: next(iter(found.values()))}
            note = f"{rate} is taken from {evidence}, in Hz"
        else:
            setting, note = {}, f"{rate} is unknown, as the file has {evidence}"
        recording = replace(recording, notes=(*recording.notes, note), **setting)
    return recording


def _exported_gaps(origin: object, entry: Entry, length: int) -> tuple[Gap, ...]:
    """The (index, missing) rows that `write_arrays` leaves in a MAT file."""
    if entry.shape[1:] == (2,) and entry.shape[0] <= _MAX_GAPS:
        rows = entry.open().read(0, _MAX_GAPS).reshape(-1, 2)
        if rows.dtype.kind == "f" and np.isfinite(rows[:, 0]).all():
            return tuple(
                Gap(int(index), int(missing) if np.isfinite(missing) else None)
                for index, missing in sorted(rows.tolist())
                if 0 < index < length
            )
    raise InputError(f"{origin}: {GAPS_NAME} must have rows of (index, missing). Remove it.")
