"""The items that wait at one input."""

from collections import deque

import numpy as np

from afdmkit._arrays import Array
from afdmkit.engine._stream import Tag


class Queue:
    """First in, first out. Batches are split without copying, and joined only when needed."""

    __slots__ = ("batches", "closed", "position", "size", "tags")

    def __init__(self, position: int) -> None:
        self.batches: deque[Array] = deque()
        self.tags: deque[Tag] = deque()
        self.position = position
        self.size = 0
        self.closed = False
        """Whether no more items will come."""

    def put(self, items: Array, tags: list[Tag]) -> None:
        """Add items, and their tags in order of position in the stream."""
        if self.batches and not items.flags.c_contiguous and items.strides[0]:
            # A waiting view of a few columns would keep its whole array alive.
            items = items.copy()
            items.flags.writeable = False
        self.batches.append(items)
        self.size += len(items)
        if tags:
            self.tags.extend(tags)

    def take(self, count: int) -> tuple[Array, list[Tag]]:
        """The next `count` items, and their tags with positions counted from the first."""
        parts, tags = self.take_parts(count)
        if len(parts) == 1:
            return parts[0], tags
        joined = np.concatenate(parts)
        joined.flags.writeable = False
        return joined, tags

    def take_parts(self, count: int) -> tuple[list[Array], list[Tag]]:
        """`take`, with the items left in the batches in which they came."""
        parts = []
        missing = count
        while missing:
            part = self.batches.popleft()
            if len(part) > missing:
                self.batches.appendleft(part[missing:])
                part = part[:missing]
            parts.append(part)
            missing -= len(part)
        tags = []
        while self.tags and self.tags[0].position < self.position + count:
            tag = self.tags.popleft()
            tags.append(tag._replace(position=tag.position - self.position))
        self.position += count
        self.size -= count
        return parts, tags
