"""A study: a graph planned at every point of its sweep, and the manifest of its capture."""

import itertools
import math
import uuid
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

from afdmkit._errors import InputError, unknown
from afdmkit.capture._manifest import (
    Description,
    Entry,
    FactEncoder,
    Manifest,
    Origins,
    as_data,
    block_as_data,
)
from afdmkit.engine._block import Recorder
from afdmkit.engine._describing import wire
from afdmkit.engine._document import Document, Stop
from afdmkit.engine._facts import COLUMNS
from afdmkit.engine._graph import Graph, document_of
from afdmkit.engine._nodes import ENDLESS
from afdmkit.engine._parameters import shown, whole_number
from afdmkit.engine._plan import Plan, make_plan
from afdmkit.engine._problems import blaming
from afdmkit.engine._registry import registry
from afdmkit.engine._suggestions import with_suggestions
from afdmkit.engine._wiring import Place, Wiring
from afdmkit.runner._plans import Plans
from afdmkit.runner._stopping import steps_between_checks

MAX_POINTS = 10_000


@dataclass
class Study:
    """`graph` and `wiring` are those of the first point, as it runs."""

    manifest: Manifest
    plans: Plans
    stop: Stop | None
    graph: Graph
    wiring: Wiring

    def discard_streams(self) -> None:
        """Do all the work, and keep only the metrics."""
        entries = self.manifest.entries
        self.manifest.entries = {path: entries[path] for path in entries if "streams/" not in path}


def prepare(
    graph: Graph,
    seed: int = 0,
    batch: int | None = None,
    rewire: Callable[[Graph], Graph] | None = None,
) -> Study:
    """Check and plan every point. `rewire` turns a point's graph into the one to run."""
    seed = whole_number("the seed", seed, 0, 2**63 - 1)
    batch = None if batch is None else whole_number("batch", batch, 1, 2**63 - 1)
    document = document_of(graph)
    manifest = new_manifest(graph.name)
    manifest.seed, manifest.batch, manifest.points = seed, batch, []
    manifest.flowgraph = as_data(document.model_dump(exclude_defaults=True))
    manifest.axes = as_data(document.sweep)
    plans, first, layouts = Plans(), None, set()
    for number, settings in enumerate(sweep_points(document.sweep)):
        place = ", ".join(
            f"{name} = {shown(as_data(value), str)}" for name, value in settings.items()
        )
        with blaming(f"{graph.name} at {place}" if place else graph.name):
            variant = graph.with_settings(settings)
            notes: list[str] = []
            if rewire:
                variant = rewire(variant)
            else:
                variant, notes = with_suggestions(variant)
                if not settings:
                    # A replay opens no file, so the capture must hold what was suggested.
                    flowgraph = document_of(variant).model_dump(exclude_defaults=True)
                    manifest.flowgraph = as_data(flowgraph)
            wiring = wire(variant, fresh=bool(settings))
            wiring.warnings[:0] = notes
            first = first or (variant, wiring)
            signals = signals_of(wiring, document.signals)
            plan = make_plan(wiring, batch, frozenset(signals if settings else ()))
            if document.stop:
                plan.steps_per_cell = steps_between_checks(document.stop, plan)
            _add_point(manifest, number, settings, wiring, plan)
            if not settings:
                manifest.origins = _origins(wiring, signals)
            layouts.add(metric_names(plan))
        plans.append(plan)
        manifest.notes += plan.warnings
        manifest.remarks += wiring.remarks
    manifest.notes = list(dict.fromkeys(manifest.notes))
    manifest.remarks = list(dict.fromkeys(manifest.remarks))
    with blaming(graph.name):
        check_metric_names(document, layouts)
    assert first is not None
    return Study(manifest, plans, document.stop, *first)


def new_manifest(name: str) -> Manifest:
    return Manifest(run_id=uuid.uuid4().hex, name=name, versions=_package_versions())


@cache
def _package_versions() -> dict[str, str]:
    return {name: version(name) for name in ("afdmkit", "numpy", "scipy", "h5py")}


