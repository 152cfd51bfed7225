"""Blocks that know nothing of radio."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, Tag, facts, metric, param

Array = np.ndarray[Any, Any]


class ArraySource(Block):
    """Play an array, item axis first. Facts on its input, such as a frame layout, pass to it."""

    inputs = (Port("like", optional=True, facts_only=True),)
    local = True

    items: Any = param(help="The array, or nested lists of numbers.")
    kind: str = param("items", 'The kind of stream, such as "DAFT frames".')

    _array: Array

    def describe(self, like: Stream | None) -> Stream:
        try:
            self._array = np.asarray(self.items)
        except ValueError:
            raise InputError("items must be an array; these rows differ in length.") from None
        if not self._array.ndim:
            raise InputError("items must be an array with the item axis first.")
        return (like or Stream(self.kind)).derive(
            self.kind, self._array.dtype, self._array.shape[1:]
        )

    def limit(self) -> int:
        return len(self._array)

    def work(self) -> Array:
        return self._array[self.batch.start : self.batch.start + self.batch.count]


class ArraySink(Block):
    """Collect a stream in memory. After the run, read `items` and `tags`."""

    outputs = ()

    _batches: list[Array]
    _tags: list[Tag]

    @property
    def items(self) -> Array:
        self._require_run()
        return np.concatenate(self._batches)

    @property
    def tags(self) -> list[Tag]:
        self._require_run()
        return list(self._tags)

    def describe(self, items: Stream) -> tuple[()]:
        self._batches, self._tags = [np.empty((0, *items.shape), items.dtype)], []
        return ()

    def work(self, items: Array) -> None:
        self._batches.append(items)
        self._tags += [
            tag._replace(position=self.batch.start + tag.position) for tag in self.batch.tags
        ]

    def _require_run(self) -> None:
        if not hasattr(self, "_batches"):
            raise InputError("this sink has not run. In a sweep, use graph.record() in its place.")


class Head(Block):
    """Pass the first `count` items, and end."""

    keeps_facts = "all"

    count: int | Literal["endless"] = param(help="Items to pass.", ge=0, le=10**15)

    def limit(self) -> int | None:
        return None if self.count == "endless" else self.count

    def work(self, items: Array) -> Array:
        return items


class Repeat(Block):
    """Give each item several times in a row: one scene, many frames."""

    keeps_facts = "all"

    times: int = param(help="Copies of each item.", ge=1, le=10**7)

    def describe(self, items: Stream) -> Stream:
        return items.derive(frames_per_scene=self.times * facts.FRAMES_PER_SCENE.get(items, 1))

    def rates(self) -> dict[str, int]:
        return {"out": self.times}

    def work(self, items: Array) -> Array:
        if len(items) == 1:
            return np.broadcast_to(items, (self.times, *items.shape[1:]))
        return items.repeat(self.times, axis=0)


class Function(Block):
    """Apply a Python function to each batch. It must treat items alike and remember nothing.

    The output's type and shape come from trying it on one item of ones.
    """

    function: Callable[..., Any] = param(help="Takes and returns an array, item axis first.")
    kind: str = param("", "The output's kind, if not the input's.")

    def describe(self, items: Stream) -> Stream:
        with np.errstate(all="ignore"):
            trial = np.asarray(self.function(np.ones((1, *items.shape), items.dtype)))
        if trial.shape[:1] != (1,):
            raise InputError(
                f"the function turned one item into shape {trial.shape}. It must keep the item "
                "axis: reduce with axis=1, for example."
            )
        made = items.derive(self.kind, trial.dtype, trial.shape[1:])
        # Filtered frames are still the received ones, but a function of an error rate is not one.
        return made if made.shape and made.kind != "metric" else made.derive(role=None)

    def work(self, items: Array) -> Array:
        return np.asarray(self.function(items))


class PerScene(Block):
    """The base of blocks that take all the frames of a scene at once."""

    category = "metric"

    frames: int | Literal["auto"] = param("auto", "Frames per scene; auto is the channel's.", ge=1)

    def _frames_per_scene(self, stream: Stream) -> int:
        if self.frames != "auto":
            return self.frames
        return facts.FRAMES_PER_SCENE.of(stream)


class SceneMean(PerScene):
    """Make a metric from one real number per frame, by averaging over each scene."""

    outputs = (Port("out", "metric"),)

    root: bool = param(False, "Take the square root of the mean.")

    _frames: int

    def describe(self, values: Stream) -> Stream:
        if values.shape or (values.dtype is not None and values.dtype.kind == "c"):
            raise InputError(f"it averages one real number per item, not {values}.")
        self._frames = self._frames_per_scene(values)
        trials = facts.TRIALS.get(values)
        return metric(trials=trials and trials * self._frames).derive(role=facts.ROLE.get(values))

    def rates(self) -> dict[str, int]:
        return {"in": self._frames}

    def work(self, values: Array) -> Array:
        means: Array = values.reshape(-1, self._frames).mean(axis=1, dtype=float)
        return np.sqrt(means) if self.root else means
