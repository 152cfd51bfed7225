"""Running a plan. Sinks pull, and the one furthest behind goes first, so queues stay short."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import cycle
from time import perf_counter

from afdmkit._arrays import Array, keep_heap
from afdmkit.engine._block import Recorder
from afdmkit.engine._block_stage import BlockStage
from afdmkit.engine._nodes import ENDLESS, Node
from afdmkit.engine._plan import Plan
from afdmkit.engine._region_stage import RegionStage, Spreader
from afdmkit.engine._regions import Supplied, Supply, find_regions
from afdmkit.engine._reports import Outcome, Report, Watched
from afdmkit.engine._stage import Stage
from afdmkit.engine._stream import Tag

Store = Callable[[str, int, Array, list[Tag]], None]
"""Takes a recorded path, the position of a batch, its items, and tags counted from its start."""


class Scheduler:
    """With a `spreader`, the blocks that need no order are handed to it in regions."""

    def __init__(self, plan: Plan, seed: int, spreader: Spreader | None = None) -> None:
        keep_heap()
        self.plan = plan
        self._regions = [RegionStage(r, spreader) for r in find_regions(plan)] if spreader else []
        self._homes = {node: stage for stage in self._regions for node in stage.region.members}
        self._blocks = {n: BlockStage(n, seed) for n in plan.nodes if n not in self._homes}
        self._connect()
        stages = (self._homes.get(node) or self._blocks[node] for node in plan.nodes)
        self._stages: list[Stage] = list(dict.fromkeys(stages))
        self._sinks = [stage for node, stage in self._blocks.items() if not node.streams]
        self._pacers = {sink: sink for sink in self._sinks}
        self._watched: Watched = {}

    @property
    def has_regions(self) -> bool:
        return bool(self._regions)

    def run(
        self,
        store: Store,
        steps: range | None = None,
        between: Callable[[float], None] | None = None,
    ) -> None:
        """Run some steps, or the whole graph in order. `between` gets the share that is done."""
        with ExitStack() as ending:
            for region in self._regions:
                ending.callback(region.cancel)
            for node, stage in self._blocks.items():
                if steps is None:
                    ending.callback(stage.exit)
                    stage.begin(0, node.total)
                else:
                    end = min(steps.stop * node.per_step, node.total)
                    stage.begin(steps.start * node.per_step, end)
                if isinstance(node.block, Recorder):
                    stage.emit = partial(store, node.block.key)
            if steps is None:
                self._pacers = {sink: self._blocks[_pacer(sink.node)] for sink in self._sinks}
            unbounded = steps is None and bool(self.plan.endless or self.plan.cuts)
            for sink in self._by_backlog() if unbounded else self._by_progress():
                self._advance(sink)
                if unbounded or self._pacers[sink] is not sink:
                    # Sinks behind one variable rate show the same progress, so none would yield.
                    self._drain()
                    self._cut_sources()
                if between:
                    between(sum(map(self._share_done, self._sinks)) / len(self._sinks))

    def release(self) -> None:
        for stage in self._blocks.values():
            stage.release()

    def run_cell(
        self,
        steps: range,
        supplies: Mapping[str, Supply],
        outcome: Outcome,
        *,
        keep_streams: bool = True,
    ) -> None:
        """Run some steps on these supplies, and keep what they give in `outcome`."""

        def store(key: str, position: int, items: Array, tags: list[Tag]) -> None:
            if keep_streams or key.startswith("metrics/"):
                outcome.batches.append((key, position, items, tags))

        for node in self.plan.nodes:
            if isinstance(node.block, Supplied):
                node.block.fill(supplies[node.name], node.gives)
        started = perf_counter()
        try:
            self.run(store, steps)
        finally:
            outcome.report, outcome.elapsed = self.take_report(), perf_counter() - started

    def stop(self) -> None:
        """End the sources. What they have given still goes through."""
        for node, stage in self._blocks.items():
            if not node.connected:
                self._retire(stage)

    def watch(self, watched: Watched) -> None:
        if watched != self._watched:
            self._watched = watched
            for node, stage in self._blocks.items():
                places = (place for place in watched if place[0] == node.name)
                stage.watched = {place[1]: watched[place] for place in places}

    def reached(self, node: Node) -> int:
        """The first round of a node that is not yet under way."""
        if region := self._homes.get(node):
            return region.position * region.region.members[node].per_step
        return self._blocks[node].position

    def take_report(self) -> Report:
        """What the blocks outside regions have had to tell since the last call."""
        report = Report()
        for stage in self._blocks.values():
            stage.add_to(report)
        return report

    def _connect(self) -> None:
        outputs: dict[tuple[Node, int], tuple[Stage, int]] = {}
        for node, stage in self._blocks.items():
            outputs |= {(node, number): (stage, number) for number in range(len(node.streams))}
        for home in self._regions:
            outputs |= {place: (home, number) for number, place in enumerate(home.region.outputs)}
        for node, stage in self._blocks.items():
            for feed in node.connected:
                stage.read_from(*outputs[feed.node, feed.output], feed.take)
        for home in self._regions:
            for place, supplied in home.region.inputs.items():
                home.read_from(*outputs[place], home.needs(supplied))

    def _by_progress(self) -> Iterator[BlockStage]:
        sinks = self._sinks
        while sinks := [sink for sink in sinks if not sink.done]:
            yield min(sinks, key=self._share_done)

    def _by_backlog(self) -> Iterator[BlockStage]:
        """Where there is no end to be behind: the sink with most waiting for it, else in turn."""
        behind = {sink: sink.node.ancestry() for sink in self._sinks}
        parts: list[list[BlockStage]] = []
        for sink in self._sinks:
            joined = [part for part in parts if any(behind[sink] & behind[one] for one in part)]
            parts = [part for part in parts if part not in joined]
            parts.append([sink, *(other for part in joined for other in part)])
        feeding = {
            sink: {self._homes.get(n) or self._blocks[n] for n in behind[sink]} for sink in behind
        }
        for part in cycle(parts):
            if all(sink.done for sink in self._sinks):
                return
            if waiting := [sink for sink in part if not sink.done]:
                sink = max(waiting, key=lambda sink: max(map(_backlog, feeding[sink])))
                part.append(part.pop(part.index(sink)))
                yield sink

    def _share_done(self, sink: BlockStage) -> float:
        pacer = self._pacers[sink]
        if sink.done:
            return 1
        return (pacer.position - pacer.first) / max(pacer.end - pacer.first, 1)

    def _advance(self, stage: Stage) -> None:
        """Let `stage` work once. If it lacks items, the stages behind it work first."""
        waiting: list[Stage] = []
        amount, lacking = stage.ready()
        while True:
            while lacking:
                waiting.append(stage)
                stage = lacking
                amount, lacking = stage.ready()
            self._step(stage, amount)
            if not waiting:
                return
            source, stage = stage, waiting.pop()
            amount, lacking = stage.ready()
            if lacking is source:
                # It needs many batches. Other readers must not fall behind meanwhile.
                self._drain()
                return

    def _drain(self) -> None:
        """Move waiting items on as far as they go without asking a source for more."""
        moved = True
        while moved:
            moved = False
            for stage in self._stages:
                if stage.upstream and not stage.done and stage.wanted():
                    amount, lacking = stage.ready()
                    if not lacking:
                        self._step(stage, amount)
                        moved = True

    def _cut_sources(self) -> None:
        for source, sinks in self.plan.cuts.items():
            if all(self._blocks[sink].done for sink in sinks):
                self._retire(self._blocks[source])

    def _step(self, stage: Stage, amount: int) -> None:
        if not (amount and stage.fire(amount)):
            self._retire(stage)

    def _retire(self, stage: Stage) -> None:
        """End a stage, and those behind it that nothing else reads."""
        ending = [stage]
        while ending:
            stage = ending.pop()
            if not stage.done:
                stage.finish()
                ending += [source for source, _ in stage.upstream if source.unread()]


def _pacer(node: Node) -> Node:
    """The node that shows how far this one has come: behind a variable rate, what varies it."""
    if node.rounds is not None:
        return node
    varying = [_pacer(feed.node) for feed in node.connected if feed.length is None]
    nearest = min(varying, key=lambda pacer: pacer.total)
    return node if nearest.total == ENDLESS > node.total else nearest


def _backlog(stage: Stage) -> int:
    """The bytes that wait at a stage's fullest input."""
    held = (queue.size * queue.batches[0][:1].nbytes for queue in stage.queues if queue.size)
    return max(held, default=0)
