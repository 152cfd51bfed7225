"""A run that works in the background while you watch and steer it."""

import atexit
import threading
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError, RunError, unknown
from afdmkit.capture._manifest import as_data
from afdmkit.capture._reader import Capture
from afdmkit.engine._connections import split_endpoint
from afdmkit.engine._graph import Graph, configure
from afdmkit.engine._nodes import Node
from afdmkit.engine._parameters import whole_number
from afdmkit.engine._stream import Stream, Tag, tags_between
from afdmkit.runner._run import Options, Session, warned
from afdmkit.runner._study import prepare

# The run copies what is watched after every batch, so far more would slow it down.
_MOST_WATCHED_BYTES = 2**26


class Snapshot(NamedTuple):
    """What `Run.watch` returns: a stream's latest items, and its running mean.

    Attributes:
        stream: The stream's description, under the latest settings.
        items: The latest items, oldest first, shape (count, ...). They are read-only.
        end: The position after the last of them, which is how many items have passed.
        mean: The mean since watching began or a setting last changed, in the shape of one item.
            For complex items it is the mean power. Values that are not finite are left out.
        counts: How many values went into each entry of `mean`.
        tags: The tags on `items`, with positions counted from the first of them.

    Examples:
        >>> import afdmkit
        >>> with afdmkit.start("link", {"scenes": 2, "frames": 5}, watch=["y"]) as run:
        ...     capture = run.wait()
        >>> snapshot = run.watch("y")
        >>> snapshot.end, snapshot.items.shape, int(snapshot.counts[0])
        (10, (1, 256), 10)
    """

    stream: Stream
    items: Array
    end: int
    mean: Array
    counts: Array
    tags: list[Tag]


