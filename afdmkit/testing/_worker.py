"""Running a plan in another process, as a run on workers does."""

import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import cloudpickle

from afdmkit.engine._block import Block, parameter_values
from afdmkit.engine._plan import Plan
from afdmkit.runner._pools import Pool, processes
from afdmkit.runner._tasks import Cell, Outcome, Task, pack, supplies


def run_on_worker(plan: Plan, block: Block, seed: int) -> Outcome:
    """Run all of `plan` as one scene. The worker stays warm for the next call."""
    plan = replace(plan, scenes=1)
    packed = pack(plan)
    with processes(1) as pool:
        outcome = _perform(pool, plan, packed, seed)
        if outcome.failure:
            with _sent_by_value(block):
                outcome = _perform(pool, plan, pack(plan), seed)
        if outcome.failure:
            raise outcome.failure
    return outcome


def _perform(pool: Pool, plan: Plan, packed: bytes, seed: int) -> Outcome:
    cell = Cell(0, range(1))
    cells = [(cell, supplies(plan, cell.scenes, seed))]
    task = Task(uuid.uuid4().hex, seed, {0: packed}, cells, keep_streams=True)
    return pool.result(pool.submit(task))[0]


@contextmanager
def _sent_by_value(block: Block) -> Iterator[None]:
    """Send the block's code along, as for a loose plugin: a worker cannot import a test file."""
    owners = (*type(block).__mro__, *filter(callable, parameter_values(block).values()))
    libraries = {"afdmkit", "afdmkit_blocks", "numpy", "scipy", *sys.stdlib_module_names}
    names = {str(getattr(owner, "__module__", None)) for owner in owners} & sys.modules.keys()
    modules = [
        sys.modules[name]
        for name in names - cloudpickle.cloudpickle.list_registry_pickle_by_value()
        if name.partition(".")[0] not in libraries
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
