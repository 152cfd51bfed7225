"""Working through a study's cells, here or on workers, and storing them in order."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from time import perf_counter
from typing import Any

import loky

from afdmkit._arrays import Array, blas_threads
from afdmkit._errors import InputError
from afdmkit.capture._writer import Writer
from afdmkit.engine._plan import Plan
from afdmkit.engine._stream import Tag
from afdmkit.runner._pools import Pool, processes
from afdmkit.runner._stopping import StopRule
from afdmkit.runner._study import Study
from afdmkit.runner._tasks import Cell, Schedulers, Task, pack, supplies

_TASK_SECONDS = 0.5
_TASK_BYTES = 2**24
_LARGEST_CELL_BYTES = 2**26
_WORTH_WORKERS_SECONDS = 2.5
_SLOW_CELL_SECONDS = 2.0

Progress = Callable[[float], None]


class _SlowCell(Exception):
    """The cell in hand is better started again on a worker."""


class Execution:
    def __init__(self, study: Study, writer: Writer, progress: Progress | None) -> None:
        self._study, self._writer, self._manifest = study, writer, study.manifest
        self._progress = progress
        self._rules = [study.stop and StopRule(study.stop, plan) for plan in study.plans]
        self._done = [0.0] * len(study.plans)
        self._cell_seconds: dict[int, float] = {}
        self._packed: dict[int, bytes] = {}
        self._schedulers = Schedulers()
        self._paths = self._manifest.entries
        self._keep_streams = any("streams/" in path for path in self._paths)

    def run(self, workers: int | None, cluster: Pool | None) -> None:
        """With `workers` None, all cores join in once the work proves long enough to pay for it."""
        plans = self._study.plans
        portable = [point for point, plan in enumerate(plans) if self._portable(point, plan)]
        others = sorted(set(range(len(plans))) - set(portable))
        if others and (cluster or (workers or 1) > 1):
            self._writer.note([_in_order_note(plans[others[0]])])
        with blas_threads().limit(limits=1):
            for cell in self._cells(others):
                self._run_here(cell)
            cells = self._cells(portable)
            if workers is None and not cluster:
                workers, cells = self._run_while_short(cells, portable)
            if cluster:
                self._run_on(cluster, cells)
            elif workers and workers > 1:
                with processes(workers) as pool:
                    self._run_on(pool, cells)
            else:
                for cell in cells:
                    self._run_here(cell)

    def _portable(self, point: int, plan: Plan) -> bool:
        return bool(plan.scenes) and self._cell_bytes(point) <= _LARGEST_CELL_BYTES

    def _cell_bytes(self, point: int) -> int:
        """What travels to and from a worker for one cell."""
        plan = self._study.plans[point]
        sizes = [
            feed.stream.item_bytes * plan.items_per_scene(feed)
            for key, feed in plan.recorded.items()
            if self._manifest.path(point, key) in self._paths
        ]
        for node in plan.nodes:
            if node.block.local:
                sizes += [
                    stream.item_bytes * plan.rounds_per_scene(node) for stream in node.streams
                ]
        return sum(sizes) * plan.scenes_per_cell

    def _cells(self, points: list[int]) -> Iterator[Cell]:
        """Cells by scene and then by point, so that a scene's points can share cached work."""
        queue = [(self._first_scene(point), point) for point in points]
        heapq.heapify(queue)
        while queue:
            first, point = heapq.heappop(queue)
            plan = self._study.plans[point]
            end = min(first + plan.scenes_per_cell, plan.scenes or 1)
            if not self._manifest.points[point].stopped:
                yield Cell(point, range(first, end))
                if end < (plan.scenes or 1):
                    heapq.heappush(queue, (end, point))

    def _first_scene(self, point: int) -> int:
        """Where a point starts: past the cells that a resumed capture holds whole."""
        plan = self._study.plans[point]
        paths = {key: self._manifest.path(point, key) for key in plan.recorded}
        if not plan.scenes or not all(path in self._paths for path in paths.values()):
            return 0
        stored = {key: self._writer.streams[path] for key, path in paths.items()}
        scenes = min(rows.count // (rows.entry.rows_per_scene or 1) for rows in stored.values())
        if scenes < plan.scenes:
            scenes -= scenes % plan.scenes_per_cell
        if scenes:
            if rule := self._rules[point]:
                rows = stored[rule.key]
                rule.add(0, rows.array()[: scenes * (rows.entry.rows_per_scene or 1)])
            self._close(Cell(point, range(scenes)))
        return scenes

    def _run_here(self, cell: Cell, patience: float = math.inf) -> None:
        plan = self._study.plans[cell.point]
        scheduler = self._schedulers.get(cell.point, lambda: plan, self._manifest.seed)

        def within_cell(share: float) -> None:
            if share < 0.5 and perf_counter() - started > patience:
                raise _SlowCell
            self._writer.note(scheduler.take_warnings())
            self._report(
                cell.point, (cell.scenes.start + share * len(cell.scenes)) / (plan.scenes or 1)
            )

        started = perf_counter()
        store = partial(self._store, cell.point)
        try:
            scheduler.run(store, cell.scenes if plan.scenes else None, within_cell)
        finally:
            self._account(*scheduler.take_report())
        self._cell_seconds[cell.point] = perf_counter() - started
        self._close(cell)

    def _run_while_short(
        self, cells: Iterator[Cell], points: list[int]
    ) -> tuple[int, Iterator[Cell]]:
        """Run cells here until workers would pay. Returns their number, and the cells left."""
        cores: int = loky.cpu_count()
        plans = [self._study.plans[point] for point in points]
        if cores == 1 or sum((plan.scenes or 1) / plan.scenes_per_cell for plan in plans) <= 1:
            return 1, cells
        started, before = perf_counter(), sum(self._done)
        for cell in cells:
            try:
                self._run_here(cell, patience=_SLOW_CELL_SECONDS)
            except _SlowCell:
                cells = chain([cell], cells)
                break
            elapsed, done = perf_counter() - started, sum(self._done)
            remaining = elapsed * (len(self._done) - done) / max(done - before, 1e-9)
            if elapsed > 0.2 and remaining > _WORTH_WORKERS_SECONDS:
                break
        else:
            return 1, cells
        try:
            self._packed = {point: pack(plan) for point, plan in zip(points, plans, strict=True)}
        except InputError as error:
            self._writer.note([f"One core is used: {error}"])
            return 1, cells
        return cores, cells

    def _run_on(self, pool: Pool, cells: Iterator[Cell]) -> None:
        running: deque[tuple[list[Cell], Any]] = deque()
        while True:
            while len(running) < 3 * pool.size() and (chosen := self._next_cells(cells, pool)):
                running.append((chosen, pool.submit(self._task(chosen))))
            if not running:
                return
            chosen, future = running.popleft()
            outcomes = pool.result(future)
            for cell, outcome in zip(chosen, outcomes, strict=False):
                if self._manifest.points[cell.point].stopped:
                    continue
                for batch in outcome.batches:
                    self._store(cell.point, *batch)
                self._account(outcome.warnings, outcome.seconds)
                if outcome.failure:
                    raise outcome.failure
                self._cell_seconds[cell.point] = outcome.elapsed
                self._close(cell)
            # A failure past a point's stop does not count, but it cut its task short.
            for cell in chosen[len(outcomes) :]:
                if not self._manifest.points[cell.point].stopped:
                    self._run_here(cell)

    def _next_cells(self, cells: Iterator[Cell], pool: Pool) -> list[Cell]:
        """About half a second of work, less towards the end so that all workers finish together."""
        plans, last = self._study.plans, len(self._study.plans) - 1
        left = sum(
            seconds
            * (1 - self._done[point])
            * (plans[point].scenes or 1)
            / plans[point].scenes_per_cell
            for point, seconds in self._cell_seconds.items()
        )
        budget = min(_TASK_SECONDS, max(left / (6 * pool.size()), 0.02))
        chosen, seconds, size = [], 0.0, 0
        for cell in cells:
            chosen.append(cell)
            seconds += self._cell_seconds.get(cell.point, 4 * budget)
            size += self._cell_bytes(cell.point)
            # Ending on a scene's last point keeps its cached work in one worker.
            if seconds >= budget * (1 if cell.point == last else 3) or size >= _TASK_BYTES:
                break
        return chosen

    def _task(self, cells: list[Cell]) -> Task:
        manifest, plans = self._manifest, self._study.plans
        for point in {cell.point for cell in cells} - self._packed.keys():
            self._packed[point] = pack(plans[point])
        return Task(
            manifest.run_id,
            manifest.seed,
            {cell.point: self._packed[cell.point] for cell in cells},
            [(cell, supplies(plans[cell.point], cell.scenes, manifest.seed)) for cell in cells],
            self._keep_streams,
        )

    def _store(self, point: int, key: str, position: int, items: Array, tags: list[Tag]) -> None:
        path = self._manifest.path(point, key)
        if path in self._paths:
            self._writer.store(path, position, items, tags)
        rule = self._rules[point]
        if rule and key == rule.key:
            rule.add(position, items)

    def _account(self, warnings: list[str], seconds: dict[str, float]) -> None:
        self._writer.note(warnings)
        totals = self._manifest.seconds
        for name, spent in seconds.items():
            totals[name] = totals.get(name, 0) + spent

    def _close(self, cell: Cell) -> None:
        """Note that a point has come to the end of `cell`, and whether it goes on."""
        plan, rule = self._study.plans[cell.point], self._rules[cell.point]
        scenes = cell.scenes.stop
        reason = rule.verdict(scenes) if rule else ""
        if not reason and scenes >= (plan.scenes or 1):
            reason = f"ran all {scenes} scenes" if plan.scenes else "reached the end of its input"
            reason += rule.shortfall() if rule else ""
        self._manifest.points[cell.point].stopped = reason
        self._report(cell.point, 1 if reason else scenes / (plan.scenes or 1))

    def _report(self, point: int, share: float) -> None:
        self._done[point] = share
        self._writer.commit_if_due()
        if self._progress:
            self._progress(sum(self._done) / len(self._done))


def _in_order_note(plan: Plan) -> str:
    for node in plan.nodes:
        if node.sequential:
            return f"{node.name} needs its items in order, so the graph runs in one process."
    return "The graph runs in one process: it does not split into scenes of under 64 MB."
