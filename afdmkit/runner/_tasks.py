"""The work that a worker does: some cells of some plans."""

import pickle
import threading
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import cloudpickle

from afdmkit._arrays import blas_threads
from afdmkit._errors import InputError, RunError
from afdmkit.engine._nodes import Node
from afdmkit.engine._plan import Plan
from afdmkit.engine._regions import Supplied, Supply
from afdmkit.engine._reports import Outcome, Watched
from afdmkit.engine._scheduler import Scheduler

# Enough for the points of a usual sweep, which take turns scene by scene.
_KEPT_SCHEDULERS = 64


class Job(NamedTuple):
    """A cell of a packed plan. `key` is the same only for the same plan."""

    key: Hashable
    plan: bytes
    steps: range
    supplies: dict[str, Supply]
    last: bool = False
    """Whether the plan has no further cell."""


@dataclass
class Task:
    seed: int
    jobs: list[Job]
    keep_streams: bool = True
    watched: Watched = field(default_factory=dict)


class Schedulers(threading.local):
    """The schedulers used last. Each keeps a chunk of random draws that the next cell may need."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, Scheduler] = OrderedDict()

    def get(self, key: Hashable, plan: Callable[[], Plan], seed: int) -> Scheduler:
        if key not in self._kept:
            self._kept[key] = Scheduler(plan(), seed)
        self._kept.move_to_end(key)
        if len(self._kept) > _KEPT_SCHEDULERS:
            self._kept.popitem(last=False)[1].release()
        return self._kept[key]

    def forget(self, key: Hashable) -> None:
        """Free the megabytes of draws of a plan that has run its last cell."""
        self._kept.pop(key).release()


class Packer:
    """Makes the jobs of one run, and packs each plan again only when it has changed."""

    def __init__(self, run_id: str) -> None:
        self._run_id = run_id
        self._packed: OrderedDict[Hashable, bytes] = OrderedDict()

    def job(self, name: Hashable, plan: Plan, steps: range, supplies: dict[str, Supply]) -> Job:
        key = self._run_id, name, plan.edition
        if key not in self._packed:
            self._packed[key] = pack(plan, steps.start)
        self._packed.move_to_end(key)
        if len(self._packed) > _KEPT_SCHEDULERS:
            self._packed.popitem(last=False)
        return Job(key, self._packed[key], steps, supplies)


_schedulers = Schedulers()


def pack(plan: Plan, first_step: int = 0) -> bytes:
    """The plan for a worker, without its local sources and the changes that have been overtaken."""
    twins: dict[Node, Node] = {}
    for node in plan.nodes:
        feeds = [feed and replace(feed, node=twins[feed.node]) for feed in node.feeds]
        past = bisect_left(node.revisions, first_step * node.per_step, key=attrgetter("round"))
        twin = replace(node, feeds=feeds, revisions=node.revisions[max(past - 1, 0) :], calls=0)
        twins[node] = replace(twin, block=Supplied(), revisions=[]) if node.block.local else twin
    try:
        return bytes(cloudpickle.dumps(Plan(list(twins.values()))))
    except Exception as error:
        raise InputError(
            f"this graph cannot be sent to workers ({error}). Keep open files and locks out of "
            "blocks, or run with --workers 1."
        ) from None


def perform(task: Task) -> list[Outcome]:
    """Run a task's jobs, up to the first that fails."""
    blas_threads().limit(limits=1)
    outcomes = []
    for job in task.jobs:
        outcomes.append(outcome := Outcome())
        try:
            scheduler = _schedulers.get(job.key, partial(_unpack, job.plan), task.seed)
            scheduler.watch(task.watched)
            scheduler.run_cell(job.steps, job.supplies, outcome, keep_streams=task.keep_streams)
            if job.last:
                _schedulers.forget(job.key)
        except (InputError, RunError) as error:
            if error.__cause__:
                error.add_note("--workers 1 shows the traceback.")
            outcome.failure = error
            break
    return outcomes


def _unpack(packed: bytes) -> Plan:
    try:
        plan: Plan = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise RunError(
            f"a worker lacks a plugin that this graph uses ({error}). Install the same plugins "
            "where the workers run, or load one file with --plugin, which travels with the work."
        ) from None
    return plan
