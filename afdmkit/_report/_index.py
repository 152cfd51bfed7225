"""A capture's streams and metrics, found by their roles."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Real
from afdmkit._report._words import Words, metric_words
from afdmkit.capture._manifest import Description, Entry
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.engine._facts import Fact, Value


class Index:
    """`metrics` are names without columns, and `shown` those that make up the run's result."""

    def __init__(self, capture: Capture) -> None:
        self.capture, self.contents = capture, contents_of(capture)
        self.manifest = self.contents.manifest
        self.flowgraph: dict[str, Any] = self.manifest.flowgraph or {}
        self.metrics = self.manifest.names("metrics")
        table = [name for name in self.flowgraph.get("table", []) if name in self.metrics]
        self.shown: list[str] = table or self.metrics

    def entry(self, metric: str, point: int = 0) -> Entry:
        """`metric` may name a column too."""
        return self.manifest.entries[self._path(metric, point)]

    def stored(self, metric: str, point: int = 0) -> StoredStream:
        return self.contents.stored(self._path(metric, point))

    def values(self, metric: str, point: int = 0) -> Real:
        return self.contents.values(metric, point)

    def has_values(self, metric: str) -> bool:
        """Whether any scene of any point has one. A bound that is switched off has none."""
        points = range(len(self.manifest.points))
        return any(np.isfinite(self.values(self.last_column(metric), at)).any() for at in points)

    def role(self, metric: str) -> str | None:
        return facts.ROLE.get(self.entry(metric))

    def metrics_as(self, *roles: str | None) -> list[str]:
        return [name for role in roles if role for name in self.metrics if self.role(name) == role]

    def streams_as(self, role: str) -> list[str]:
        """The streams with this role. One that is also named so comes first."""
        entries = self._streams(0).items()
        names = [name for name, entry in entries if facts.ROLE.get(entry) == role]
        return sorted(names, key=lambda name: name != role)

    def last_column(self, metric: str) -> str:
        """A metric as one number per scene: "mse" stands for "mse.total"."""
        return ".".join([metric, *self.contents.columns(metric)[-1:]])

    def words(self, metric: str) -> Words:
        name, _, column = metric.partition(".")
        return metric_words(name, self.entry(name), column)

    def labels(self, metrics: Sequence[str]) -> list[str]:
        """Each metric's label, or its name where labels would not tell them apart."""
        labels = [self.words(metric).label for metric in metrics]
        uses = Counter(labels)
        return [
            label if uses[label] == 1 else metric.partition(".")[0]
            for metric, label in zip(metrics, labels, strict=True)
        ]

    def descriptions(self, point: int = 0) -> list[Description]:
        """Those of the recorded streams, then of every other port that the capture describes."""
        ports = self.manifest.origins.outputs.values() if self.manifest.origins else ()
        return [*self._streams(point).values(), *(one for by in ports for one in by.values())]

    def fact(self, fact: Fact[Value], point: int = 0) -> Value | None:
        """A fact of the link, from the first stream that knows it."""
        values = (fact.get(description) for description in self.descriptions(point))
        return next((value for value in values if value is not None), None)

    def frames_per_scene(self) -> int | None:
        """The frames behind a scene's results, if the capture tells and all points agree."""
        # A bound's stream has one item for each scene, so the largest number is that of frames.
        counts = {
            max((facts.FRAMES_PER_SCENE.get(one, 0) for one in self.descriptions(point)), default=0)
            for point in range(len(self.manifest.points))
        }
        return counts.pop() if len(counts) == 1 and min(counts) > 1 else None

    def target_count(self, point: int = 0) -> int | None:
        """The true number. The fact of that name grows when an estimator seeks spare ones."""
        if self.parameter("targets", point) == 0:
            return 0
        truth = [one for one in self.descriptions(point) if facts.ROLE.get(one) == "truth"]
        if truth and truth[0].shape:
            return truth[0].shape[0]
        return None if self.fact(facts.FALSE_ALARM, point) else self.fact(facts.TARGET_COUNT, point)

    def parameter(self, name: str, point: int = 0) -> Any:
        """The value of the first block that has this parameter."""
        blocks = self.manifest.points[point].blocks.values()
        return next((block[name] for block in blocks if name in block), None)

    def _streams(self, point: int) -> dict[str, Entry]:
        paths = {
            name: self.manifest.path(point, f"streams/{name}") for name in self.capture.streams
        }
        entries = self.manifest.entries
        return {name: entries[path] for name, path in paths.items() if path in entries}

    def _path(self, metric: str, point: int) -> str:
        return self.manifest.path(point, f"metrics/{metric.partition('.')[0]}")


def flagged_rows(stored: StoredStream) -> dict[int, str]:
    """Each flagged item's position and reason."""
    return {tag.position: str(tag.value) for tag in contents_of(stored).flags()}
