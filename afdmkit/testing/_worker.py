"""Running a plan in another process, as a run on workers does."""

import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import cloudpickle

from afdmkit.engine._block import Block, parameter_values
from afdmkit.engine._local import local_supplies
from afdmkit.engine._plan import Plan
from afdmkit.engine._reports import Outcome
from afdmkit.runner._pools import Pool, processes
from afdmkit.runner._tasks import Job, Task, pack, perform


def run_on_worker(plan: Plan, block: Block, seed: int) -> Outcome:
    """Run all of `plan` as one step. The worker stays warm for the next call."""
    for node in plan.nodes:
        node.per_step = int(node.total)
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
    job = Job(uuid.uuid4().hex, packed, range(1), local_supplies(plan, range(1), seed)[0])
    outcome: Outcome = pool.result(pool.submit(perform, Task(seed, [job])))[0]
    return outcome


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