def sweep_points(sweep: dict[str, list[Any]]) -> list[dict[str, Any]]:
    count = math.prod(map(len, sweep.values()))
    if count > MAX_POINTS:
        raise InputError(f"this sweep has {count} points and the limit is {MAX_POINTS}. Split it.")
    for name, values in sweep.items():
        if not values or len(set(map(_hashable, as_data(values)))) < len(values):
            raise InputError(f"the sweep over {name} needs one or more values, each given once.")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def _hashable(data: Any) -> Hashable:
    """JSON data in a form that is equal wherever the data is."""
    if isinstance(data, dict):
        return frozenset((key, _hashable(value)) for key, value in data.items())
    return tuple(map(_hashable, data)) if isinstance(data, list) else data


def _recorders(wiring: Wiring) -> dict[str, tuple[str, str]]:
    return {
        block.key: wiring.sources[name, "in"]
        for name, block in wiring.blocks.items()
        if isinstance(block, Recorder)
    }


def signals_of(wiring: Wiring, named: list[str] | None) -> list[str]:
    """The recorded streams that a replay starts from and a sweep leaves out."""
    recorded = {key: wiring.streams[place] for key, place in _recorders(wiring).items()}
    if named is None:
        return [
            key for key, stream in recorded.items() if stream.dtype and stream.dtype.kind == "c"
        ]
    streams = [key.removeprefix("streams/") for key in recorded if key.startswith("streams/")]
    for name in set(named) - set(streams):
        raise unknown("stream in signals", name, streams)
    return [f"streams/{name}" for name in named]


def _add_point(
    manifest: Manifest, number: int, settings: dict[str, Any], wiring: Wiring, plan: Plan
) -> None:
    every = wiring.blocks | wiring.declared
    blocks = {name: block for name, block in every.items() if ":" not in name}
    resolved = {name: block_as_data(block) for name, block in blocks.items()}
    manifest.add_point(as_data(settings), resolved, _count(plan.scenes))
    plugins = registry()
    for block in blocks.values():
        if plugins.blocks.get(type(block).name) is type(block):
            plugin = plugins.origins[type(block).name]
            manifest.versions[f"plugin {plugin}"] = plugins.versions[plugin]
    encoder = FactEncoder()
    for key, feed in plan.recorded.items():
        entry = Entry(
            **encoder.fields(feed.stream),
            rows=_count(feed.length),
            rows_per_scene=plan.items_per_scene(feed),
        )
        manifest.add_entry(number, key, entry)


def _count(length: float | None) -> int | None:
    return None if length is None or length == ENDLESS else int(length)


def declared_outputs(
    wiring: Wiring, places: Collection[Place]
) -> dict[str, dict[str, Description]]:
    """The descriptions at these places, by the blocks and ports that the graph names."""
    found: dict[str, dict[str, Description]] = {}
    for name, block in wiring.declared.items():
        for port in block.outputs:
            if (inner := wiring.inner(name, port.name)) in places:
                found.setdefault(name, {})[port.name] = Description.of(wiring.streams[inner])
    return found


def _origins(wiring: Wiring, signals: list[str]) -> Origins:
    outputs = declared_outputs(wiring, wiring.streams)
    outer = {wiring.inner(name, port): (name, port) for name in outputs for port in outputs[name]}
    recorded = {key: outer[place] for key, place in _recorders(wiring).items() if place in outer}
    return Origins(outputs=outputs, recorded=recorded, signals=signals)


def metric_names(plan: Plan) -> tuple[str, ...]:
    """Each metric as "NAME", or as "NAME.COLUMN" for each of its columns in their order."""
    return tuple(
        f"{key.removeprefix('metrics/')}.{column}".rstrip(".")
        for key, feed in sorted(plan.recorded.items())
        if key.startswith("metrics/")
        for column in (COLUMNS.of(feed.stream) if feed.stream.shape else [""])
    )


def check_metric_names(document: Document, layouts: set[tuple[str, ...]]) -> None:
    """Whatever names a metric must find it, and every point must have the same ones."""
    layout, *others = layouts
    if others:
        raise InputError("the points of this sweep have different metrics. Run them separately.")
    named = [document.stop.metric] if document.stop else []
    for plot in document.plots.values():
        for panel in plot.panels:
            named += [*panel.curves.values(), *filter(None, [panel.x_metric])]
    for name in named:
        if name not in layout:
            raise unknown("metric", name, layout)
    metrics = {name.partition(".")[0] for name in layout}
    for name in set(document.table) - metrics:
        raise unknown("metric in table", name, metrics)
