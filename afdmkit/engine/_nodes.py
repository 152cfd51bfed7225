"""The blocks of a planned run, and the rates at which they feed each other."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from afdmkit.engine._block import Block, Recorder, scope_of
from afdmkit.engine._stream import Stream

ENDLESS = math.inf


@dataclass(eq=False)
class Feed:
    """One input of a node: the output behind it, and the items it takes per round."""

    port: str
    node: "Node"
    output: int
    take: int

    @property
    def stream(self) -> Stream:
        return self.node.streams[self.output]

    @property
    def give(self) -> int:
        return self.node.gives[self.output]

    @property
    def length(self) -> float | None:
        """Items on this stream: a count, endless, or None where only running can tell."""
        node = self.node
        return None if node.rounds is None or node.block.variable_rate else node.rounds * self.give


@dataclass
class Revision:
    """A change to a running block, from one of its rounds on.

    `block` was described with the new settings. It takes the old one's place, unless that must
    keep its state and so gets `parameters` and `inputs`. `passed` is then told how many rounds
    the block has put out.
    """

    round: int
    label: str
    block: Block
    parameters: Mapping[str, Any]
    inputs: list[Stream | None]
    passed: Callable[[int], None] | None = None


@dataclass(eq=False)
class Node:
    """A block that takes part in the run. A round is one step of its `rates`.

    `rounds` is a count, endless, or None where only running can tell. `per_scene` is the rounds
    in a declared scene, and `per_step` those in one step of the plan.
    """

    name: str
    block: Block
    feeds: list[Feed | None]
    streams: list[Stream]
    gives: list[int]
    rounds: float | None = None
    batch: int = 1
    per_scene: Fraction | None = None
    per_step: int = 0
    revisions: list[Revision] = field(default_factory=list)
    calls: int = 0

    @property
    def connected(self) -> list[Feed]:
        return [feed for feed in self.feeds if feed]

    @property
    def scene_rounds(self) -> int | None:
        """For a block that remembers a scene, the rounds after which it starts afresh."""
        return int(self.per_scene) if self.per_scene and scope_of(self.block) == "scene" else None

    @property
    def sequential(self) -> bool:
        """Whether it must get all its items in order, in the main process."""
        block = self.block
        sink = not block.outputs and not isinstance(block, Recorder)
        return sink or block.variable_rate or (scope_of(block) != "none" and not self.scene_rounds)

    @property
    def total(self) -> float:
        """The most rounds that it may do."""
        if self.rounds is not None:
            return self.rounds
        limit = self.block.limit()
        return ENDLESS if limit is None else limit

    @property
    def live(self) -> bool:
        """Whether it is a source that gives whatever has arrived, for as long as any does."""
        return self.block.variable_rate and not self.connected and self.rounds == ENDLESS

    def ancestry(self) -> "set[Node]":
        """This node and all that its items come from."""
        found, waiting = {self}, [self]
        while waiting:
            behind = {feed.node for feed in waiting.pop().connected} - found
            found |= behind
            waiting += behind
        return found


Island = dict[Node, Fraction]
"""Nodes joined by fixed rates, each with its rounds per round of the first."""


def islands(nodes: Iterable[Node]) -> list[Island]:
    """Group nodes by the fixed rates between them. Each island lists its nodes in flow order."""
    neighbours: dict[Node, list[tuple[Node, Fraction]]] = {node: [] for node in nodes}
    for node in neighbours:
        for feed in node.connected:
            if feed.node in neighbours and not feed.node.block.variable_rate:
                neighbours[feed.node].append((node, Fraction(feed.give, feed.take)))
                neighbours[node].append((feed.node, Fraction(feed.take, feed.give)))
    found: list[Island] = []
    ratios: Island = {}
    for first in neighbours:
        known, waiting = len(ratios), [(first, Fraction(1))]
        while waiting:
            node, ratio = waiting.pop()
            if node not in ratios:
                ratios[node] = ratio
                waiting += [(other, ratio * factor) for other, factor in neighbours[node]]
        if members := set(list(ratios)[known:]):
            found.append({node: ratios[node] for node in neighbours if node in members})
    return found


def balanced(island: Island) -> bool:
    """Whether every stream within the island is used as fast as it is made."""
    return all(
        island[feed.node] * feed.give == island[node] * feed.take
        for node in island
        for feed in node.connected
        if feed.node in island and not feed.node.block.variable_rate
    )


def smallest_step(island: Island, *, whole_scenes: bool = False) -> dict[Node, int]:
    """Each node's rounds in the shortest run that leaves no item waiting, nor a scene's state."""
    counts = list(island.values())
    counts += [
        ratio / node.per_scene
        for node, ratio in island.items()
        if node.per_scene and (whole_scenes or node.scene_rounds)
    ]
    scale = Fraction(
        math.lcm(*(count.denominator for count in counts)),
        math.gcd(*(count.numerator for count in counts)),
    )
    return {node: int(ratio * scale) for node, ratio in island.items()}
