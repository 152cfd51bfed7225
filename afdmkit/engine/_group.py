"""Blocks made of blocks."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit.engine._block import Block, Endpoint
from afdmkit.engine._describing import wire
from afdmkit.engine._graph import Connectable, Graph
from afdmkit.engine._plan import make_plan
from afdmkit.engine._scheduler import Scheduler
from afdmkit.engine._stream import Stream
from afdmkit.engine._wiring import Composite


class Group(Composite):
    """A block made of blocks, which GNU Radio calls a hierarchical block.

    Declare parameters and ports as for any `Block`, and define `build` in place of `work`. A run
    opens the group, so it costs no time.

    Examples:
        >>> import afdmkit
        >>> from afdmkit_blocks import Head, Repeat
        >>> class Stutter(afdmkit.Group):
        ...     def build(self, graph):
        ...         head, repeat = Head(2), Repeat(times=2)
        ...         graph.connect(head, repeat)
        ...         return {"in": head, "out": repeat}
        >>> Stutter()([1, 2, 3])
        array([1, 1, 2, 2])
    """

    def build(self, graph: Graph) -> Mapping[str, Connectable | Sequence[Connectable]]:
        """Connect the inner blocks.

        Args:
            graph: An empty graph to connect them in.

        Returns:
            For each of the group's ports by name, the inner block or port behind it. An input may
            lead to a list of inner inputs.
        """
        raise NotImplementedError("define build()")

    def _opened(self) -> tuple[Graph, dict[str, list[str]]]:
        inside = Graph()
        exposed = self.build(inside).items()
        return inside, {port: list(map(inside._text, _as_list(ends))) for port, ends in exposed}

    def _run_alone(
        self, streams: list[Stream | None], arrays: list[Array | None], seed: int
    ) -> Any:
        graph, waiting = Graph(), iter(arrays)
        name = graph.add(copy.copy(self))
        for port, stream in zip(self.inputs, streams, strict=True):
            items = None if port.facts_only else next(waiting)
            if stream:
                graph.connect(_Argument(stream=stream, items=items), f"{name}.{port.name}")
        for port in self.outputs:
            graph.record(port.name, f"{name}.{port.name}")
        plan = make_plan(wire(graph))
        batches = {
            key: [np.empty((0, *feed.stream.shape), feed.stream.dtype)]
            for key, feed in plan.recorded.items()
        }
        scheduler = Scheduler(plan, seed)
        scheduler.run(lambda key, position, items, tags: batches[key].append(items))
        for message in (*plan.warnings, *scheduler.take_report().warnings):
            warnings.warn(message, stacklevel=3)
        found = {key.partition("/")[2]: np.concatenate(parts) for key, parts in batches.items()}
        outputs = tuple(found[port.name] for port in self.outputs)
        return outputs if len(outputs) > 1 else next(iter(outputs), None)


class _Argument(Block):
    """Plays one of the arrays that a group was called with."""

    name = "argument"
    inputs = ()

    stream: Any
    items: Any

    def describe(self) -> Stream:
        described: Stream = self.stream
        return described

    def limit(self) -> int:
        return len(self.items)

    def work(self) -> Any:
        return self.items[self.batch.start : self.batch.start + self.batch.count]


def _as_list(ends: Any) -> list[Any]:
    several = isinstance(ends, list | tuple) and not isinstance(ends, Endpoint)
    return list(ends) if several else [ends]
