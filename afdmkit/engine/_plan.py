"""The plan of a run: which blocks work, on how many items at once, and how it splits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from afdmkit._errors import InputError, unknown
from afdmkit.engine._block import Block, Recorder, scope_of
from afdmkit.engine._lengths import check_rates, count_rounds, find_ends
from afdmkit.engine._nodes import ENDLESS, Feed, Island, Node, balanced, islands, smallest_step
from afdmkit.engine._problems import Problems
from afdmkit.engine._wiring import Wiring

# A batch is long enough to spread the cost of a call, and short enough to stay in cache.
_BATCH_BYTES = 3 * 2**20
# Threads take turns at the Python that each batch costs, so theirs are longer.
_THREADED_BYTES = 5 * _BATCH_BYTES
_MAX_ROUND_BYTES = 2**31


@dataclass
class Plan:
    """Nodes in flow order, and how their work splits.

    A step is the smallest share of the run in which every block does whole rounds: usually one
    scene. Any steps can run apart from the others, and a few make a cell. `steps` is None for a
    graph that must run in order. `cuts` and `endless` are those of `find_ends`.
    """

    nodes: list[Node]
    scenes: float | None = None
    steps: float | None = None
    scenes_per_step: int = 1
    steps_per_cell: int = 1
    cuts: dict[Node, list[Node]] = field(default_factory=dict)
    endless: list[Node] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def recorded(self) -> dict[str, Feed]:
        """What is stored, by its path in the capture."""
        return {
            node.block.key: node.connected[0]
            for node in self.nodes
            if isinstance(node.block, Recorder)
        }

    @property
    def edition(self) -> int:
        """A number that grows whenever a block is changed."""
        return sum(len(node.revisions) for node in self.nodes)

    def items_per_step(self, feed: Feed) -> int:
        return feed.node.per_step * feed.give

    def items_per_scene(self, feed: Feed) -> int | None:
        """None where there are no scenes, or an item spans several."""
        if feed.node.per_scene is None or feed.node.block.variable_rate:
            return None
        items = feed.node.per_scene * feed.give
        return int(items) if items.denominator == 1 else None

    def fit_cells(self) -> None:
        """Make a cell as many steps as every block can take in one batch."""
        self.steps_per_cell = max(1, min(node.batch // node.per_step for node in self.nodes))


def make_plan(
    wiring: Wiring,
    batch: int | None = None,
    skip: frozenset[str] = frozenset(),
    problems: Problems | None = None,
) -> Plan:
    """Plan a run, leaving out the recorded paths in `skip` and whatever only they need."""
    problems = problems or Problems()
    plan = Plan(active_nodes(wiring, skip, problems), warnings=list(wiring.warnings))
    if not plan.nodes:
        only = " but signals, which a sweep leaves out," if skip else ""
        problems.add(f"nothing is recorded{only} and there is no sink. Record a stream or metric.")
    if len(plan.recorded) < sum(isinstance(node.block, Recorder) for node in plan.nodes):
        problems.add("two streams are recorded under one name. Rename one.")
    check_rates(plan.nodes, problems)
    plan.warnings += count_rounds(plan.nodes, problems)
    joined = islands(plan.nodes)
    for island in joined:
        threaded = any(node.block.releases_gil for node in island)
        for node in island:
            with problems.caught(block=node.name):
                node.batch = _batch_rounds(
                    node, batch, _THREADED_BYTES if threaded else _BATCH_BYTES
                )
    _declare_scenes(plan, joined, problems)
    problems.require_none()
    plan.cuts, plan.endless = find_ends(plan.nodes)
    _split_into_steps(plan, joined)
    if plan.steps is None:
        _pace_sources(joined)
    return plan


def active_nodes(wiring: Wiring, skip: frozenset[str], problems: Problems) -> list[Node]:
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
            rates: Mapping[str, int] = {}
            with problems.caught(f"block {name!r}", name):
                rates = _rates(block)
            nodes[name] = _node(wiring, nodes, name, rates)
    problems.require_none()
    return list(nodes.values())


def _rates(block: Block) -> Mapping[str, int]:
    rates = block.rates()
    ports = [port.name for port in (*block.inputs, *block.outputs)]
    for port_name, rate in rates.items():
        if port_name not in ports:
            raise unknown("port in rates()", port_name, ports)
        if not isinstance(rate, int) or rate < 1:
            raise InputError(f"rates() must give whole numbers from 1, not {rate!r}.")
    return rates


def _node(wiring: Wiring, earlier: dict[str, Node], name: str, rates: Mapping[str, int]) -> Node:
    block = wiring.blocks[name]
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


def _batch_rounds(node: Node, batch: int | None, batch_bytes: int) -> int:
    ports = [(feed.stream, feed.take) for feed in node.connected]
    # A variable rate counts as one item a round, unless the block has bounded its own batches.
    if not (ports and node.block.variable_rate and node.block.max_batch):
        ports += zip(node.streams, node.gives, strict=True)
    round_bytes = max((stream.item_bytes * items for stream, items in ports), default=0)
    if round_bytes > _MAX_ROUND_BYTES:
        raise InputError(
            f"{node.name} would hold {round_bytes / 2**30:.0f} GB at once, and the limit is "
            f"{_MAX_ROUND_BYTES >> 30} GB. Use more scenes with fewer frames each."
        )
    items = max((count for _, count in ports), default=1)
    rounds = batch // items if batch else batch_bytes // max(round_bytes, 1)
    largest = (node.block.max_batch or _MAX_ROUND_BYTES) // items
    return max(1, min(rounds, largest, _MAX_ROUND_BYTES // max(round_bytes, 1)))


def _declare_scenes(plan: Plan, joined: list[Island], problems: Problems) -> None:
    """Carry the length of a scene from the block that makes it to all at a fixed rate from it."""
    for island in joined:
        maker = next((node for node in island if node.block.rounds_per_scene()), None)
        if maker:
            rounds = maker.block.rounds_per_scene() or 1
            for node, ratio in island.items():
                node.per_scene = rounds * ratio / island[maker]
            if plan.scenes is None and maker.rounds is not None:
                plan.scenes = ENDLESS if maker.rounds == ENDLESS else int(maker.rounds) // rounds
    for node in (node for node in plan.nodes if scope_of(node.block) == "scene"):
        if node.per_scene is None and any(other.per_scene for other in node.ancestry()):
            reason = "a block of variable rate before it hides where they start"
        elif node.per_scene and node.per_scene.denominator > 1:
            reason = f"one scene is {node.per_scene} of its rounds"
        else:
            continue
        problems.add(
            f"{node.name} starts afresh with every scene, but {reason}. Feed it whole scenes, or "
            "let it remember the stream.",
            node.name,
        )


def _split_into_steps(plan: Plan, joined: list[Island]) -> None:
    nodes = plan.nodes
    for node in nodes:
        if node.sequential or not node.rounds:
            return
        if any(feed.length != node.rounds * feed.take for feed in node.connected):
            return
    if plan.endless:
        if len(joined) > 1 or not plan.scenes or not balanced(joined[0]):
            return
        plan.steps, rounds = ENDLESS, smallest_step(joined[0], whole_scenes=True)
        plan.scenes_per_step = int(rounds[nodes[0]] / (nodes[0].per_scene or 1))
    else:
        totals = {node: int(node.rounds or 0) for node in nodes}
        scenes = [totals[node] / node.per_scene for node in nodes if node.per_scene]
        if any(count.denominator > 1 for count in scenes):
            return
        plan.steps = steps = math.gcd(*totals.values(), *map(int, scenes))
        rounds = {node: total // steps for node, total in totals.items()}
        # Where no block declares scenes, each step counts as one.
        plan.scenes = plan.scenes or steps
        plan.scenes_per_step = int(plan.scenes) // steps
    for node in nodes:
        node.per_step = rounds[node]
        node.per_scene = node.per_scene or Fraction(node.per_step, plan.scenes_per_step)
    plan.fit_cells()


def _pace_sources(joined: list[Island]) -> None:
    """Keep each source from running ahead of its readers, so that a stop or change acts soon."""
    for island in joined:
        span = min(node.batch / ratio for node, ratio in island.items())
        for node, ratio in island.items():
            if not node.connected:
                node.batch = min(node.batch, math.ceil(span * ratio))
