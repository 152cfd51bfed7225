"""Saying in words how two runs of a block differ."""

from collections.abc import Mapping
from itertools import zip_longest

import numpy as np

from afdmkit._arrays import Array
from afdmkit.capture._manifest import as_data
from afdmkit.testing._signals import Signal

# However small the tolerance, single precision may differ by this many of its rounding errors.
_ROUNDING_ERRORS = 100


def difference(
    expected: Mapping[str, Signal], found: Mapping[str, Signal], tolerance: float
) -> str | None:
    """The first way in which a signal in `found` is not the one in `expected`."""
    for key in sorted(found.keys() & expected.keys()):
        before, after = expected[key], found[key]
        text = _facts(before, after) or _items(before.items, after.items, tolerance)
        if text := text or _tags(before, after):
            return f"{key.rpartition('/')[2]!r} {text}"
    return None


def _facts(before: Signal, after: Signal) -> str | None:
    old, new = before.stream.facts, after.stream.facts
    for name in {**old, **new}:
        if repr(as_data(old.get(name))) != repr(as_data(new.get(name))):
            return f"has another value of the fact {name!r}"
    return None


def _items(before: Array | None, after: Array | None, tolerance: float) -> str | None:
    if before is None or after is None:
        return None
    if before.shape != after.shape:
        return f"has shape {after.shape} in place of {before.shape}"
    if before.dtype.kind in "fc" and tolerance:
        share = max(tolerance, _ROUNDING_ERRORS * float(np.finfo(before.dtype).eps))
        allowed = share * np.abs(before[np.isfinite(before)]).max(initial=0)
        same = np.isclose(after, before, rtol=0, atol=allowed, equal_nan=True)
    else:
        same = (before == after) | (np.isnan(before) & np.isnan(after))
    if same.all():
        return None
    place = tuple(np.argwhere(~same)[0])
    return f"has {after[place]} in place of {before[place]} in item {place[0]}"


def _tags(before: Signal, after: Signal) -> str | None:
    for old, new in zip_longest(map(repr, before.tags), map(repr, after.tags), fillvalue="no tag"):
        if old != new:
            return f"has {new} in place of {old}"
    return None
