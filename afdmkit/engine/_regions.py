"""Cutting a graph that runs in order into regions that do not have to.

A region is a plan of its own. Its inputs arrive as supplies and its outputs are recorded, so a
worker runs its cells just as it runs those of a Monte Carlo study.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from afdmkit._arrays import Array
from afdmkit.engine._block import Block, Recorder
from afdmkit.engine._nodes import Feed, Island, Node, balanced, islands, smallest_step
from afdmkit.engine._plan import Plan
from afdmkit.engine._queue import Queue
from afdmkit.engine._stream import Tag, tags_between

# Several steps are under way at once, so a larger one would cost much memory.
_LARGEST_STEP_BYTES = 2**24

Output = tuple[Node, int]


class Supply(NamedTuple):
    """A cell's items from outside, from round `start`, and their tags.

    Each output's items come in `parts`, so that joining them is the worker's job.
    """

    start: int
    parts: list[list[Array]]
    tags: list[Tag]


class Supplied(Block):
    """Stands in for what a cell cannot compute: a region's input, or a file that workers lack."""

    inputs = ()
    local = True

    _queues: Sequence[Queue] = ()
    _tags: Sequence[Tag] = ()
    _gives: Sequence[int] = ()
    _end = 0

    def fill(self, supply: Supply, gives: Sequence[int]) -> None:
        self._queues, self._tags, self._gives = [Queue(0) for _ in gives], supply.tags, gives
        for queue, parts in zip(self._queues, supply.parts, strict=False):
            for part in parts:
                queue.put(part, [])
        self._end = supply.start + self._queues[0].size // gives[0]

    def limit(self) -> int:
        return self._end

    def work(self) -> Array | list[Array]:
        first, count, give = self.batch.start, self.batch.count, self._gives[0]
        self.batch._new_tags += tags_between(self._tags, first * give, (first + count) * give)
        ports = zip(self._queues, self._gives, strict=True)
        arrays = [queue.take(count * give)[0] for queue, give in ports]
        return arrays[0] if len(arrays) == 1 else arrays


@dataclass(eq=False)
class Region:
    """`members`, `inputs` and `outputs` are of the whole graph, and lead to the nodes of `plan`."""

    plan: Plan
    members: dict[Node, Node]
    inputs: dict[Output, Node]
    outputs: dict[Output, Node]
    live: bool
    """Whether its items come from a live source, and so must not wait for a cell to fill."""


def find_regions(plan: Plan) -> list[Region]:
    """The largest groups of blocks that need no order, and whose steps are small enough to send."""
    free = [node for node in plan.nodes if _needs_no_order(node)]
    while True:
        groups = _groups(plan.nodes, set(free))
        regions = [_region(plan, island) for island in groups]
        held_back = {
            node
            for island, region in zip(groups, regions, strict=True)
            if not balanced(island) or step_bytes(region) > _LARGEST_STEP_BYTES
            for node in _coarsest(region)
        }
        if not held_back:
            return regions
        free = [node for node in free if node not in held_back]


def step_bytes(region: Region) -> int:
    """What travels to and from a worker for one step."""
    ends = (*region.inputs.items(), *region.outputs.items())
    return sum(node.streams[output].item_bytes * end.per_step for (node, output), end in ends)


def _needs_no_order(node: Node) -> bool:
    """Sources and heads stay in order, because they decide when everything else ends."""
    inner = bool(node.connected and node.streams) and not node.block.local
    return inner and not node.sequential and node.block.limit() is None


def _groups(nodes: list[Node], free: set[Node]) -> list[Island]:
    """Only nodes behind equally many others share a region, so none waits for its own output."""
    depth: dict[Node, int] = {}
    for node in nodes:
        behind = max((depth[feed.node] for feed in node.connected), default=0)
        depth[node] = behind + (node not in free)
    return [
        island
        for level in sorted({depth[node] for node in free})
        for island in islands(node for node in nodes if node in free and depth[node] == level)
    ]


def _coarsest(region: Region) -> list[Node]:
    """The members whose rounds, or scenes, make the step long."""
    counts = {
        node: twin.per_step // (node.scene_rounds or 1) for node, twin in region.members.items()
    }
    return [node for node, count in counts.items() if count == min(counts.values())]


def _region(plan: Plan, island: Island) -> Region:
    rounds = smallest_step(island)
    members: dict[Node, Node] = {}
    inputs: dict[Output, Node] = {}

    def inner(feed: Feed, items: int) -> Feed:
        if feed.node in members:
            return replace(feed, node=members[feed.node])
        if (feed.node, feed.output) not in inputs:
            supplied = Node(f":in{len(inputs)}", Supplied(), [], [feed.stream], [1], per_step=items)
            inputs[feed.node, feed.output] = supplied
        return replace(feed, node=inputs[feed.node, feed.output], output=0)

    for node in island:
        feeds = [feed and inner(feed, rounds[node] * feed.take) for feed in node.feeds]
        members[node] = replace(node, feeds=feeds, per_step=rounds[node])
    region = Plan(list(members.values()))
    region.fit_cells()
    leaving = (feed for node in plan.nodes if node not in island for feed in node.connected)
    outputs = {
        (feed.node, feed.output): _recorder(members[feed.node], feed.output)
        for feed in leaving
        if feed.node in island
    }
    for end in (*inputs.values(), *outputs.values()):
        end.batch = end.per_step * region.steps_per_cell
    region.nodes = [*inputs.values(), *region.nodes, *outputs.values()]
    live = any(source.live for node, _ in inputs for source in node.ancestry())
    return Region(region, members, inputs, outputs, live)


def _recorder(node: Node, output: int) -> Node:
    block = Recorder(stream=f"{node.name}.{output}")
    items = node.per_step * node.gives[output]
    return Node(block.key, block, [Feed("in", node, output, 1)], [], [], per_step=items)