class Run:
    """The handle of a run in the background, with which you watch it, retune it and stop it.

    `afdmkit.start` makes one. Leaving a `with` block stops the run and waits for it to end.

    Examples:
        >>> import afdmkit
        >>> with afdmkit.start("link", {"scenes": "endless", "frames": 2}, workers=1) as run:
        ...     run.running
        True
        >>> run.wait().stopped().partition(",")[0]
        'stopped on request'
    """

    def __init__(self, _session: Session, _watch: Iterable[str]) -> None:
        self._session, self._study = _session, _session.study
        self._ending: Capture | BaseException | None = None
        self._outputs: dict[tuple[str, int], tuple[Node, int]] = {}
        for name in (*self._study.manifest.names("metrics"), *_watch):
            self._register(name, 1, 0)
        _session.open()
        self._thread = threading.Thread(target=self._work, name="afdmkit run", daemon=True)
        atexit.register(self._close)
        self._thread.start()

    @property
    def running(self) -> bool:
        """Whether the run is still at work."""
        return self._thread.is_alive()

    @property
    def progress(self) -> float:
        """The share of the work that is done, from 0 to 1. With no end or duration it stays 0."""
        return self._session.control.share

    @property
    def notes(self) -> list[str]:
        """The warnings so far."""
        return list(self._study.manifest.notes)

    def watch(
        self, name: str, count: int = 1, at: Mapping[str, Any] | None = None
    ) -> Snapshot | None:
        """Return a stream's latest items and its running mean, without waiting.

        Args:
            name: A metric, a recorded stream, or any block's output as "BLOCK" or "BLOCK.PORT".
            count: How many items to give at most. They may take up to 64 MB.
            at: In a sweep, the point, such as `{"snr_db": 10}`.

        Returns:
            The snapshot, or None if no items have come yet. The run starts to keep a stream's
            items, or more of them, when they are first asked for.
        """
        point = self._study.manifest.point_at(dict(at or {}), "this run")
        count = whole_number("count", count, 1, _MOST_WATCHED_BYTES)
        node, output = self._register(name, count, point)
        glimpse = self._session.control.glimpses.get((point, node.name, output))
        if glimpse is None:
            return None
        with np.errstate(invalid="ignore"):
            mean = glimpse.total / glimpse.count
        stream = self._session.retuner.stream(node, output)
        items = glimpse.items[-count:]
        # Later snapshots share these items.
        items.flags.writeable = False
        tags = tags_between(glimpse.tags, glimpse.end - len(items), glimpse.end)
        return Snapshot(stream, items, glimpse.end, mean, glimpse.count.copy(), tags)

    def status(self, block: str) -> dict[str, float]:
        """Return what `block` has counted so far, such as the samples that a source skipped."""
        blocks = {node.name: node.block for node in self._study.plans[0].nodes}
        if block not in blocks:
            raise unknown("block", block, [name for name in blocks if ":" not in name])
        return dict(blocks[block].running_counts())

    def set(self, name: str, value: Any) -> None:
        """Give `value` to `name`, a variable or a "BLOCK.PARAMETER" that is declared changeable.

        It takes effect at the first item that is not yet under way, and in a graph with scenes at
        the start of one. The capture marks that item with a "change" tag.
        """
        if not self.running:
            raise InputError(f"the run has ended, so {name} cannot become {as_data(value)}.")
        self._session.retuner.request(name, value)

    def stop(self) -> None:
        """Ask the run to end. It finishes the items under way and closes its capture."""
        self._session.control.stop()

    def wait(self, timeout: float | None = None) -> Capture:
        """Wait for the run to end, and return its capture. A failed run's error is raised here.

        After `timeout` seconds this raises TimeoutError, and the run goes on.
        """
        self._thread.join(timeout)
        if self.running:
            raise TimeoutError(f"the run is still going after {timeout:g} s.")
        if isinstance(self._ending, Capture):
            return warned(self._ending)
        raise self._ending or RunError("the run ended without a capture.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._close()
        if failure is None and isinstance(self._ending, BaseException):
            raise self._ending

    def _work(self) -> None:
        try:
            self._ending = self._session.drain()
        except BaseException as error:
            self._ending = error
        atexit.unregister(self._close)

    def _close(self) -> None:
        self.stop()
        self._thread.join()

    def _register(self, name: str, count: int, point: int) -> tuple[Node, int]:
        if (name, point) not in self._outputs:
            self._outputs[name, point] = self._output(name, point)
        node, output = self._outputs[name, point]
        if count * node.streams[output].item_bytes > _MOST_WATCHED_BYTES and count > 1:
            raise InputError(
                f"{count} items of {name} are over the {_MOST_WATCHED_BYTES >> 20} MB that a "
                "snapshot may take. Ask for fewer."
            )
        control = self._session.control
        if count > control.watched.get((node.name, output), 0):
            control.watched = {**control.watched, (node.name, output): count}
        return node, output

    def _output(self, name: str, point: int) -> tuple[Node, int]:
        plan, wiring = self._study.plans[point], self._study.wiring
        recorded = plan.recorded
        if feed := recorded.get(f"metrics/{name}") or recorded.get(f"streams/{name}"):
            return feed.node, feed.output
        block, port = split_endpoint(name)
        if block not in wiring.declared or not wiring.declared[block].outputs:
            names = [key.partition("/")[2] for key in recorded]
            names += [key for key, known in wiring.declared.items() if known.outputs]
            raise unknown("stream or block", block, set(names))
        ports = [known.name for known in wiring.declared[block].outputs]
        if port not in (None, *ports):
            raise unknown(f"output of {block}", port, ports)
        block, port = wiring.inner(block, port or ports[0])
        for node in plan.nodes:
            if node.name == block:
                return node, [known.name for known in node.block.outputs].index(port)
        raise InputError(f"{name} gives no items in this run, as nothing reads them. Record it.")


def start(
    graph: Graph | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    watch: Iterable[str] = (),
    keep_streams: bool = True,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    stop: Mapping[str, Any] | None = None,
    duration: float | None = None,
    seed: int = 0,
    batch: int | None = None,
    output: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    allow: Collection[str] = (),
) -> Run:
    """Start a graph in the background, so that you can watch and retune it while it runs.

    It gives the same capture as `afdmkit.run`. An endless graph runs until it is stopped.

    Args:
        graph: A `Graph`, a TOML file, or the name of a bundled flowgraph.
        settings: Values for variables and "BLOCK.PARAMETER"s.
        watch: Streams to watch from their first item. The metrics always are.
        keep_streams: If false, the capture holds the metrics alone, and so stays small.
        sweep: For each swept name, its values.
        stop: A rule that ends each point early, such as `{"metric": "ber", "errors": 500}`.
        duration: The seconds after which the run stops.
        seed: The seed of all random draws.
        batch: The items in each call of a block. It changes results by rounding at most.
        output: The capture's file. Without one, the capture is held in memory.
        force: Whether to replace `output` if it exists.
        resume: Whether to go on with the interrupted run in `output`.
        workers: How many processes work. By default, all cores join a run that proves long.
        scheduler: The address of a Dask scheduler, whose cluster then does the work.
        allow: What the graph may do beyond this computer: "transmit", "network" or both.

    Returns:
        The run's handle.

    Examples:
        >>> import afdmkit
        >>> with afdmkit.start("link", {"scenes": 2, "frames": 5}, watch=["y"]) as run:
        ...     capture = run.wait()
        >>> run.progress, run.watch("y").end, capture["y"].shape
        (1.0, 10, (10, 256))
    """
    study = prepare(configure(graph, settings, sweep, stop), seed, batch)
    if not keep_streams:
        study.discard_streams()
    until = np.inf if duration is None else duration
    options = Options(output, force, resume, workers, scheduler, duration=until, allow=allow)
    return Run(Session(study, options), [watch] if isinstance(watch, str) else watch)
