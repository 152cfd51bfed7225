"""What a block knows about the items it is working on: their position, tags and random draws."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from contextvars import ContextVar

import numpy as np

from afdmkit._arrays import Array
from afdmkit.engine._stream import Tag, tags_between

Draw = Callable[[np.random.Generator, int], Array]

# Changing this would change every seeded result.
_CHUNK_BYTES = 2**19

STOP_REASON: ContextVar[Callable[[], str]] = ContextVar("stop_reason", default=lambda: "")
"""Tells why the run in this thread must end now, or gives no text."""


class PortTag(Tag):
    """A new tag for some of a block's outputs."""

    ports: set[str]


class Batch:
    """`self.batch` inside `work`.

    `start` is the position of the batch's first item, and `count` the number of items. A block
    that changes the rate counts groups instead: one for each round of its `rates`. `tags` are
    those on the inputs, with positions counted from the start of the batch.
    """

    def __init__(self, seed: int, name: str) -> None:
        self.start = 0
        self.count = 0
        self.tags: Sequence[Tag] = ()
        self._new_tags: list[Tag] = []
        self._ended = False
        self._origin = f"{seed} {name}"
        self._rng: np.random.Generator | None = None
        self._draws_made = 0
        self._chunks: dict[int, tuple[int, Array]] = {}

    @property
    def stopping(self) -> bool:
        """Whether the run was asked to end. A block that waits for a device must then give up."""
        return bool(STOP_REASON.get()())

    def tag(
        self,
        position: int,
        key: str,
        value: float | str | None = None,
        *,
        ports: Collection[str] | None = None,
    ) -> None:
        """Mark the output item at `position`, counted from the start of this batch's output.

        The tag goes on every output, or on those that `ports` names.
        """
        stored = value.item() if isinstance(value, np.generic) else value
        if not isinstance(stored, int | float | str | None):
            raise TypeError(f"a tag's value is a number, text or None, not {type(value).__name__}")
        tag = Tag(int(position), key, stored)
        if ports is not None:
            tag = PortTag(*tag)
            tag.ports = {ports} if isinstance(ports, str) else set(ports)
        self._new_tags.append(tag)

    def tag_from(self, tags: Sequence[Tag]) -> None:
        """For a source that knows all its tags, in order: add those that fall in this batch."""
        self._new_tags += tags_between(tags, self.start, self.start + self.count)

    def end_stream(self) -> None:
        """For a block of variable rate: what this call of `work` returns is its last output."""
        self._ended = True

    def draw(self, draw: Draw) -> Array:
        """Random values for each item: `draw(rng, count)` returns them, item axis first.

        They depend only on the seed, the block's name, the item's position and how many draws
        this call of `work` has made before.
        """
        turn = self._draws_made
        self._draws_made += 1
        if turn in self._chunks:
            size = len(self._chunks[turn][1])
        else:
            size = max(1, _CHUNK_BYTES // max(1, draw(self._generator(turn, 0), 1).nbytes))
        first, end = self.start, self.start + self.count
        return np.concatenate(
            [
                self._chunk(draw, turn, number, size)[
                    max(first - number * size, 0) : end - number * size
                ]
                for number in range(first // size, max(first, end - 1) // size + 1)
            ]
        )

    def _begin(self, start: int, count: int, tags: Sequence[Tag]) -> list[Tag]:
        """Move to another batch. The list returned collects the tags that the block adds."""
        self.start, self.count, self.tags = start, count, tags
        self._draws_made = 0
        self._new_tags = []
        return self._new_tags

    def _chunk(self, draw: Draw, turn: int, number: int, size: int) -> Array:
        if turn not in self._chunks or self._chunks[turn][0] != number:
            values = draw(self._generator(turn, number), size)
            if len(values) != size:
                raise ValueError(f"a draw of {size} items gave {len(values)}; use its `count`")
            self._chunks[turn] = number, values
        return self._chunks[turn][1]

    def _generator(self, turn: int, number: int) -> np.random.Generator:
        """The generator of one chunk. A hash is its whole state, at a tenth of seeding's cost."""
        digest = hashlib.sha256(f"{self._origin} {turn} {number}".encode()).digest()
        self._rng = self._rng or np.random.Generator(np.random.SFC64(0))
        self._rng.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": np.frombuffer(digest, "<u8").astype(np.uint64)},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return self._rng
