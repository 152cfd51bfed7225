"""Working through a study's cells, here or on workers, and storing them in order."""

import heapq
import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from time import perf_counter
from typing import Any, NamedTuple

import loky

from afdmkit._arrays import blas_threads
from afdmkit._errors import InputError
from afdmkit.capture._writer import Writer
from afdmkit.engine._local import local_supplies
from afdmkit.engine._scheduler import Scheduler
from afdmkit.runner._control import Control
from afdmkit.runner._ledger import Ledger
from afdmkit.runner._pools import Pool, processes, threads
from afdmkit.runner._retuning import Retuner
from afdmkit.runner._spreading import Spreading, Workforce
from afdmkit.runner._study import Study
from afdmkit.runner._tasks import Job, Packer, Schedulers, Task, perform

# A worker's task is long enough to pay for sending it, and shorter while someone is watching.
_TASK_SECONDS = 0.5
_WATCHED_TASK_SECONDS = 0.1
_SHORTEST_TASK_SECONDS = 0.02
# A worker always has a task waiting, and the main process has time to store the last one's results.
_TASKS_PER_WORKER = 3
# These bound the memory of the tasks under way.
_TASK_BYTES = 2**24
_LARGEST_CELL_BYTES = 2**26
# Workers take over a second to start, so the work is first timed here to see whether they pay.
_TRIAL_SECONDS = 0.2
_WORTH_WORKERS_SECONDS = 2.5
_SLOW_CELL_SECONDS = 2.0
# Even a compiled block holds the GIL for about a fifth of its time.
_MOST_THREADS = 4


class Cell(NamedTuple):
    """Steps of one point that run together. They are fixed by the plan, so results are too."""

    point: int
    steps: range


class _SlowCell(Exception):
    """The cell in hand is better started again on a worker."""


