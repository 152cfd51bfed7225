"""Blocks that know nothing of radio."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, Tag, facts, metric, param

Array = np.ndarray[Any, Any]
# No radio's rate or carrier is this low, so such a value was meant in MHz or GHz.
_LEAST_HERTZ = 1e3


def check_hertz(block: Block, name: str, hertz: float) -> None:
    if hertz < _LEAST_HERTZ:
        block.warn(f"{name} is {hertz:g} Hz. For MHz, write {hertz:g}e6; for GHz, e9.")


def complex_values(entries: list[float | list[float]], each: str) -> Array:
    """Numbers and [re, im] pairs as one array. `each` is what an error calls an entry."""
    pairs = [entry if isinstance(entry, list) else [entry, 0] for entry in entries]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{each} is a number or a pair [re, im].")
    return np.array([complex(*pair) for pair in pairs], complex)


class ArraySource(Block):
    """Play an array that is in memory, one row after another.

    The array's first axis counts the items. The facts of a stream that is connected to `like`, such
    as a frame layout, pass to the output.

    Examples:
        >>> from afdmkit import Graph, run
        >>> from afdmkit_blocks import ArraySource
        >>> graph = Graph().record("pairs", ArraySource(items=[[1, 2], [3, 4], [5, 6]]))
        >>> run(graph).stream("pairs").shape
        (3, 2)
    """

    inputs = (Port("like", optional=True, facts_only=True),)
    local = True

    items: Any = param(help="The array to play, or nested lists of numbers.")
    kind: str = param("items", 'The kind of stream that it gives, such as "DAFT frames".')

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
    """Collect a stream in memory. After the run, read `items` and `tags`.

    Examples:
        >>> from afdmkit import Graph, run
        >>> from afdmkit_blocks import ArraySink, ArraySource
        >>> sink = ArraySink()
        >>> _ = run(Graph().connect(ArraySource(items=[1, 2, 3]), sink))
        >>> sink.items.tolist()
        [1, 2, 3]
    """

    outputs = ()

    _batches: list[Array]
    _tags: list[Tag]

    @property
    def items(self) -> Array:
        """Everything that arrived, shape (items, *item shape)."""
        self._require_run()
        return np.concatenate(self._batches)

    @property
    def tags(self) -> list[Tag]:
        """The tags that arrived. A tag's position is its item's row in `items`."""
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
    """Pass the first `count` items, and then end the stream.

    Examples:
        >>> from afdmkit_blocks import Head
        >>> Head(count=2)([10, 20, 30]).tolist()
        [10, 20]
    """

    keeps_facts = "all"

    count: int | Literal["endless"] = param(help="How many items to pass.", ge=0, le=10**15)

    def limit(self) -> int | None:
        return None if self.count == "endless" else self.count

    def work(self, items: Array) -> Array:
        return items


class Repeat(Block):
    """Give each item several times in a row, so that one scene serves many frames.

    Examples:
        >>> from afdmkit_blocks import Repeat
        >>> Repeat(times=3)([1, 2]).tolist()
        [1, 1, 1, 2, 2, 2]
    """

    keeps_facts = "all"

    times: int = param(help="How many copies of each item to give.", ge=1, le=10**7)

    def describe(self, items: Stream) -> Stream:
        return items.derive(frames_per_scene=self.times * facts.FRAMES_PER_SCENE.get(items, 1))

    def rates(self) -> dict[str, int]:
        return {"out": self.times}

    def work(self, items: Array) -> Array:
        if len(items) == 1:
            return np.broadcast_to(items, (self.times, *items.shape[1:]))
        return items.repeat(self.times, axis=0)


class Function(Block):
    """Apply a Python function to the items, a batch at a time.

    The function must treat all items alike and remember nothing. The output's type and shape come
    from trying it on one item of ones.

    Examples:
        >>> from afdmkit_blocks import Function
        >>> energy = Function(function=lambda frames: (abs(frames) ** 2).sum(axis=1))
        >>> energy([[3, 4], [1, 0]]).tolist()
        [25, 1]
    """

    function: Callable[..., Any] = param(
        help="It takes and returns an array whose first axis counts the items."
    )
    kind: str = param("", "The kind of stream that it gives; by default the input's.")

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

    frames: int | Literal["auto"] = param(
        "auto", "The number of frames in a scene; auto takes it from the channel.", ge=1
    )

    def _frames_per_scene(self, stream: Stream) -> int:
        if self.frames != "auto":
            return self.frames
        return facts.FRAMES_PER_SCENE.of(stream)


class SceneMean(PerScene):
    """Make a metric from one real number per frame, by averaging over each scene.

    Examples:
        >>> from afdmkit_blocks import SceneMean
        >>> SceneMean(frames=2)([1, 3, 10, 20]).tolist()
        [2.0, 15.0]
    """

    outputs = (Port("out", "metric"),)

    root: bool = param(False, "Take the square root of the mean, as for an RMS value.")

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
