"""One block at work: calling it, checking what it returns, and passing that on with its tags."""

import math
from collections.abc import Callable
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError, RunError
from afdmkit.engine._batch import Batch
from afdmkit.engine._plan import Node
from afdmkit.engine._queue import Queue
from afdmkit.engine._registry import explain
from afdmkit.engine._stream import Stream, Tag

Emit = Callable[[int, Array, list[Tag]], None]
"""Takes the position of a batch's first item, the items, and tags counted from that item."""


class Stage:
    def __init__(self, node: Node, seed: int) -> None:
        self.node = node
        self.block = node.block
        self.batch = Batch(seed, node.name)
        self.seconds = 0.0
        self.upstream: list[tuple[Stage, int]] = []
        """The stage behind each connected input, and the items that a round takes from it."""
        self.downstream: list[list[tuple[Stage, int]]] = [[] for _ in node.streams]
        """For each output, the stages that it feeds and which of their queues."""
        self.queues: list[Queue] = []
        self.emit: Emit | None = None
        self.first = self.position = self.produced = 0
        self.end = math.inf
        self.done = False

    def begin(self, first: int, end: float) -> None:
        """Get ready for rounds `first` to `end`."""
        self.first = self.position = self.produced = first
        self.end = end
        self.done = False
        self.queues = [Queue(first * take) for _, take in self.upstream]
        self.block.batch = self.batch
        self._call(self.block.start)

    def ready(self) -> "tuple[int, Stage | None]":
        """How many rounds can be done at once, and the stage to wait for first, if any."""
        rounds = min(self.node.batch, self.end - self.position)
        lacking = None
        for queue, (source, take) in zip(self.queues, self.upstream, strict=True):
            if queue.size >= take or source.done:
                rounds = min(rounds, queue.size // take)
            else:
                lacking = lacking or source
        return int(rounds), lacking if rounds else None

    def wanted(self) -> bool:
        """Whether this is a sink, or a reader is short of its items."""
        return not self.downstream or any(
            not reader.done and reader.queues[slot].size < reader.upstream[slot][1]
            for readers in self.downstream
            for reader, slot in readers
        )

    def fire(self, rounds: int) -> None:
        """Work on the next `rounds` rounds, whose items are waiting."""
        taken = [
            queue.take(rounds * take)
            for queue, (_, take) in zip(self.queues, self.upstream, strict=True)
        ]
        if self.emit:
            self.emit(self.position, *taken[0])
        else:
            waiting = iter(taken)
            arrays = [next(waiting)[0] if feed else None for feed in self.node.feeds]
            tags = [tag for _, tags in taken for tag in tags]
            added = self.batch._begin(self.position, rounds, tags)
            started = perf_counter()
            try:
                outputs = self.block.work(*arrays)
            except (Exception, SystemExit) as error:
                raise self._failure(error, self._culprit(arrays, rounds)) from error
            self.seconds += perf_counter() - started
            self._send(outputs, rounds, added, [tags for _, tags in taken])
        self.position += rounds

    def produce(self, first: int, rounds: int) -> tuple[list[Array], list[Tag]]:
        """A source's outputs for these rounds, and its tags."""
        self.begin(first, first + rounds)
        added = self.batch._begin(first, rounds, ())
        outputs = self._call(self.block.work)
        tags = sorted((tag._replace(position=first + tag.position) for tag in added), key=_order)
        return [outputs] if len(self.node.streams) == 1 else list(outputs), tags

    def finish(self) -> None:
        self.done = True
        self.queues = []
        if self.node.sequential:
            added = self.batch._begin(self.position, 0, ())
            outputs = self._call(self.block.finish)
            if self.block.variable_rate and outputs is not None:
                self._send(outputs, 0, added, [])

    def state(self) -> list[tuple[str, int, int]]:
        """A mark of the block's attributes, which changes when `work` assigns or appends to one."""
        return [
            (key, hash(value) if isinstance(value, int | float) else id(value), _size(value))
            for key, value in vars(self.block).items()
            if key != "_warnings"
            and not isinstance(getattr(type(self.block), key, None), cached_property)
        ]

    def _send(self, outputs: Any, rounds: int, added: list[Tag], passing: list[list[Tag]]) -> None:
        node = self.node
        if not node.streams:
            return
        arrays = [outputs] if len(node.streams) == 1 else outputs
        if not isinstance(arrays, tuple | list) or len(arrays) != len(node.streams):
            raise self._misreturned(
                f"a tuple of {len(node.streams)} arrays", type(outputs).__name__
            )
        if self.block.variable_rate:
            rounds, passing = len(np.atleast_1d(arrays[0])) // node.gives[0], []
        for array, stream, give, readers in zip(
            arrays, node.streams, node.gives, self.downstream, strict=True
        ):
            items = self._checked(array, stream, rounds * give)
            tags = self._output_tags(added, passing, give, rounds) if added or any(passing) else []
            for reader, slot in readers:
                if rounds and not reader.done:
                    reader.queues[slot].put(items, tags)
        self.produced += rounds

    def _output_tags(
        self, added: list[Tag], passing: list[list[Tag]], give: int, rounds: int
    ) -> list[Tag]:
        for tag in added:
            if not 0 <= tag.position < rounds * self.node.gives[0]:
                raise self._misreturned("tags on its own items", f"one at {tag.position}")
        takes = [self.node.gives[0], *(take for _, take in self.upstream)]
        moved = {
            tag._replace(position=self.produced * give + tag.position * give // take): None
            for tags, take in zip([added, *passing], takes, strict=False)
            for tag in tags
        }
        return sorted(moved, key=_order)

    def _checked(self, array: Any, stream: Stream, count: int) -> Array:
        if stream.dtype is None:
            return np.empty((count, 0))
        shape = (count, *stream.shape)
        if not isinstance(array, np.ndarray) or array.shape != shape:
            found = array.shape if isinstance(array, np.ndarray) else type(array).__name__
            raise self._misreturned(f"an array of shape {shape}", found)
        if array.dtype != stream.dtype:
            if not np.can_cast(array.dtype, stream.dtype, "safe"):
                raise self._misreturned(stream.dtype, array.dtype)
            array = array.astype(stream.dtype)
        # Several blocks may read these items, so none may change them.
        shared: Array = array.view()
        shared.flags.writeable = False
        return shared

    def _misreturned(self, expected: object, found: object) -> RunError:
        return RunError(
            f"block {self.node.name!r} must return {expected}, but at item {self.position} it "
            f"returned {found}. Correct work(), or what describe() promises."
        )

    def _culprit(self, arrays: list[Array | None], rounds: int) -> str:
        """Which item a failed batch failed on, found by trying them singly where that is safe."""
        first = self.position
        takes = [feed.take if feed else 0 for feed in self.node.feeds]
        for offset in range(0 if self.node.sequential or rounds == 1 else min(rounds, 4096)):
            self.batch._begin(first + offset, 1, ())
            single = [
                None if array is None else array[offset * take : (offset + 1) * take]
                for array, take in zip(arrays, takes, strict=True)
            ]
            try:
                self.block.work(*single)
            except (Exception, SystemExit):
                first, rounds = first + offset, 1
                break
        take = next(filter(None, takes), 1)
        first, last = first * take, (first + rounds) * take - 1
        return f"item {first}" if first == last else f"items {first} to {last}"

    def _call(self, method: Callable[[], Any]) -> Any:
        try:
            return method()
        except Exception as error:
            raise self._failure(error, f"{method.__name__}()") from error

    def _failure(self, error: BaseException, where: str) -> Exception:
        place = f"block {self.node.name!r} failed on {where}"
        if isinstance(error, InputError):
            return InputError(f"{place}: {error}")
        advice = "\nInputs are shared: copy one before changing it." * ("read-only" in str(error))
        return RunError(f"{place}: {explain(error)}{advice}")


def _order(tag: Tag) -> tuple[int, str, str]:
    return tag.position, tag.key, str(tag.value)


def _size(value: object) -> int:
    return len(value) if isinstance(value, list | dict | set) else 0
