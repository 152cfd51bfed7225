"""What a block under test is fed: the streams of a short simulated link, or the author's own."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError, unknown
from afdmkit.engine._describing import wire
from afdmkit.engine._graph import Graph
from afdmkit.engine._plan import Plan, make_plan
from afdmkit.engine._registry import registry
from afdmkit.engine._scheduler import Scheduler
from afdmkit.engine._stream import Port, Stream, Tag

_SHORT_LINK = {"scenes": 8, "frames": 2}
_ANY_KIND = "DAFT frames"

# For each kind, the output that a receiver would see, and the one that was sent or is true.
_OUTPUTS = {
    "waveform": ("waveform.out", "waveform.out"),
    "layout": ("pilot.out", "pilot.out"),
    "bits": ("demapper.out", "bits.out"),
    "symbols": ("equaliser.out", "mapper.out"),
    "variances": ("equaliser.noise", "equaliser.noise"),
    "DAFT frames": ("demodulator.out", "framer.out"),
    "time frames": ("noise.out", "modulator.out"),
    "samples": ("frames_to_samples.out", "frames_to_samples.out"),
    "targets": ("joint.out", "repeat.out"),
    "bound": ("mcrb.out", "mcrb.out"),
    "metric": ("mcrb.reduced", "mcrb.reduced"),
}
_TRUE_PORTS = ("sent", "truth", "targets")

# The blocks above that the link flowgraph lacks, with the block behind each of their inputs.
_EXTENSIONS = {
    "demapper": {"in": "equaliser"},
    "equaliser": {"in": "demodulator", "targets": "repeat"},
    "frames_to_samples": {"in": "noise"},
    "joint": {"in": "demodulator"},
    "mcrb": {"in": "targets", "link": "demodulator"},
}


@dataclass
class Signal:
    """A whole stream. `items` is None if it has only facts."""

    stream: Stream
    items: Array | None = None
    tags: list[Tag] = field(default_factory=list)
    simulated: bool = False


class Collector:
    """Takes what a plan records, in place of a capture."""

    def __init__(self, plan: Plan) -> None:
        self._streams = {key: feed.stream for key, feed in plan.recorded.items()}
        self._batches: dict[str, list[tuple[Array, Array]]] = {key: [] for key in self._streams}
        self._tags: dict[str, list[Tag]] = {key: [] for key in self._streams}

    def store(self, key: str, position: int, items: Array, tags: list[Tag]) -> None:
        self._batches[key].append((items, items.copy()))
        self._tags[key] += [tag._replace(position=position + tag.position) for tag in tags]

    def overwritten(self) -> list[str]:
        """The streams whose arrays changed after they were delivered."""
        return [
            key
            for key, batches in self._batches.items()
            if any(items.tobytes() != kept.tobytes() for items, kept in batches)
        ]

    def signals(self) -> dict[str, Signal]:
        found = {}
        for key, stream in self._streams.items():
            parts = [np.empty((0, *stream.shape), stream.dtype)]
            parts += [kept for _, kept in self._batches[key]]
            found[key] = Signal(stream, np.concatenate(parts), self._tags[key])
        return found


def signal_for(port: Port, inputs: Mapping[str, Any], settings: Mapping[str, Any]) -> Signal | None:
    """What `port` is fed, or None if it stays open."""
    known = [kind for kind in port.kinds or [_ANY_KIND] if kind in _OUTPUTS]
    if port.name not in inputs:
        if known or port.optional:
            return _simulate(known[0], port, settings) if known else None
        raise InputError(
            f"the simulated link has no stream for the input {port}. "
            f"Give one: inputs={{{port.name!r}: array}}."
        )
    match given := inputs[port.name]:
        case None:
            return None
        case str():
            if given not in _OUTPUTS:
                raise unknown("kind of simulated stream", given, _OUTPUTS)
            return _simulate(given, port, settings)
        case Stream():
            return Signal(given)
        case (Stream() as stream, items):
            return _own(stream, items, port)
    if known:
        return _own(_simulate(known[0], port, settings, facts_only=True).stream, given, port)
    return _own(Stream(port.kinds[0]), given, port)


def _own(stream: Stream, given: Any, port: Port) -> Signal:
    expected = f"the input {port.name!r} must be an array of numbers, item axis first"
    try:
        items = np.asarray(given)
    except ValueError:
        raise InputError(f"{expected}; these rows differ in length.") from None
    if items.dtype.kind not in "biufc" or not items.ndim or len(items) < 2:
        raise InputError(f"{expected}, with two or more items; not {items.dtype} {items.shape}.")
    return Signal(stream.derive(None, items.dtype, items.shape[1:]), items)


def _simulate(
    kind: str, port: Port, settings: Mapping[str, Any], *, facts_only: bool = False
) -> Signal:
    received, true = _OUTPUTS[kind]
    block, output = (true if port.name in _TRUE_PORTS else received).split(".")
    graph = Graph.load("link").with_settings({**_SHORT_LINK, **settings})
    _extend(graph, block)
    if kind in ("waveform", "layout"):
        return Signal(wire(graph).streams[block, output])
    wiring = wire(graph.record("wanted", f"{block}.{output}"))
    if facts_only or port.facts_only:
        return Signal(wiring.streams[block, output])
    plan = make_plan(wiring)
    collector = Collector(plan)
    Scheduler(plan, seed=0).run(collector.store)
    signal = next(found for key, found in collector.signals().items() if key.endswith("/wanted"))
    signal.simulated = True
    return signal


def _extend(graph: Graph, block: str) -> None:
    if block in _EXTENSIONS:
        graph.add(registry().find(block)())
        for port, source in _EXTENSIONS[block].items():
            _extend(graph, source)
            graph.connect(source, f"{block}.{port}")