class Execution:
    """With `workers` None, all cores join in once the work proves long enough to pay for it."""

    def __init__(
        self,
        study: Study,
        writer: Writer,
        control: Control,
        retuner: Retuner,
        workers: int | None,
        cluster: Pool | None,
        room: float,
    ) -> None:
        self._plans, self._outlines = study.plans, study.plans.outlines
        self._run_id, self._seed = study.manifest.run_id, study.manifest.seed
        self._ledger, self._control = Ledger(study, writer, control, room), control
        self._retune = partial(retuner.apply, writer)
        self._workers, self._pool = workers, cluster
        self._cluster = cluster
        self._threads: Pool | None = None
        self._asked = bool(cluster or (workers or 1) > 1)
        self._closing = ExitStack()
        self._packer, self._schedulers = Packer(self._run_id), Schedulers()
        self._keep_streams = any("streams/" in path for path in study.manifest.entries)
        self._cell_seconds: dict[int, float] = {}
        self._seconds_left: dict[int, float] = {}
        self._started, self._done_before = perf_counter(), 0.0

    def run(self) -> None:
        points = range(len(self._plans))
        in_order, large, portable = list[int](), list[int](), list[int]()
        for point in points:
            if not self._outlines[point].steps:
                in_order.append(point)
            elif self._ledger.cell_bytes(point) > _LARGEST_CELL_BYTES:
                large.append(point)
            else:
                portable.append(point)
        if large and self._asked:
            self._ledger.note(["The graph runs in one process: one scene records over 64 MB."])
        with self._closing, blas_threads().limit(limits=1):
            for point in in_order:
                if not self._control.stopping:
                    self._run_in_order(point)
            for cell in self._cells(large):
                self._run_here(cell)
            self._run_cells(portable)
        for point in filter(self._ledger.is_open, points):
            self._ledger.end(point, self._control.stopping)

    def _run_in_order(self, point: int) -> None:
        plan, ledger, control = self._plans[point], self._ledger, self._control
        account = partial(ledger.account, point)
        workforce = Workforce(self._pool_if, self._open_threads, self._asked)
        spreading = Spreading(point, self._seed, self._packer, control, workforce, account)
        scheduler = Scheduler(plan, self._seed, spreading)
        if self._asked and not scheduler.has_regions:
            first = next((node.name for node in plan.nodes if node.sequential), "the graph")
            ledger.note([f"{first} needs its items in order, so the graph runs in one process."])
        reason = ""

        def between(share: float) -> None:
            nonlocal reason
            account(scheduler.take_report())
            ledger.advance(point, share)
            scheduler.watch(control.watched)
            self._retune(scheduler.reached)
            if not reason and share < 1 and (reason := control.stopping):
                scheduler.stop()

        scheduler.watch(control.watched)
        try:
            scheduler.run(partial(ledger.store, point), None, between)
        finally:
            account(scheduler.take_report())
        ledger.end(point, reason or "reached the end of its input")

    def _run_cells(self, points: list[int]) -> None:
        cells = self._cells(points)
        if not self._asked:
            count = sum(self._cells_after(point, 0) for point in points)
            cells = self._run_while_short(cells, self._workers is None and count > 1)
        if first := next(cells, None):
            self._run_on(self._open_pool(), chain([first], cells))

    def _cells_after(self, point: int, step: int) -> float:
        outline = self._outlines[point]
        return ((outline.steps or 0) - step) / outline.steps_per_cell

    def _cells(self, points: list[int]) -> Iterator[Cell]:
        """Cells by scene and then by point, so that a scene's points can share cached work."""
        queue = [(self._ledger.first_step(point), point) for point in points]
        heapq.heapify(queue)
        self._started, self._done_before = perf_counter(), self._ledger.done
        while queue and not self._control.stopping:
            first, point = heapq.heappop(queue)
            outline = self._outlines[point]
            end = int(min(first + outline.steps_per_cell, outline.steps or 0))
            if self._ledger.is_open(point):
                self._retune(lambda node: first * node.per_step)  # noqa: B023
                yield Cell(point, range(first, end))
                if end < (outline.steps or 0):
                    heapq.heappush(queue, (end, point))

    def _run_here(self, cell: Cell, patience: float = math.inf) -> None:
        plan, ledger = self._plans[cell.point], self._ledger
        scheduler = self._schedulers.get(cell.point, lambda: plan, self._seed)

        def between(share: float) -> None:
            if share < 0.5 and perf_counter() - started > patience:
                raise _SlowCell
            steps = cell.steps.start + share * len(cell.steps)
            ledger.advance(cell.point, steps / (plan.steps or 1))

        started = perf_counter()
        scheduler.watch(self._control.watched)
        try:
            scheduler.run(partial(ledger.store, cell.point), cell.steps, between)
        finally:
            ledger.account(cell.point, scheduler.take_report())
        if cell.steps.stop == plan.steps:
            self._schedulers.forget(cell.point)
        self._close(cell, perf_counter() - started)

    def _run_while_short(self, cells: Iterator[Cell], may_spread: bool) -> Iterator[Cell]:
        """Run cells here until workers would pay, and return those that are left."""
        may_spread &= loky.cpu_count() > 1
        for cell in cells:
            try:
                self._run_here(cell, _SLOW_CELL_SECONDS if may_spread else math.inf)
            except _SlowCell:
                if self._can_send(cell):
                    return chain([cell], cells)
                may_spread = False
                self._run_here(cell)
            if may_spread and self._is_long():
                if self._can_send(cell):
                    break
                may_spread = False
        return cells

    def _is_long(self) -> bool:
        elapsed, done = perf_counter() - self._started, self._ledger.done
        remaining = elapsed * (len(self._plans) - done) / max(done - self._done_before, 1e-9)
        return elapsed > _TRIAL_SECONDS and remaining > _WORTH_WORKERS_SECONDS

    def _can_send(self, cell: Cell) -> bool:
        try:
            self._packer.job(cell.point, self._plans[cell.point], cell.steps, {})
        except InputError as error:
            self._ledger.note([f"One core is used: {error}"])
            return False
        return True

    def _pool_if(self, busy: bool) -> Pool | None:
        worthwhile = self._workers is None and busy and self._is_long() and loky.cpu_count() > 1
        return self._open_pool() if self._asked or worthwhile else self._pool

    def _open_threads(self) -> Pool | None:
        if self._threads is None and not self._cluster:
            count = self._workers or min(loky.cpu_count(), _MOST_THREADS)
            self._threads = self._closing.enter_context(threads(count)) if count > 1 else None
        return self._threads

    def _open_pool(self) -> Pool:
        if self._pool is None:
            self._pool = self._closing.enter_context(processes(self._workers or loky.cpu_count()))
        return self._pool

    def _run_on(self, pool: Pool, cells: Iterator[Cell]) -> None:
        ledger, running = self._ledger, deque[tuple[list[Cell], Any]]()
        while not self._control.stopping:
            while len(running) < _TASKS_PER_WORKER * pool.size() and (
                chosen := self._next_cells(cells, pool)
            ):
                jobs = list(map(self._job, chosen))
                task = Task(self._seed, jobs, self._keep_streams, self._control.watched)
                running.append((chosen, pool.submit(perform, task)))
            if not running:
                break
            chosen, future = running.popleft()
            outcomes = pool.result(future)
            for cell, outcome in zip(chosen, outcomes, strict=False):
                if not ledger.is_open(cell.point):
                    continue
                for batch in outcome.batches:
                    ledger.store(cell.point, *batch)
                ledger.account(cell.point, outcome.report)
                if outcome.failure:
                    raise outcome.failure
                self._close(cell, outcome.elapsed)
            # A failure past a point's stop does not count, but it cut its task short.
            for cell in chosen[len(outcomes) :]:
                if ledger.is_open(cell.point):
                    self._run_here(cell)
        for _, future in running:
            future.cancel()

    def _next_cells(self, cells: Iterator[Cell], pool: Pool) -> list[Cell]:
        """About half a second of work, less towards the end so that all workers finish together."""
        longest = _WATCHED_TASK_SECONDS if self._control.watched else _TASK_SECONDS
        half_the_rest = sum(self._seconds_left.values()) / 2
        fair = half_the_rest / (_TASKS_PER_WORKER * pool.size())
        budget = min(longest, max(fair, _SHORTEST_TASK_SECONDS))
        chosen, seconds, size = [], 0.0, 0
        for cell in cells:
            chosen.append(cell)
            # A cell that has never been timed ends its task.
            seconds += self._cell_seconds.get(cell.point, math.inf)
            size += self._ledger.cell_bytes(cell.point)
            # Ending on a scene's last point keeps its cached work in one worker.
            last = cell.point == len(self._plans) - 1
            if seconds >= budget * (1 if last else 3) or size >= _TASK_BYTES:
                break
        return chosen

    def _job(self, cell: Cell) -> Job:
        last = cell.steps.stop == self._outlines[cell.point].steps
        if pickled := self._plans.pickled(cell.point):
            return Job((self._run_id, cell.point), pickled, cell.steps, {}, last)
        plan = self._plans[cell.point]
        supplies, report = local_supplies(plan, cell.steps, self._seed)
        self._ledger.account(cell.point, report)
        return self._packer.job(cell.point, plan, cell.steps, supplies)._replace(last=last)

    def _close(self, cell: Cell, seconds: float) -> None:
        self._ledger.close(cell.point, cell.steps.stop)
        self._cell_seconds[cell.point] = seconds
        self._seconds_left[cell.point] = seconds * self._cells_after(cell.point, cell.steps.stop)
        if not self._ledger.is_open(cell.point):
            del self._seconds_left[cell.point]
