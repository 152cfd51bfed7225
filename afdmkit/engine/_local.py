"""Running the sources that workers lack, so that their items can be sent along."""

from afdmkit.engine._block_stage import BlockStage
from afdmkit.engine._nodes import Node
from afdmkit.engine._plan import Plan
from afdmkit.engine._queue import Queue
from afdmkit.engine._regions import Supply
from afdmkit.engine._reports import Report
from afdmkit.engine._stage import Stage


def local_supplies(plan: Plan, steps: range, seed: int) -> tuple[dict[str, Supply], Report]:
    """What the plan's local sources give in these steps, and what they have to tell."""
    report = Report()
    sources = (node for node in plan.nodes if node.block.local)
    return {node.name: _supply(node, steps, seed, report) for node in sources}, report


def _supply(node: Node, steps: range, seed: int, report: Report) -> Supply:
    first, end = steps.start * node.per_step, steps.stop * node.per_step
    source, reader = BlockStage(node, seed), Stage(0)
    for output, give in enumerate(node.gives):
        reader.read_from(source, output, give)
        reader.queues.append(Queue(first * give))
    source.begin(first, end)
    while source.fire(source.ready()[0]):
        pass
    source.add_to(report)
    tags = list(reader.queues[0].tags)
    return Supply(first, [list(queue.batches) for queue in reader.queues], tags)
