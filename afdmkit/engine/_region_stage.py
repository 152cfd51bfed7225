"""A region at work: its inputs are cut into cells, which run anywhere and come back in order."""

from collections import deque
from typing import Protocol

from afdmkit.engine._nodes import Node
from afdmkit.engine._queue import Queue
from afdmkit.engine._regions import Region, Supply
from afdmkit.engine._reports import Outcome
from afdmkit.engine._stage import Stage
from afdmkit.engine._stream import Tag


class Pending(Protocol):
    def done(self) -> bool: ...

    def result(self) -> Outcome: ...

    def cancel(self) -> None: ...


class Spreader(Protocol):
    """Runs the cells of regions."""

    def submit(self, region: Region, steps: range, supplies: dict[str, Supply]) -> Pending: ...

    def window(self, region: Region) -> int:
        """How many cells may be under way. This bounds the queues on both sides of the region."""


class RegionStage(Stage):
    """Its `position` counts the steps that have been submitted."""

    def __init__(self, region: Region, spreader: Spreader) -> None:
        super().__init__(len(region.outputs))
        self.region, self._spreader = region, spreader
        self.queues = [Queue(0) for _ in region.inputs]
        self._pending: deque[tuple[range, Pending]] = deque()

    def needs(self, supplied: Node) -> int:
        """The items that an input must have for a cell to start."""
        return supplied.per_step * (1 if self.region.live else self.region.plan.steps_per_cell)

    def ready(self) -> tuple[int, Stage | None]:
        if self._must_collect():
            return len(self._pending), None
        for queue, (source, items) in zip(self.queues, self.upstream, strict=True):
            if queue.size < items and not queue.closed:
                return 1, source
        return 1, None

    def fire(self, amount: int) -> bool:
        if self._must_collect():
            self._collect()
        else:
            self._submit()
        return True

    def finish(self) -> None:
        self.cancel()
        super().finish()

    def cancel(self) -> None:
        while self._pending:
            self._pending.pop()[1].cancel()

    def _must_collect(self) -> bool:
        if all(queue.closed and not queue.size for queue in self.queues):
            return True
        full = len(self._pending) >= self._spreader.window(self.region)
        return bool(self._pending) and (full or self._pending[0][1].done())

    def _submit(self) -> None:
        inputs = list(zip(self.queues, self.region.inputs.values(), strict=True))
        whole = [queue.size // node.per_step for queue, node in inputs if not queue.closed]
        steps = range(self.position, self.position + min([self.region.plan.steps_per_cell, *whole]))
        supplies = {}
        for queue, node in inputs:
            start = queue.position
            parts, tags = queue.take_parts(min(len(steps) * node.per_step, queue.size))
            supplies[node.name] = Supply(start, [parts], _moved(tags, start))
        self._pending.append((steps, self._spreader.submit(self.region, steps, supplies)))
        self.position = steps.stop

    def _collect(self) -> None:
        steps, pending = self._pending.popleft()
        outcome = pending.result()
        if outcome.failure:
            raise outcome.failure
        for output, recorder in enumerate(self.region.outputs.values()):
            missing = len(steps) * recorder.per_step
            for key, position, items, tags in outcome.batches:
                if key == recorder.name:
                    items.flags.writeable = False
                    self.deliver(output, items, _moved(tags, position))
                    missing -= len(items)
            if missing:
                self.close(output)


def _moved(tags: list[Tag], start: int) -> list[Tag]:
    return [Tag(start + position, key, value) for position, key, value in tags]
