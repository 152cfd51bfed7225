"""Running a plan. Sinks pull, and the one furthest behind goes first, so queues stay short."""

import math
from collections.abc import Callable
from functools import partial

from afdmkit._arrays import Array, keep_heap
from afdmkit._errors import RunError
from afdmkit.engine._block import Recorder
from afdmkit.engine._plan import Plan
from afdmkit.engine._stage import Stage
from afdmkit.engine._stream import Tag

Store = Callable[[str, int, Array, list[Tag]], None]
"""Takes a recorded path, the position of a batch, its items, and tags counted from its start."""


class Scheduler:
    def __init__(self, plan: Plan, seed: int) -> None:
        keep_heap()
        self.plan = plan
        stages = {node: Stage(node, seed) for node in plan.nodes}
        self._pacers: dict[Stage, Stage] = {}
        for node, stage in stages.items():
            for slot, feed in enumerate(node.connected):
                stage.upstream.append((stages[feed.node], feed.take))
                stages[feed.node].downstream[feed.output].append((stage, slot))
            # Behind a variable rate, progress can only be read off the block that varies it.
            behind = (self._pacers[source] for source, _ in stage.upstream)
            unknown = node.rounds is None
            self._pacers[stage] = min(behind, key=_total_rounds) if unknown else stage
        self._stages = list(stages.values())
        self._sinks = [stage for stage in self._stages if not stage.node.streams]
        self._unwatched = [stage for stage in self._stages if not stage.node.sequential]

    def run(
        self,
        store: Store,
        scenes: range | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        """Run some scenes, or the whole graph in order."""
        for stage in self._stages:
            if scenes is None:
                stage.begin(0, _total_rounds(stage))
            else:
                rounds = self.plan.rounds_per_scene(stage.node)
                stage.begin(scenes.start * rounds, scenes.stop * rounds)
            if isinstance(stage.block, Recorder):
                stage.emit = partial(store, stage.block.key)
        # Blocks are watched in their first run only, which keeps later scenes cheap.
        watched = {stage: stage.state() for stage in self._unwatched}
        self._unwatched = []
        sinks = self._sinks
        while sinks := [sink for sink in sinks if not sink.done]:
            sink = min(sinks, key=self._share_done)
            self._advance(sink)
            if sink.node.rounds is None:
                # Sinks behind one variable rate all show the same progress, so none would yield.
                self._drain()
            if progress:
                progress(sum(map(self._share_done, self._sinks)) / len(self._sinks))
        for stage, state in watched.items():
            if changed := set(stage.state()) - set(state):
                raise RunError(
                    f"block {stage.node.name!r} changes self.{min(changed)[0]} in work(), so its "
                    "results would depend on how the run is split. Declare `stateful = True`, "
                    "or set that attribute up in describe()."
                )

    def take_warnings(self) -> list[str]:
        """The blocks' warnings since the last call."""
        warnings = []
        for stage in self._stages:
            if stage.block._warnings:
                warnings += [f"{stage.node.name}: {text}" for text in stage.block._warnings]
                stage.block._warnings.clear()
        return warnings

    def take_report(self) -> tuple[list[str], dict[str, float]]:
        """The blocks' warnings, and their seconds of work, since the last call."""
        seconds = {}
        for stage in self._stages:
            if not stage.emit:
                seconds[stage.node.name], stage.seconds = stage.seconds, 0.0
        return self.take_warnings(), seconds

    def _share_done(self, sink: Stage) -> float:
        pacer = self._pacers[sink]
        if sink.done:
            return 1
        return (pacer.position - pacer.first) / max(pacer.end - pacer.first, 1)

    def _advance(self, stage: Stage) -> None:
        """Let `stage` work once. If it lacks items, the blocks behind it work first."""
        waiting = [stage]
        while waiting:
            stage = waiting[-1]
            rounds, lacking = stage.ready()
            if lacking:
                waiting.append(lacking)
                continue
            waiting.pop()
            self._step(stage, rounds)
            if waiting and waiting[-1].ready()[1] is stage:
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
                    rounds, lacking = stage.ready()
                    if not lacking:
                        self._step(stage, rounds)
                        moved = True

    def _step(self, stage: Stage, rounds: int) -> None:
        if rounds:
            stage.fire(rounds)
        if not rounds or stage.position >= stage.end:
            self._retire(stage)

    def _retire(self, stage: Stage) -> None:
        """End a stage, and those behind it that nothing else reads."""
        ending = [stage]
        while ending:
            stage = ending.pop()
            if not stage.done:
                stage.finish()
                ending += [
                    source
                    for source, _ in stage.upstream
                    if all(reader.done for readers in source.downstream for reader, _ in readers)
                ]


def _total_rounds(stage: Stage) -> float:
    if stage.node.rounds is not None:
        return stage.node.rounds
    limit = stage.block.limit()
    return math.inf if limit is None else limit
