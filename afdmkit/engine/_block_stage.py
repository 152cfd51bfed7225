"""One block at work: calling it, and passing what it returns on with its tags."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from time import perf_counter
from typing import Any

from afdmkit._arrays import Array
from afdmkit._errors import InputError, RunError
from afdmkit.engine._batch import Batch
from afdmkit.engine._block import Block, deriving, scope_of, take_warnings
from afdmkit.engine._hidden_state import Inspector
from afdmkit.engine._nodes import ENDLESS, Node, Revision
from afdmkit.engine._outputs import Misreturn, checked_outputs, moved_tags
from afdmkit.engine._queue import Queue
from afdmkit.engine._registry import explain
from afdmkit.engine._reports import Glimpse, Report
from afdmkit.engine._stage import Stage
from afdmkit.engine._stream import Tag

Emit = Callable[[int, Array, list[Tag]], None]
"""Takes the position of a batch's first item, the items, and tags counted from that item."""

# Looking for the item on which a batch failed must not take much longer than the batch.
_MOST_TRIED_SINGLY = 4096


class BlockStage(Stage):
    def __init__(self, node: Node, seed: int) -> None:
        super().__init__(len(node.streams))
        self.node, self.block = node, node.block
        self.emit: Emit | None = None
        self.watched: dict[int, int] = {}
        """For each watched output, how many of its latest items to keep."""
        self.first = self.produced = 0
        self.end = ENDLESS
        self._seed, self._batch = seed, Batch(seed, node.name)
        self._in_order, self._scene = node.sequential, node.scene_rounds
        stateless = not self._in_order and scope_of(node.block) == "none"
        self._inspector = Inspector(node.name) if stateless else None
        self._started = self._opened = False
        self._revised = 0
        self._changes_to_tag: list[str] = []
        self._warnings: list[str] = []
        self._seconds = 0.0
        self._glimpses: dict[int, Glimpse] = {}

    def begin(self, first: int, end: float) -> None:
        """Get ready for rounds `first` to `end`."""
        self.first = self.position = self.produced = first
        self.end = max(first, end)
        self.done = False
        self.queues = [Queue(first * take) for _, take in self.upstream]
        if revisions := self.node.revisions:
            self._revised = bisect_left(revisions, first, key=attrgetter("round"))
            self._use(revisions[self._revised - 1].block if self._revised else self.node.block)
        self._started = False
        if not self._scene:
            self._start()

    def ready(self) -> tuple[int, Stage | None]:
        rounds = min(self.node.batch, self.end - self.position)
        if self._scene:
            rounds = min(rounds, self._scene - self.position % self._scene)
        for revision in self.node.revisions[self._revised :]:
            if revision.round > self.position:
                rounds = min(rounds, revision.round - self.position)
        lacking = None
        for queue, (source, take) in zip(self.queues, self.upstream, strict=True):
            if queue.size >= take or queue.closed:
                rounds = min(rounds, queue.size // take)
            else:
                lacking = lacking or source
        return int(rounds), lacking if rounds else None

    def fire(self, amount: int) -> bool:
        taken = [
            queue.take(amount * take)
            for queue, (_, take) in zip(self.queues, self.upstream, strict=True)
        ]
        if self.emit:
            self.emit(self.position, *taken[0])
            self.position += amount
            return self.position < self.end
        for revision in self.node.revisions[self._revised :]:
            if revision.round <= self.position:
                self._revise(revision)
        if not self._started:
            self._start()
        waiting = iter(taken)
        arrays = [next(waiting)[0] if feed else None for feed in self.node.feeds]
        passing = [tags for _, tags in taken]
        tags = [tag for tags in passing for tag in tags]
        added = self._batch._begin(self.position, amount, tags)
        self._send(self._work(arrays, amount, tags), amount, added, passing)
        self.position += amount
        if self._scene and not self.position % self._scene:
            self._end_scope()
        return self.position < self.end and not self._batch._ended

    def finish(self) -> None:
        if self._started and (self._in_order or self._scene):
            self._warnings += take_warnings(self.block)
            self._end_scope()
            if self.downstream and self.unread():
                # It was cut off, and what it has left over depends only on the batch size.
                take_warnings(self.block)
        super().finish()

    def exit(self) -> None:
        if self._opened and self._in_order:
            self._opened = False
            self._call(self.block.on_exit)

    def add_to(self, report: Report) -> None:
        """Hand over the warnings, seconds of work and glimpses since the last call."""
        name = self.node.name
        if self._warnings or self.block._warnings:
            texts, self._warnings = (*self._warnings, *take_warnings(self.block)), []
            report.warnings += [f"{name}: {text}" for text in texts]
        if self._seconds and ":" not in name:
            report.seconds[name], self._seconds = self._seconds, 0.0
        while self._glimpses:
            output, glimpse = self._glimpses.popitem()
            report.glimpses[name, output] = glimpse

    def release(self) -> None:
        """The block outlives this stage in its plan, and must not keep its random draws alive."""
        vars(self.block).pop("batch", None)

    def _start(self) -> None:
        self._started = self._opened = True
        self.block.batch = self._batch
        self._call(self.block.start)

    def _end_scope(self) -> None:
        self._started = False
        added = self._batch._begin(self.position, 0, ())
        outputs = self._call(self.block.finish)
        if self.block.variable_rate and outputs is not None:
            self._send(outputs, 0, added, [])

    def _revise(self, revision: Revision) -> None:
        self._revised += 1
        self._changes_to_tag.append(revision.label)
        if self._in_order:
            self.block.batch = self._batch = Batch(self._seed, self.node.name)
            with deriving(self.block):
                for key, value in revision.parameters.items():
                    setattr(self.block, key, value)
                self._call(self.block.on_change, *revision.inputs)
        else:
            self._use(revision.block)
        if revision.passed:
            revision.passed(self.produced)

    def _use(self, block: Block) -> None:
        if block is not self.block:
            self._warnings += take_warnings(self.block)
            # The old batch keeps draws that were made with the old parameters.
            self.block, self._batch = block, Batch(self._seed, self.node.name)
            self._inspector = self._inspector and Inspector(self.node.name)
            self._started = False

    def _work(self, arrays: list[Array | None], rounds: int, tags: list[Tag]) -> Any:
        def work() -> Any:
            try:
                return self.block.work(*arrays)
            except (Exception, SystemExit) as error:
                raise self._failure(error, self._culprit(arrays, rounds)) from error

        self.node.calls += 1
        started = perf_counter()
        if self._inspector and self.node.calls.bit_count() == 1:
            again = partial(self._rework, self.position, rounds, arrays, tags)
            outputs = self._inspector.call(self.block, work, again)
        else:
            outputs = work()
        self._seconds += perf_counter() - started
        return outputs

    def _rework(self, start: int, rounds: int, arrays: list[Array | None], tags: list[Tag]) -> Any:
        self._batch._begin(start, rounds, tags)
        return self.block.work(*arrays)

    def _send(self, outputs: Any, rounds: int, added: list[Tag], passing: list[list[Tag]]) -> None:
        node = self.node
        if not node.streams:
            return
        try:
            arrays, rounds = checked_outputs(node, outputs, rounds)
            if rounds and self._changes_to_tag:
                added += [Tag(0, "change", label) for label in self._changes_to_tag]
                self._changes_to_tag = []
            passing = [] if self.block.variable_rate else passing
            tagged = added or any(passing)
            for output, items in enumerate(arrays):
                tags = (
                    moved_tags(node, output, self.produced, rounds, added, passing)
                    if tagged
                    else []
                )
                if rounds:
                    self.deliver(output, items, tags)
                    self._show(output, items, (self.produced + rounds) * node.gives[output], tags)
        except Misreturn as fault:
            raise RunError(
                f"block {node.name!r} must return {fault.args[0]}, but at item {self.position} it "
                f"returned {fault.args[1]}. Correct work(), or what describe() promises."
            ) from None
        self.produced += rounds

    def _show(self, output: int, items: Array, end: int, tags: list[Tag]) -> None:
        if keep := self.watched.get(output):
            glimpse = Glimpse.of(items, end, tags, keep)
            earlier = self._glimpses.get(output)
            self._glimpses[output] = earlier.then(glimpse, keep) if earlier else glimpse

    def _culprit(self, arrays: list[Array | None], rounds: int) -> str:
        """Which item a failed batch failed on, found by trying them singly where that is safe."""
        first = self.position
        takes = [feed.take if feed else 0 for feed in self.node.feeds]
        for offset in range(
            min(rounds, _MOST_TRIED_SINGLY) if self._inspector and rounds > 1 else 0
        ):
            single = [
                None if array is None else array[offset * take : (offset + 1) * take]
                for array, take in zip(arrays, takes, strict=True)
            ]
            try:
                self._rework(first + offset, 1, single, [])
            except (Exception, SystemExit):
                first, rounds = first + offset, 1
                break
        take = next(filter(None, takes), 1)
        first, last = first * take, (first + rounds) * take - 1
        return f"item {first}" if first == last else f"items {first} to {last}"

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except Exception as error:
            raise self._failure(error, f"{method.__name__}()") from error

    def _failure(self, error: BaseException, where: str) -> Exception:
        place = f"block {self.node.name!r} failed on {where}"
        if isinstance(error, InputError):
            return InputError(f"{place}: {error}")
        advice = "\nInputs are shared: copy one before changing it." * ("read-only" in str(error))
        return RunError(f"{place}: {explain(error)}{advice}")
