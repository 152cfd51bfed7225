"""How many items each block handles, and how that work splits into scenes."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

from afdmkit._errors import InputError, unknown
from afdmkit.engine._block import Block, Recorder
from afdmkit.engine._resolve import blaming
from afdmkit.engine._stream import Stream
from afdmkit.engine._wiring import Wiring

_BATCH_BYTES = 3 * 2**20
_MAX_ROUND_BYTES = 2**31
_ENDLESS = math.inf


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


@dataclass(eq=False)
class Node:
    """A block that takes part in the run. A round is one step of its `rates`."""

    name: str
    block: Block
    feeds: list[Feed | None]
    streams: list[Stream]
    gives: list[int]
    rounds: float | None = None
    batch: int = 1

    @property
    def connected(self) -> list[Feed]:
        return [feed for feed in self.feeds if feed]

    @property
    def sequential(self) -> bool:
        block = self.block
        sink = not block.outputs and not isinstance(block, Recorder)
        return block.stateful or block.variable_rate or sink


@dataclass
class Plan:
    """Nodes in flow order. `scenes` is None for a graph that must run in order, as a whole."""

    nodes: list[Node]
    scenes: int | None = None
    scenes_per_cell: int = 1
    warnings: list[str] = field(default_factory=list)

    @property
    def recorded(self) -> dict[str, Feed]:
        """What is stored, by its path in the capture."""
        return {
            node.block.key: node.connected[0]
            for node in self.nodes
            if isinstance(node.block, Recorder)
        }

    def rounds_per_scene(self, node: Node) -> int:
        assert self.scenes and node.rounds is not None
        return int(node.rounds) // self.scenes

    def items_per_scene(self, feed: Feed) -> int:
        return self.rounds_per_scene(feed.node) * feed.give


def make_plan(wiring: Wiring, batch: int | None = None, skip: frozenset[str] = frozenset()) -> Plan:
    """Plan a run, leaving out the recorded paths in `skip` and whatever only they need."""
    plan = Plan(_active_nodes(wiring, skip), warnings=list(wiring.warnings))
    if not plan.nodes:
        only = " but signals, which a sweep leaves out," if skip else ""
        raise InputError(
            f"nothing is recorded{only} and there is no sink. Record a stream or metric."
        )
    if len(plan.recorded) < sum(isinstance(node.block, Recorder) for node in plan.nodes):
        raise InputError("two streams are recorded under one name. Rename one.")
    _check_rates(plan.nodes)
    _count_rounds(plan)
    for node in plan.nodes:
        node.batch = _batch_rounds(node, batch)
    _split_into_scenes(plan)
    return plan


def _active_nodes(wiring: Wiring, skip: frozenset[str]) -> list[Node]:
    needed = set()
    for name, block in reversed(wiring.blocks.items()):
        skipped = isinstance(block, Recorder) and block.key in skip
        if name in needed or not (block.outputs or skipped):
            needed.add(name)
            places = [(name, port.name) for port in block.inputs if not port.facts_only]
            needed.update(wiring.sources[place][0] for place in places if place in wiring.sources)
    nodes: dict[str, Node] = {}
    for name, block in wiring.blocks.items():
        if name in needed:
            with blaming(f"block {name!r}"):
                nodes[name] = _node(wiring, nodes, name, block)
    return list(nodes.values())


def _node(wiring: Wiring, earlier: dict[str, Node], name: str, block: Block) -> Node:
    rates = block.rates()
    ports = [port.name for port in (*block.inputs, *block.outputs)]
    for port_name, rate in rates.items():
        if port_name not in ports:
            raise unknown("port in rates()", port_name, ports)
        if not isinstance(rate, int) or rate < 1:
            raise InputError(f"rates() must give whole numbers from 1, not {rate!r}.")
    feeds: list[Feed | None] = []
    for port in block.inputs:
        source = wiring.sources.get((name, port.name))
        if source and not port.facts_only:
            node = earlier[source[0]]
            output = [known.name for known in node.block.outputs].index(source[1])
            feeds.append(Feed(port.name, node, output, rates.get(port.name, 1)))
        elif not port.facts_only:
            feeds.append(None)
    streams = [wiring.streams[name, port.name] for port in block.outputs]
    return Node(name, block, feeds, streams, [rates.get(port.name, 1) for port in block.outputs])


def _check_rates(nodes: list[Node]) -> None:
    """Branches that split and meet again must arrive at the rates that the meeting block takes."""
    # Each node's rounds per round of every source or variable-rate block behind it.
    ratios: dict[Node, dict[Node, Fraction | None]] = {}
    for node in nodes:
        merged: dict[Node, Fraction | None] = {}
        for feed in node.connected:
            for origin, ratio in ratios[feed.node].items():
                scaled = None if ratio is None else ratio * feed.give / feed.take
                if merged.setdefault(origin, scaled) != scaled:
                    raise _mismatch(node, f"they come from {origin.name} at different rates")
        if node.block.variable_rate:
            merged = dict.fromkeys(merged)
        own = not merged or node.block.variable_rate
        ratios[node] = {**merged, node: Fraction(1)} if own else merged


def _count_rounds(plan: Plan) -> None:
    for node in plan.nodes:
        node.rounds = _rounds_available(node)
    # An endless stream runs for as long as the finite ones that it meets.
    demand: dict[Node, list[float | None]] = {node: [] for node in plan.nodes}
    for node in reversed(plan.nodes):
        counts = [count for count in demand[node] if count is not None and count < _ENDLESS]
        if node.rounds == _ENDLESS and counts and None not in demand[node]:
            node.rounds = max(counts)
        for feed in node.connected:
            items = None if node.rounds is None else node.rounds * feed.take
            finite = items is not None and items < _ENDLESS
            demand[feed.node].append(-(-int(items or 0) // feed.give) if finite else items)
    for node in plan.nodes:
        if node.rounds == _ENDLESS and node.connected:
            node.rounds = _rounds_available(node)
        if node.rounds == _ENDLESS and (not node.block.outputs or node.block.variable_rate):
            raise InputError(f"{node.name} would never end. Put a head block in front of it.")
        for feed in node.connected:
            if feed.length and feed.length < _ENDLESS and feed.length % feed.take:
                plan.warnings.append(
                    f"{node.name} takes {feed.take} items at a time, so the last "
                    f"{int(feed.length % feed.take)} of {int(feed.length)} are left out."
                )


def _rounds_available(node: Node) -> float | None:
    with blaming(f"block {node.name!r}"):
        limit = node.block.limit()
    counts = {
        feed.length if feed.length in (None, _ENDLESS) else (feed.length or 0) // feed.take
        for feed in node.connected
    } - {_ENDLESS}
    if len(counts) > 1:
        lengths = [
            f"{feed.port} gets {'a varying count of' if feed.length is None else int(feed.length)} "
            f"items and takes {feed.take} at a time"
            for feed in node.connected
            if feed.length != _ENDLESS
        ]
        raise _mismatch(node, "; ".join(lengths))
    available = counts.pop() if counts else _ENDLESS
    return available if limit is None or available is None else min(available, limit)


def _mismatch(node: Node, reason: str) -> InputError:
    return InputError(
        f"the inputs of {node.name} do not match in rate: {reason}. A repeat block raises a rate, "
        "and a head block shortens a stream."
    )


def _batch_rounds(node: Node, batch: int | None) -> int:
    ports = [(feed.stream, feed.take) for feed in node.connected]
    ports += zip(node.streams, node.gives, strict=True)
    round_bytes = max((stream.item_bytes * items for stream, items in ports), default=0)
    if round_bytes > _MAX_ROUND_BYTES:
        raise InputError(
            f"{node.name} would hold {round_bytes / 2**30:.0f} GB at once, and the limit is "
            f"{_MAX_ROUND_BYTES >> 30} GB. Use more scenes with fewer frames each."
        )
    items = max((count for _, count in ports), default=1)
    rounds = batch // items if batch else _BATCH_BYTES // max(round_bytes, 1)
    largest = (node.block.max_batch or _MAX_ROUND_BYTES) // items
    return max(1, min(rounds, largest, _MAX_ROUND_BYTES // max(round_bytes, 1)))


def _split_into_scenes(plan: Plan) -> None:
    """A scene is the smallest share of the run in which every block does whole rounds."""
    for node in plan.nodes:
        if node.sequential or node.rounds is None or not 0 < node.rounds < _ENDLESS:
            return
        if any(feed.length != node.rounds * feed.take for feed in node.connected):
            return
    plan.scenes = math.gcd(*(int(node.rounds or 0) for node in plan.nodes))
    fitting = min(node.batch // plan.rounds_per_scene(node) for node in plan.nodes)
    plan.scenes_per_cell = max(1, fitting)
