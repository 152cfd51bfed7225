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

_MOST_WATCHED_BYTES = 2**26


class Snapshot(NamedTuple):
    """A stream's latest `items`, which end at position `end`, and its running `mean`.

    The mean has the shape of one item, and is that of the power for complex items. Each entry is
    over the finite values, `counts` in number, since watching began or a setting last
    changed. `tags` are those on `items`, with positions counted from the first of them.
    """

    stream: Stream
    items: Array
    end: int
    mean: Array
    counts: Array
    tags: list[Tag]


class Run:
    """The handle that `afdmkit.start` returns. Leaving a `with` block stops the run."""

    def __init__(self, _session: Session, _watch: Iterable[str]) -> None:
        self._session, self._study = _session, _session.study
        self._ending: Capture | BaseException | None = None
        for name in (*self._study.manifest.names("metrics"), *_watch):
            self._register(name, 1, 0)
        _session.open()
        self._thread = threading.Thread(target=self._work, name="afdmkit run", daemon=True)
        atexit.register(self._close)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    @property
    def progress(self) -> float:
        """The share of the work that is done. An endless run with no duration stays at 0."""
        return self._session.control.share

    @property
    def notes(self) -> list[str]:
        """The warnings so far."""
        return list(self._study.manifest.notes)

    def watch(
        self, name: str, count: int = 1, at: Mapping[str, Any] | None = None
    ) -> Snapshot | None:
        """The latest `count` items of a metric, a recorded stream or any "BLOCK.PORT".

        It never waits. The first call for a stream starts to keep its items, and there is no
        snapshot until some have come. In a sweep, `at` picks the point.
        """
        point = self._study.manifest.point_at(dict(at or {}), "this run")
        node, output = self._register(name, whole_number("count", count, 1, 2**26), point)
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
        return Snapshot(stream, items, glimpse.end, mean, glimpse.count, tags)

    def status(self, block: str) -> dict[str, float]:
        """What a block has counted so far, such as the samples that a live source has skipped."""
        blocks = {node.name: node.block for node in self._study.plans[0].nodes}
        if block not in blocks:
            raise unknown("block", block, [name for name in blocks if ":" not in name])
        return dict(blocks[block].running_counts())

    def set(self, name: str, value: Any) -> None:
        """Change a variable or a "BLOCK.PARAMETER" that is declared changeable.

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
        """The capture, once the run has ended. If the run failed, its error is raised here.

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
        node, output = self._output(name, point)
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
    """Start a graph in the background, and return its handle. An endless graph runs until stopped.

    The metrics, and the streams named in `watch`, are watched from their first item. Without
    `keep_streams` the capture holds the metrics alone. The other arguments are those of `run`.

    >>> with start("link", {"scenes": 2, "frames": 5}, watch=["y"]) as handle:
    ...     capture = handle.wait()
    >>> handle.watch("y").end
    10
    """
    study = prepare(configure(graph, settings, sweep, stop), seed, batch)
    if not keep_streams:
        study.discard_streams()
    until = np.inf if duration is None else duration
    options = Options(output, force, resume, workers, scheduler, duration=until, allow=allow)
    return Run(Session(study, options), [watch] if isinstance(watch, str) else watch)
