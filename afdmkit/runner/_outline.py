"""What the runner asks of every point of a sweep, kept apart from the point's blocks."""

from dataclasses import dataclass
from pathlib import Path

from afdmkit.engine._block import Block
from afdmkit.engine._describing import named_files
from afdmkit.engine._plan import Plan


@dataclass(frozen=True)
class PlanOutline:
    """A plan in brief. The first three fields are the plan's own."""

    steps: float | None
    steps_per_cell: int
    scenes_per_step: int
    items_per_step: dict[str, int]
    """By recorded path."""
    supplied_bytes: int
    """What the local sources give in one step."""
    live: bool
    endless: bool
    unending: list[str]
    """The endless sinks that neither follow a live source nor run beside one that sends."""
    permissions: list[tuple[str, str, str]]
    """A block's name, what it must be allowed, and why."""
    written_files: list[Path]
    read_files: dict[str, str]
    """The "BLOCK.PARAMETER" that names each."""

    @classmethod
    def of(cls, plan: Plan) -> "PlanOutline":
        blocks = {node.name: node.block for node in plan.nodes}
        sending = any(sink.block.address_schemes for sink in plan.endless)
        return cls(
            plan.steps,
            plan.steps_per_cell,
            plan.scenes_per_step,
            items_per_step={key: plan.items_per_step(feed) for key, feed in plan.recorded.items()},
            supplied_bytes=sum(
                stream.item_bytes * node.per_step
                for node in plan.nodes
                if node.block.local
                for stream in node.streams
            ),
            live=any(node.live for node in plan.nodes),
            endless=bool(plan.endless),
            unending=[
                sink.name
                for sink in plan.endless
                if not (sending or any(node.live for node in sink.ancestry()))
            ],
            permissions=[
                (name, permission, deed)
                for name, block in blocks.items()
                for permission, deed in block.needed_permissions().items()
            ],
            written_files=[path for block in blocks.values() for path in block.written_files()],
            read_files=files_read_by(blocks),
        )


def files_read_by(blocks: dict[str, Block]) -> dict[str, str]:
    """Each file that these blocks read, with the "BLOCK.PARAMETER" that names it."""
    return {
        path: f"{name}.{key}"
        for name, block in blocks.items()
        for key, path in named_files(block).items()
        if not block.written_files()
    }
