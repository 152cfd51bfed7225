"""Replaying a capture: the blocks up to its signals give way to what they recorded."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError
from afdmkit.capture._manifest import Description, Origins, as_data, recorded_type
from afdmkit.capture._player import Player
from afdmkit.capture._reader import Capture
from afdmkit.capture._stored import StoredStream
from afdmkit.capture._workspace import same_file
from afdmkit.engine._block import Block, parameters_of
from afdmkit.engine._document import Link, links, parse_document, split_endpoint
from afdmkit.engine._graph import Graph
from afdmkit.engine._registry import registry
from afdmkit.engine._resolve import block_values
from afdmkit.engine._stream import Stream
from afdmkit.runner._execution import Progress
from afdmkit.runner._run import Options, configure, execute, warned
from afdmkit.runner._study import Study, prepare


def replay(
    capture: Capture | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    batch: int | None = None,
    output: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Capture:
    """Rerun what lies downstream of a capture's recorded signal, and return the new capture.

    A setting that would have changed that signal is refused. The arguments are those of `run`.
    """
    source = capture if isinstance(capture, Capture) else Capture(capture)
    study = prepare_replay(source, settings or {}, sweep or {}, batch, output)
    return warned(execute(study, Options(output, force, resume, workers, scheduler, progress)))


def prepare_replay(
    capture: Capture,
    settings: Mapping[str, Any],
    sweep: Mapping[str, Iterable[Any]],
    batch: int | None,
    output: str | Path | None,
) -> Study:
    if output and capture.path and same_file(capture.path, output):
        raise InputError(f"{output} is the capture being replayed. Choose another output.")
    cut = _Cut(capture, {*settings, *sweep})
    graph = configure(cut.recorded_graph, settings, sweep, stop={})
    study = prepare(graph, capture.seed, batch or capture._manifest.batch, cut.rewire)
    manifest, before = study.manifest, capture._manifest
    manifest.replay_of = before.run_id
    for point in manifest.points:
        kept = {
            name: values for name, values in point.blocks.items() if name in graph._document.blocks
        }
        point.blocks = before.points[0].blocks | kept
    plugins = {name: text for name, text in before.versions.items() if name.startswith("plugin ")}
    manifest.versions = plugins | manifest.versions
    if manifest.origins:
        fresh = manifest.origins
        manifest.origins = Origins(
            outputs=cut.origins.outputs
            | {
                name: ports
                for name, ports in fresh.outputs.items()
                if name in graph._document.blocks
            },
            recorded=cut.origins.recorded,
            signals=cut.origins.signals,
        )
    if not capture.complete:
        manifest.notes.append(f"{capture._origin} is incomplete; only what it holds is replayed.")
    return study


class _Recorded(Player):
    """Plays from the open capture, never from a path."""

    source: str = ""

    def describe(self) -> Stream:
        return self._stored.description


class _Unrecorded(Block):
    """Gives the description of a stream whose items the capture lacks."""

    inputs = ()
    _description: Description
    _port: str

    def describe(self) -> Stream:
        return self._description.stream()

    def limit(self) -> int:
        raise InputError(
            f"the capture does not hold {self._port}, which this replay needs. "
            f"Run again with --record NAME={self._port}."
        )


class _Cut:
    def __init__(self, capture: Capture, set_now: set[str]) -> None:
        self._capture, self._set_now = capture, set_now
        manifest, origin = capture._manifest, capture._origin
        if manifest.axes:
            raise InputError(f"{origin} is a sweep, which keeps no signals. Run one of its points.")
        if manifest.flowgraph is None or manifest.origins is None:
            raise InputError(
                f"{origin} holds imported samples and no flowgraph. "
                f"Use `afdmkit run receiver --set source={origin}`."
            )
        self.origins = manifest.origins
        if not self.origins.signals:
            raise InputError(
                f"{origin} holds no signal to replay from. Run again and record one, for example "
                "with --record y=demodulator."
            )
        self.recorded_graph = Graph(manifest.name)
        self.recorded_graph._document = parse_document(manifest.flowgraph)
        self._links = links(self.recorded_graph._document)
        self._keys = {place: key for key, place in self.origins.recorded.items()}
        ends = [self.origins.recorded[key][0] for key in self.origins.signals]
        self._upstream = self._ancestors(ends)

    def rewire(self, graph: Graph) -> Graph:
        """The graph with the same settings that starts from the recorded streams."""
        self._refuse_changes(graph)
        cut = graph._copy()
        document = cut._document
        document.blocks = {
            name: table for name, table in document.blocks.items() if name not in self._upstream
        }
        document.connect = []
        for link in self._links:
            if link.target not in self._upstream:
                self._connect(cut, link)
        for table in ("record", "metrics"):
            outputs = getattr(document, table).items()
            moved = {name: self._output(cut, *split_endpoint(text)) for name, text in outputs}
            setattr(document, table, moved)
        document.settings = {
            name: value
            for name, value in document.settings.items()
            if "." not in name or name.partition(".")[0] in document.blocks
        }
        for name in document.blocks.keys() - cut._instances.keys():
            self._require_self_contained(cut, name)
        return cut

    def _ancestors(self, blocks: list[str]) -> set[str]:
        found = set(blocks)
        while more := {link.source for link in self._links if link.target in found} - found:
            found |= more
        return found

    def _refuse_changes(self, graph: Graph) -> None:
        for name in sorted(self._upstream):
            before = block_values(self.recorded_graph, name)
            for key, now in block_values(graph, name).items():
                resolved = self._capture._manifest.points[0].blocks.get(name, {})
                old = before[key].value if key in before else resolved.get(key)
                if as_data(now.value) != old:
                    raise InputError(
                        f"cannot replay with {now.setting} = {as_data(now.value)}: block {name!r} "
                        f"made the recorded signal with {old}. Use `afdmkit run` for a new signal."
                    )

    def _connect(self, cut: Graph, link: Link) -> None:
        source, output = split_endpoint(self._output(cut, link.source, link.output))
        cut._document.connect.append(str(link._replace(source=source, output=output)))

    def _output(self, cut: Graph, block: str, port: str | None) -> str:
        """The port of `cut` that takes the place of this one, added if need be."""
        if block not in self._upstream:
            return ".".join(filter(None, (block, port)))
        port = port or next(iter(self.origins.outputs[block]))
        if (block, port) not in self._keys and self._follows_from_recording(block):
            if block not in cut._document.blocks:
                cut._document.blocks[block] = self.recorded_graph._document.blocks[block]
                for link in self._links:
                    if link.target == block:
                        self._connect(cut, link)
            return f"{block}.{port}"
        name = f"recorded-{block}-{port}"
        if name not in cut._instances:
            cut._instances[name] = self._stand_in(block, port)
            cut._document.blocks[name] = {"type": cut._instances[name].name}
        return name

    def _follows_from_recording(self, block: str) -> bool:
        """Whether an upstream block, such as a repeater, can run again on recorded inputs."""
        feeding = [link for link in self._links if link.target == block]
        installed = block_values(self.recorded_graph, block)["type"].value in registry().blocks
        return (
            bool(feeding)
            and installed
            and all(
                (link.source, link.output or next(iter(self.origins.outputs[link.source])))
                in self._keys
                or self._follows_from_recording(link.source)
                for link in feeding
            )
        )

    def _stand_in(self, block: str, port: str) -> Block:
        if (block, port) in self._keys:
            player = _Recorded()
            player._stored = self._capture._stored(self._keys[block, port])
            player._length = self._playable(player._stored)
            return player
        absent = _Unrecorded()
        absent._description, absent._port = self.origins.outputs[block][port], f"{block}.{port}"
        return absent

    def _playable(self, stored: StoredStream) -> int:
        """A stream's rows, less those of scenes that an interrupted run did not record whole."""
        streams = [
            self._capture._stored(key)
            for key, (block, _) in self.origins.recorded.items()
            if block in self._upstream
        ]
        if self._capture.complete or not stored._entry.rows_per_scene:
            return len(stored)
        scenes = min(len(other) // (other._entry.rows_per_scene or 1) for other in streams)
        return scenes * stored._entry.rows_per_scene

    def _require_self_contained(self, cut: Graph, block: str) -> None:
        values = block_values(cut, block)
        chosen = values.pop("type")
        if chosen.setting not in self._set_now:
            recorded_type(
                self._capture._manifest.points[0].blocks.get(block, {"type": chosen.value})
            )
        block_type = cut._classes.get(chosen.value) or registry().blocks.get(chosen.value)
        for key, (value, setting, _) in values.items():
            if setting in self._set_now:
                continue
            if isinstance(value, dict) and "not_stored" in value:
                raise InputError(
                    f"{block}.{key} was a Python object ({value['not_stored']}), which a capture "
                    f"cannot hold. Give it again as the setting {setting}."
                )
            parameter = parameters_of(block_type).get(key) if block_type else None
            if parameter and parameter.path and isinstance(value, str) and value:
                raise InputError(
                    f"{block}.{key} names a file, and a replay opens none that its capture names. "
                    f"To allow it, add --set {setting}={value}."
                )
