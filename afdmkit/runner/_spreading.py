"""Where the regions of a graph that runs in order do their work: here, on threads or on workers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

from afdmkit._errors import InputError
from afdmkit.engine._region_stage import Pending
from afdmkit.engine._regions import Region, Supply, step_bytes
from afdmkit.engine._reports import Outcome, Report
from afdmkit.engine._scheduler import Scheduler
from afdmkit.runner._control import Control
from afdmkit.runner._pools import Pool
from afdmkit.runner._tasks import Packer, Task, perform

# Sending a cell and its results costs this process about as much as these.
_SECONDS_PER_CELL = 5e-4
_SECONDS_PER_BYTE = 2e-9
# A region that takes this share of the run's time is worth starting workers for.
_BUSY_SHARE = 0.25
# Receiving a live stream takes most of a core. With only one more, threads just make results late.
_LEAST_LIVE_THREADS = 3


class Workforce(NamedTuple):
    """Who can take cells. Each function gives None where its pool is not to be used."""

    workers: Callable[[bool], Pool | None]
    """It is told whether a region is keeping this process busy."""
    threads: Callable[[], Pool | None]
    asked: bool
    """Whether the user asked for workers. If not, they get cells only once they have warmed up."""


@dataclass
class _Tally:
    """What a region has cost so far."""

    scheduler: Scheduler
    name: tuple[int, int]
    seconds: float = 0
    free_seconds: float = 0
    """The part of `seconds` in blocks that release the GIL."""
    sending_seconds: float = 0
    sendable: bool = True
    warming: list[Any] = field(default_factory=list)


@dataclass
class _Done:
    outcome: Outcome

    def done(self) -> bool:
        return True

    def result(self) -> Outcome:
        return self.outcome

    def cancel(self) -> None:
        """Nothing is left to cancel."""


@dataclass
class _Away:
    pool: Pool
    future: Any
    account: Callable[[Outcome], Outcome]

    def done(self) -> bool:
        return bool(self.future.done())

    def result(self) -> Outcome:
        return self.account(self.pool.result(self.future)[0])

    def cancel(self) -> None:
        self.future.cancel()


class Spreading:
    """Cells are the same wherever they run, so this choice cannot change a result."""

    def __init__(
        self,
        point: int,
        seed: int,
        packer: Packer,
        control: Control,
        workforce: Workforce,
        report: Callable[[Report], None],
    ) -> None:
        self._point, self._seed, self._packer, self._control = point, seed, packer, control
        self._workforce, self._report = workforce, report
        self._tallies: dict[Region, _Tally] = {}
        self._pools: dict[Region, Pool | None] = {}
        self._started = perf_counter()

    def window(self, region: Region) -> int:
        pool = self._pools.get(region)
        if pool and region.live:
            # A cell that queues for a worker only makes its results late.
            return pool.size()
        # One cell for each worker to work on, one for it to go on with, and one on its way back.
        return 2 * pool.size() + 1 if pool else 1

    def submit(self, region: Region, steps: range, supplies: dict[str, Supply]) -> Pending:
        if region not in self._tallies:
            name = self._point, len(self._tallies)
            self._tallies[region] = _Tally(Scheduler(region.plan, self._seed), name)
        tally = self._tallies[region]

        def account(outcome: Outcome) -> Outcome:
            seconds = outcome.report.seconds
            tally.seconds += sum(seconds.values())
            tally.free_seconds += sum(seconds.get(name, 0) for name in _gil_free(region))
            size = len(steps) * step_bytes(region)
            tally.sending_seconds += _SECONDS_PER_CELL + _SECONDS_PER_BYTE * size
            self._report(outcome.report)
            return outcome

        try:
            self._pools[region] = pool = self._pool_for(region, tally, steps, supplies)
            if pool:
                job = self._packer.job(tally.name, region.plan, steps, supplies)
                task = Task(self._seed, [job], watched=self._control.watched)
                return _Away(pool, pool.submit(perform, task), account)
        except InputError as error:
            tally.sendable = False
            self._report(Report([f"One core is used: {error}"]))
        outcome = Outcome()
        tally.scheduler.watch(self._control.watched)
        try:
            tally.scheduler.run_cell(steps, supplies, outcome)
        finally:
            account(outcome)
        return _Done(outcome)

    def _pool_for(
        self, region: Region, tally: _Tally, steps: range, supplies: dict[str, Supply]
    ) -> Pool | None:
        if not tally.sendable:
            return None
        free = tally.free_seconds >= tally.seconds / 2 and any(_gil_free(region))
        if free and (threads := self._workforce.threads()):
            crowded = region.live and threads.size() < _LEAST_LIVE_THREADS
            return None if crowded and not self._workforce.asked else threads
        # A bulky first cell is tried here, as its work may not be worth starting workers for.
        outputs = (parts for supply in supplies.values() for parts in supply.parts)
        size = sum(part.nbytes for parts in outputs for part in parts)
        bulky = _SECONDS_PER_BYTE * size > _SECONDS_PER_CELL
        if tally.seconds < tally.sending_seconds or (bulky and not tally.sending_seconds):
            return None
        busy = tally.seconds > _BUSY_SHARE * (perf_counter() - self._started)
        pool = self._workforce.workers(busy)
        if pool is None or self._workforce.asked:
            return pool
        if not tally.warming:
            nothing = {node.name: Supply(0, [], []) for node in region.inputs.values()}
            job = self._packer.job(tally.name, region.plan, steps[:0], nothing)
            tally.warming = [
                pool.submit(perform, Task(self._seed, [job])) for _ in range(pool.size())
            ]
        return pool if all(future.done() for future in tally.warming) else None


def _gil_free(region: Region) -> list[str]:
    return [node.name for node in region.members if node.block.releases_gil]
