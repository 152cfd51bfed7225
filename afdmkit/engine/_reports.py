"""What working blocks tell the run: warnings, their time, and what watchers asked to see."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from afdmkit._arrays import Array
from afdmkit.engine._stream import Tag

Watched = Mapping[tuple[str, int], int]
"""For a node's name and output, how many of its latest items to keep."""


@dataclass
class Glimpse:
    """The latest items of a stream, up to position `end`, their tags, and its mean's sums."""

    items: Array
    end: int
    total: Array
    count: Array
    tags: list[Tag]

    @classmethod
    def of(cls, items: Array, end: int, tags: list[Tag], keep: int) -> "Glimpse":
        values = np.abs(items) ** 2 if items.dtype.kind == "c" else items
        finite = np.isfinite(values)
        total = values.sum(axis=0, where=finite, dtype=float)
        return cls(items[-keep:].copy(), end, total, finite.sum(axis=0), _from(tags, end - keep))

    def then(self, later: "Glimpse", keep: int) -> "Glimpse":
        adjoining = later.end - len(later.items) == self.end
        items = np.concatenate([self.items, later.items])[-keep:] if adjoining else later.items
        tags = _from(self.tags + later.tags, later.end - len(items))
        return Glimpse(items, later.end, self.total + later.total, self.count + later.count, tags)


def _from(tags: list[Tag], position: int) -> list[Tag]:
    return [tag for tag in tags if tag.position >= position]


@dataclass
class Report:
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    glimpses: dict[tuple[str, int], Glimpse] = field(default_factory=dict)


@dataclass
class Outcome:
    """One cell's recorded batches and report, and its failure if it had one."""

    batches: list[tuple[str, int, Array, list[Tag]]] = field(default_factory=list)
    report: Report = field(default_factory=Report)
    elapsed: float = 0
    failure: Exception | None = None
