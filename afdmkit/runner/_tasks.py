"""The work that a worker does: some scenes of some points."""

import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple

import cloudpickle

from afdmkit._arrays import Array, blas_threads
from afdmkit._errors import InputError, RunError
from afdmkit.engine._block import Block
from afdmkit.engine._plan import Node, Plan
from afdmkit.engine._scheduler import Scheduler
from afdmkit.engine._stage import Stage
from afdmkit.engine._stream import Tag

_KEPT_SCHEDULERS = 64


class Cell(NamedTuple):
    """Scenes of one point that run together. They are fixed by the plan, so results are too."""

    point: int
    scenes: range


class Supply(NamedTuple):
    """What a local source gave for one cell: an array per output from `start`, and tags."""

    start: int
    arrays: list[Array]
    tags: list[Tag]


@dataclass
class Task:
    run_id: str
    seed: int
    plans: dict[int, bytes]
    cells: list[tuple[Cell, dict[str, Supply]]]
    keep_streams: bool


@dataclass
class Outcome:
    """One cell's recorded batches, warnings and block times, or its failure."""

    batches: list[tuple[str, int, Array, list[Tag]]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    elapsed: float = 0
    failure: Exception | None = None


class Supplied(Block):
    """Stands in on a worker for a local source."""

    inputs = ()
    _supply: Supply

    def work(self) -> Array | list[Array]:
        start, arrays, tags = self._supply
        first = self.batch.start - start
        self.batch.tag_from(tags)
        parts = [array[first : first + self.batch.count] for array in arrays]
        return parts[0] if len(parts) == 1 else parts


class Schedulers(threading.local):
    """The schedulers used last. Each keeps a chunk of random draws that the next cell may need."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, Scheduler] = OrderedDict()

    def get(self, key: Hashable, plan: Callable[[], Plan], seed: int) -> Scheduler:
        if key not in self._kept:
            self._kept[key] = Scheduler(plan(), seed)
        self._kept.move_to_end(key)
        if len(self._kept) > _KEPT_SCHEDULERS:
            self._kept.popitem(last=False)
        return self._kept[key]


_schedulers = Schedulers()


def pack(plan: Plan) -> bytes:
    """The plan for a worker, without its local sources."""
    twins: dict[Node, Node] = {}
    for node in plan.nodes:
        feeds = [feed and replace(feed, node=twins[feed.node]) for feed in node.feeds]
        twins[node] = replace(
            node, block=Supplied() if node.block.local else node.block, feeds=feeds
        )
    try:
        return bytes(cloudpickle.dumps(replace(plan, nodes=list(twins.values()))))
    except Exception as error:
        raise InputError(
            f"this graph cannot be sent to workers ({error}). Keep open files and locks out of "
            "blocks, or run with --workers 1."
        ) from None


def supplies(plan: Plan, scenes: range, seed: int) -> dict[str, Supply]:
    """Run the plan's local sources here, for these scenes."""
    found = {}
    for node in plan.nodes:
        if node.block.local:
            rounds = plan.rounds_per_scene(node)
            start, count = scenes.start * rounds, len(scenes) * rounds
            found[node.name] = Supply(start, *Stage(node, seed).produce(start, count))
    return found


def perform(task: Task) -> list[Outcome]:
    """Run a task's cells, up to the first that fails."""
    blas_threads().limit(limits=1)
    outcomes = []
    for cell, supplied in task.cells:
        outcomes.append(outcome := Outcome())
        started = perf_counter()
        try:
            _run_cell(task, cell, supplied, outcome)
        except (InputError, RunError) as error:
            if error.__cause__:
                error.add_note("--workers 1 shows the traceback.")
            outcome.failure = error
            break
        outcome.elapsed = perf_counter() - started
    return outcomes


def _run_cell(task: Task, cell: Cell, supplied: dict[str, Supply], outcome: Outcome) -> None:
    def store(key: str, position: int, items: Array, tags: list[Tag]) -> None:
        if task.keep_streams or key.startswith("metrics/"):
            outcome.batches.append((key, position, items, tags))

    key = task.run_id, cell.point
    scheduler = _schedulers.get(key, lambda: _unpack(task.plans[cell.point]), task.seed)
    for node in scheduler.plan.nodes:
        if isinstance(node.block, Supplied):
            node.block._supply = supplied[node.name]
    scheduler.run(store, cell.scenes)
    outcome.warnings, outcome.seconds = scheduler.take_report()


def _unpack(packed: bytes) -> Plan:
    try:
        plan: Plan = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise RunError(
            f"a worker lacks a plugin that this graph uses ({error}). Install the same plugins "
            "where the workers run, or load one file with --plugin, which travels with the work."
        ) from None
    return plan
