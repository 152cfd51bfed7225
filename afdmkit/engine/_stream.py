"""Descriptions of streams, the ports they pass through, and the tags that ride on them."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from afdmkit._errors import InputError
from afdmkit.engine._facts import ROLE, lacking

METRIC = "metric"
MAX_ITEM_BYTES = 2**28


@dataclass(frozen=True, eq=False, init=False)
class Stream:
    """What flows out of a port: its `kind`, each item's `dtype` and `shape`, and known `facts`.

    Facts are numbers, text, lists, arrays or blocks, so that a capture can store them. A stream
    with no dtype carries only facts.
    """

    kind: str
    dtype: np.dtype[Any] | None
    shape: tuple[int, ...]
    facts: Mapping[str, Any] = field(repr=False)

    def __init__(
        self, kind: str, dtype: DTypeLike | None = None, shape: tuple[int, ...] = (), **facts: Any
    ) -> None:
        object.__setattr__(self, "kind", kind)
        object.__setattr__(self, "dtype", None if dtype is None else np.dtype(dtype))
        object.__setattr__(self, "shape", tuple(int(size) for size in shape))
        object.__setattr__(self, "facts", facts)
        if self.dtype is not None and self.dtype.kind not in "biufc":
            raise InputError(f"streams hold numbers, not {self.dtype}.")
        if self.item_bytes > MAX_ITEM_BYTES:
            raise InputError(f"one item of {self} is over the limit of {MAX_ITEM_BYTES >> 20} MB.")

    def __str__(self) -> str:
        if self.dtype is None:
            return self.kind
        size = " x ".join(map(str, self.shape))
        return f"{self.kind}, {size} {self.dtype}" if size else f"{self.kind}, {self.dtype}"

    @property
    def item_bytes(self) -> int:
        return 0 if self.dtype is None else self.dtype.itemsize * math.prod(self.shape)

    def derive(
        self,
        kind: str | None = None,
        dtype: DTypeLike | None = None,
        shape: tuple[int, ...] | None = None,
        **facts: Any,
    ) -> "Stream":
        """This description with some parts changed and the other facts kept.

        A stream of another kind does not keep the `role`.
        """
        kept = dict(self.facts)
        if kind and kind != self.kind:
            kept.pop(ROLE.name, None)
        return Stream(
            kind or self.kind,
            self.dtype if dtype is None else dtype,
            self.shape if shape is None else shape,
            **{**kept, **facts},
        )

    def require(self, fact: str, remedy: str) -> Any:
        """The value of `fact`, or an error that ends with `remedy`."""
        if self.facts.get(fact) is None:
            raise lacking(self, fact, remedy)
        return self.facts[fact]


@dataclass(frozen=True)
class Port:
    """A block's input or output. `kind` is one kind of stream, several, or None for any.

    An `optional` input may stay open; `describe` and `work` then get None for it. An input that
    is `facts_only` gives its description to `describe`, and nothing to `work`.
    """

    name: str
    kind: str | tuple[str, ...] | None = None
    _: KW_ONLY
    optional: bool = False
    facts_only: bool = False

    @property
    def kinds(self) -> tuple[str, ...]:
        return (self.kind,) if isinstance(self.kind, str) else self.kind or ()

    def __str__(self) -> str:
        marks = ["optional"] * self.optional + ["facts only"] * self.facts_only
        return f"{self.name} ({', '.join([' or '.join(self.kinds) or 'any kind', *marks])})"


class Tag(NamedTuple):
    """A mark on the item at `position` in its stream. `value` is a number, text or None."""

    position: int
    key: str
    value: float | str | None = None


def tags_between(tags: Sequence[Tag], start: int, stop: int) -> list[Tag]:
    """Of tags in order, those on items `start` to `stop`, with positions counted from `start`."""
    first, end = (bisect_left(tags, at, key=attrgetter("position")) for at in (start, stop))
    return [tag._replace(position=tag.position - start) for tag in tags[first:end]]


def metric(*columns: str, trials: int | None = None) -> Stream:
    """Describe a metric: one number per scene, or one for each of `columns`.

    For an error rate, `trials` is how many trials each value counts.
    """
    return Stream(
        METRIC, float, (len(columns),) if columns else (), columns=list(columns), trials=trials
    )
