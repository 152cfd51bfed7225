"""A graph around one block: a feed on each input, and a recorder on each output."""

import copy
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.engine._block import Block
from afdmkit.engine._describing import wire
from afdmkit.engine._graph import Graph
from afdmkit.engine._nodes import Node, islands, smallest_step
from afdmkit.engine._plan import Plan, active_nodes, make_plan
from afdmkit.engine._problems import Problems
from afdmkit.engine._registry import registry
from afdmkit.engine._stream import Port, Stream, Tag
from afdmkit.testing._signals import Signal

# Enough rounds for a start, a middle and an end, and few enough to run one at a time.
_FEWEST_ROUNDS = 3
_MOST_ROUNDS = 256
# A source with large items is stopped after about this much.
_MOST_SOURCE_BYTES = 2**24
# A batch size that no stream here reaches.
_WHOLE_STREAM = 2**31


class SignalSource(Block):
    """Plays a copy of a signal, so that any change to it can be found afterwards."""

    inputs = ()

    def __init__(self, signal: Signal, name: str) -> None:
        super().__init__(name=name)
        self.signal = signal

    def describe(self) -> Stream:
        self.played = copy.deepcopy(self.signal)
        return self.played.stream

    def limit(self) -> int:
        return 0 if self.signal.items is None else len(self.signal.items)

    def work(self) -> Array:
        assert self.played.items is not None
        self.batch.tag_from(self.signal.tags)
        return self.played.items[self.batch.start : self.batch.start + self.batch.count]


class Witness(Block):
    """Puts facts on a stream of one item, because only items can be recorded."""

    inputs = (Port("in", facts_only=True),)

    def describe(self, facts: Stream) -> Stream:
        return facts.derive(dtype=bool, shape=())

    def limit(self) -> int:
        return 1

    def work(self) -> Array:
        return np.ones(1, bool)


class Bench:
    """The block with a `SignalSource` of a signal on each input, from which plans are made."""

    def __init__(self, block: Block, signals: Mapping[str, Signal]) -> None:
        self.block = block
        self.feeds = {
            port: SignalSource(signal, f"feed-{port}") for port, signal in signals.items()
        }
        self.outputs = self._describe_outputs()
        nodes = active_nodes(wire(self.graph()), frozenset(), Problems())
        self.sequential = any(node.sequential for node in nodes)
        self._fit_lengths(nodes)

    def graph(self, block: Block | None = None) -> Graph:
        """The graph around the block, or around another that stands in for it."""
        block = block or self.block
        graph = self._fed(block)
        source = all(feed.signal.items is None for feed in self.feeds.values())
        for port, stream in self.outputs.items():
            output = f"{block.name}.{port}"
            if stream.dtype is None or source:
                count = min(_MOST_ROUNDS, max(2, _MOST_SOURCE_BYTES // max(stream.item_bytes, 1)))
                name = f"end-{port}"
                head = registry().find("head")
                end = Witness(name=name) if stream.dtype is None else head(count, name=name)
                graph.connect(output, end)
                output = name
            graph.record(port, output)
        return graph

    def plan(self, rounds: int, block: Block | None = None) -> Plan:
        """A plan in which the block does `rounds` rounds per call, or as many as it allows."""
        plan = make_plan(wire(self.graph(block)), _WHOLE_STREAM)
        for node in plan.nodes:
            if not isinstance(node.block, SignalSource):
                node.batch = min(node.batch, rounds)
        return plan

    def _fed(self, block: Block) -> Graph:
        graph = Graph("check")
        graph.add(block)
        for port, feed in self.feeds.items():
            graph.connect(feed, f"{block.name}.{port}")
        return graph

    def _describe_outputs(self) -> dict[str, Stream]:
        name, ports = self.block.name, [port.name for port in self.block.outputs]
        graph = self._fed(self.block)
        for port in ports:
            graph.connect(f"{name}.{port}", Witness(name=f"end-{port}")).record(port, f"end-{port}")
        wiring = wire(graph)
        return {port: wiring.streams[wiring.sources[f"end-{port}", "in"]] for port in ports}

    def _fit_lengths(self, nodes: list[Node]) -> None:
        """Cut or repeat the signals so that all of them last the same whole number of rounds."""
        shortest = (smallest_step(island).items() for island in islands(nodes))
        steps = {node.block: count for rounds in shortest for node, count in rounds}
        fed = [
            (feed.signal, feed.signal.items, steps[feed])
            for feed in self.feeds.values()
            if feed in steps and feed.signal.items is not None
        ]
        if not fed:
            return
        own = [len(items) // step for signal, items, step in fed if not signal.simulated]
        lasting = Fraction(len(fed[0][1]), fed[0][2])
        rounds = min(own, default=max(int(lasting), _FEWEST_ROUNDS))
        if not own and not any(node.block.variable_rate for node in nodes):
            rounds = min(rounds, _MOST_ROUNDS)
        if rounds < 2:
            needed = ", ".join(str(2 * step) for _, _, step in fed)
            raise InputError(f"the inputs are too short for two rounds, which take {needed} items.")
        for signal, items, step in fed:
            # The truth is simulated for every frame, and some blocks take it once per scene.
            per_scene = signal.simulated and signal.stream.kind == "targets"
            stride = max(1, int(len(items) / (lasting * step))) if per_scene else 1
            count = rounds * step
            signal.items = items[np.arange(count) * stride % len(items)]
            # Tags at the start, the middle and the end show whether the block moves them rightly.
            marks = [Tag(position, "check", position) for position in {0, count // 2, count - 1}]
            kept = [tag for tag in signal.tags if tag.position < count and stride == 1]
            signal.tags = sorted(marks + kept, key=lambda tag: tag.position)
