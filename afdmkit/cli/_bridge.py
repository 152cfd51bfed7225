"""afdmkit's side of the Companion block: samples in on one pipe, and a stream out on another.

The block starts this module with its request as JSON. A line on standard output then says "ready",
or what is wrong, and the raw items follow.
"""

import json
import math
import os
import sys
from typing import Any, BinaryIO

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError, RunError
from afdmkit.cli import _console
from afdmkit.engine._block import Block
from afdmkit.engine._graph import Graph, configure, document_of
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Stream
from afdmkit.runner._run import Options, check_options, execute
from afdmkit.runner._study import Study, prepare

# GNU Radio's types, by the kinds of NumPy's that each can hold.
_TYPES = {
    "byte": ("u1", "bu"),
    "int": ("i4", "biu"),
    "float": ("f4", "biuf"),
    "complex": ("c8", "biufc"),
}
_OPTIONS = Options(workers=1, duration=math.inf)


class _ToCompanion(Block):
    """A pipe carries no tags, so a flagged item of floats becomes NaN."""

    name = "output"
    outputs = ()

    pipe: Any = param()
    item: str = param()
    length: int = param()

    def describe(self, items: Stream) -> tuple[()]:
        assert items.dtype is not None
        fitting = [name for name, (_, kinds) in _TYPES.items() if items.dtype.kind in kinds]
        size = math.prod(items.shape)
        if self.item not in fitting or self.length not in (1, size):
            raise InputError(
                f"the output holds {items}. Set Output Type to {fitting[0]} and Vector Length to "
                f"{size}."
            )
        return ()

    def work(self, items: Array) -> None:
        sent = items.astype(_TYPES[self.item][0])
        if sent.dtype.kind in "fc":
            sent[[tag.position for tag in self.batch.tags if tag.key == "flag"]] = np.nan
        self.pipe.write(sent.tobytes())
        self.pipe.flush()


def _study(request: dict[str, Any], pipe: BinaryIO) -> Study:
    graph, settings = Graph.load(request["flowgraph"]), dict(request["settings"])
    document, output = document_of(graph), request["output"]
    if request["fed"]:
        if "source" not in document.blocks:
            raise InputError(f"{graph.name} has no block named source. Set Input to None.")
        settings |= {"source.source": "stdin:", "source.patience": math.inf}
    ending = {"pipe": pipe, "item": request["type"], "length": request["vlen"]}
    if output == "sink":
        settings["sink.type"] = _ToCompanion
        settings |= {f"sink.{key}": value for key, value in ending.items()}
    else:
        graph.connect(
            (document.record | document.metrics).get(output, output), _ToCompanion(**ending)
        )
    study = prepare(configure(graph, settings))
    if study.manifest.axes:
        raise InputError(
            f"{graph.name} is a sweep. Give each swept variable one value in Settings."
        )
    study.discard_streams()
    check_options(study, _OPTIONS)
    return study


def serve(request: dict[str, Any]) -> None:
    # Whatever a plugin prints must not end up among the items.
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    try:
        study = _study(request, pipe)
    except InputError as error:
        pipe.write(json.dumps(str(error)).encode() + b"\n")
        pipe.close()
        return
    pipe.write(b'"ready"\n')
    pipe.flush()
    early = list(study.manifest.notes)
    _console.warn(early)
    try:
        with execute(study, _OPTIONS) as capture:
            _console.warn(note for note in capture.notes if note not in early)
    except (InputError, RunError) as error:
        # A closed pipe only means that GNU Radio has stopped.
        if not isinstance(error.__cause__, OSError):
            sys.exit(f"error: {error}")


if __name__ == "__main__":
    serve(json.loads(sys.argv[1]))
