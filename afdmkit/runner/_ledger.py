"""Keeping a run's books: its rows go to the capture, and each point's progress to the watcher."""

import math

from afdmkit._arrays import Array
from afdmkit.capture._writer import Writer
from afdmkit.engine._reports import Report
from afdmkit.engine._stream import Tag
from afdmkit.runner._control import Control
from afdmkit.runner._stopping import StopRule
from afdmkit.runner._study import Study


class Ledger:
    """`room` is how many bytes may be stored before the run is stopped."""

    def __init__(self, study: Study, writer: Writer, control: Control, room: float) -> None:
        self._outlines, self._manifest = study.plans.outlines, study.manifest
        self._writer, self._control = writer, control
        self._rules = [
            study.stop and StopRule(study.stop, study.manifest, point, in_order=not outline.steps)
            for point, outline in enumerate(self._outlines)
        ]
        self._steps = [0] * len(study.plans)
        self._limit = self._room = room
        self.shares = [0.0] * len(study.plans)
        self.done = 0.0
        """The sum of the points' `shares`."""

    def is_open(self, point: int) -> bool:
        return not self._manifest.points[point].stopped

    def keeps(self, point: int, key: str) -> bool:
        return self._manifest.path(point, key) in self._manifest.entries

    def cell_bytes(self, point: int) -> int:
        """What travels to and from a worker for one of a point's cells."""
        outline, manifest = self._outlines[point], self._manifest
        recorded = sum(
            items * manifest.entries[manifest.path(point, key)].row_bytes
            for key, items in outline.items_per_step.items()
            if self.keeps(point, key)
        )
        return (outline.supplied_bytes + recorded) * outline.steps_per_cell

    def first_step(self, point: int) -> int:
        """Where a point starts: past the cells that a resumed capture holds whole."""
        outline = self._outlines[point]
        per_step = outline.items_per_step
        if not outline.steps or not all(self.keeps(point, key) for key in per_step):
            return 0
        stored = {key: self._writer.streams[self._manifest.path(point, key)] for key in per_step}
        steps = min(stored[key].count // items for key, items in per_step.items())
        if steps < outline.steps:
            steps -= steps % outline.steps_per_cell
        if steps:
            if rule := self._rules[point]:
                rows = steps * per_step[rule.key]
                rule.add(0, stored[rule.key].array()[:rows])
            self.close(point, steps)
        return steps

    def store(self, point: int, key: str, position: int, items: Array, tags: list[Tag]) -> None:
        if self.keeps(point, key):
            self._writer.store(self._manifest.path(point, key), position, items, tags)
            self._room -= items.nbytes
            if self._room < 0:
                self.note([f"A result in memory may take {self._limit / 2**30:g} GB; use a file."])
                self._control.stop("at the limit of a result in memory")
        rule = self._rules[point]
        if rule and key == rule.key:
            rule.add(position, items)

    def note(self, notes: list[str]) -> None:
        self._writer.note(notes)

    def account(self, point: int, report: Report) -> None:
        self.note(report.warnings)
        self._control.see(point, report)
        totals = self._manifest.seconds
        for name, spent in report.seconds.items():
            totals[name] = totals.get(name, 0) + spent

    def advance(self, point: int, share: float) -> None:
        self.done += share - self.shares[point]
        self.shares[point] = share
        self._writer.commit_if_due()
        self._control.advance(min(round(self.done / len(self.shares), 9), 1))

    def close(self, point: int, steps: int) -> None:
        """Note that a point has come to the end of a cell, and whether it goes on."""
        outline, rule = self._outlines[point], self._rules[point]
        self._steps[point], scenes = steps, steps * outline.scenes_per_step
        reason = rule.verdict(scenes) if rule else ""
        if not reason and steps >= (outline.steps or math.inf):
            reason = f"ran all {scenes} scenes{rule.shortfall() if rule else ''}"
        self._manifest.points[point].stopped = reason
        self.advance(point, 1 if reason else steps / (outline.steps or 1))

    def end(self, point: int, reason: str) -> None:
        """End a point for a reason other than its scenes."""
        outline = self._outlines[point]
        if outline.steps:
            reason += f", after {self._steps[point] * outline.scenes_per_step} scenes"
        self._manifest.points[point].stopped = reason
        self.advance(point, 1)
