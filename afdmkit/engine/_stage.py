"""What the scheduler moves items between: a block, or a region of them."""

from afdmkit._arrays import Array
from afdmkit.engine._queue import Queue
from afdmkit.engine._stream import Tag


class Stage:
    def __init__(self, outputs: int) -> None:
        self.upstream: list[tuple[Stage, int]] = []
        """The stage behind each connected input, and the items that it must have to work."""
        self.downstream: list[list[tuple[Stage, int]]] = [[] for _ in range(outputs)]
        """For each output, the stages that it feeds and which of their queues."""
        self.queues: list[Queue] = []
        self.position = 0
        self.done = False

    def ready(self) -> "tuple[int, Stage | None]":
        """How much can be done at once, with zero at the end; and any stage to wait for first."""
        raise NotImplementedError

    def fire(self, amount: int) -> bool:
        """Do what `ready` offered. Returns whether there may be more to do."""
        raise NotImplementedError

    def finish(self) -> None:
        self.done = True
        self.queues = []
        for output in range(len(self.downstream)):
            self.close(output)

    def read_from(self, source: "Stage", output: int, items: int) -> None:
        source.downstream[output].append((self, len(self.upstream)))
        self.upstream.append((source, items))

    def wanted(self) -> bool:
        """Whether this is a sink, or a reader is short of its items."""
        return not self.downstream or any(
            not reader.done and reader.queues[slot].size < reader.upstream[slot][1]
            for readers in self.downstream
            for reader, slot in readers
        )

    def unread(self) -> bool:
        return all(reader.done for readers in self.downstream for reader, _ in readers)

    def deliver(self, output: int, items: Array, tags: list[Tag]) -> None:
        for reader, slot in self.downstream[output]:
            if not reader.done:
                reader.queues[slot].put(items, tags)

    def close(self, output: int) -> None:
        for reader, slot in self.downstream[output]:
            if not reader.done:
                reader.queues[slot].closed = True
