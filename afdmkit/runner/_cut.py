"""Cutting a recorded graph: the blocks up to its signals give way to what they recorded."""

from collections.abc import Mapping

from afdmkit._errors import InputError
from afdmkit.capture._manifest import Change, Description, as_data, recorded_type
from afdmkit.capture._player import Player
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.engine._block import Block, parameters_of
from afdmkit.engine._connections import Connection, connections, split_endpoint
from afdmkit.engine._document import parse_document
from afdmkit.engine._graph import Graph, document_of, graph_of
from afdmkit.engine._registry import registry
from afdmkit.engine._resolve import block_values, known_type
from afdmkit.engine._stream import Stream
from afdmkit.engine._wiring import Place
from afdmkit.runner._control import STOPPED


class _Recorded(Player):
    """Plays from the open capture, never from a path."""

    source: str = ""

    def __init__(self, name: str, stored: StoredStream, length: int, stream: Stream) -> None:
        super().__init__(name=name)
        self._stored, self._length, self._stream = stored, length, stream

    def describe(self) -> Stream:
        return self._stream


class _Unrecorded(Block):
    """Gives the description of a stream whose items the capture lacks."""

    inputs = ()

    def __init__(self, name: str, description: Description, port: str) -> None:
        super().__init__(name=name)
        self._description, self._port = description, port

    def describe(self) -> Stream:
        return self._description.stream()

    def limit(self) -> int:
        raise InputError(
            f"the capture does not hold {self._port}, which this replay needs. "
            f"Run again with --record NAME={self._port}."
        )


class GraphCut:
    def __init__(self, capture: Capture, set_now: set[str]) -> None:
        self._contents, self._set_now = contents_of(capture), set_now
        manifest, origin = contents_of(capture).manifest, contents_of(capture).origin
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
        self.recorded_graph = graph_of(manifest.name, parse_document(manifest.flowgraph))
        self._links = connections(
            document_of(self.recorded_graph).connect,
            lambda block: self.origins.outputs.get(block, ()),
        )
        self._cut_short = manifest.points[0].stopped.startswith(STOPPED)
        self._altered: Mapping[Place, Description] = {}
        self._keys = {place: key for key, place in self.origins.recorded.items()}
        ends = [self.origins.recorded[key][0] for key in self.origins.signals]
        self._upstream = self._ancestors(ends)

    def rewire(self, graph: Graph) -> Graph:
        """The graph with the same settings that starts from the recorded streams."""
        self._refuse_changes(graph)
        return self.rewired(graph, {})

    def made_signal(self, change: Change) -> bool:
        """Whether a change reached the blocks that made the recorded signal."""
        return bool(change.outputs.keys() & self._upstream)

    def rewired(self, graph: Graph, altered: Mapping[Place, Description]) -> Graph:
        """As `rewire`, after changes during the run that have `altered` some descriptions."""
        self._altered = altered
        cut = graph.with_settings({})
        document = document_of(cut)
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
        for name in document.blocks.keys() & document_of(graph).blocks.keys():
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
                resolved = self._contents.manifest.points[0].blocks.get(name, {})
                old = before[key].value if key in before else resolved.get(key)
                if as_data(now.value) != old:
                    raise InputError(
                        f"cannot replay with {now.setting} = {as_data(now.value)}: block {name!r} "
                        f"made the recorded signal with {old}. Use `afdmkit run` for a new signal."
                    )

    def _connect(self, cut: Graph, link: Connection) -> None:
        source, output = split_endpoint(self._output(cut, link.source, link.output))
        document_of(cut).connect.append(str(link._replace(source=source, output=output)))

    def _output(self, cut: Graph, block: str, port: str | None) -> str:
        """The port of `cut` that takes the place of this one, added if need be."""
        if block not in self._upstream:
            return ".".join(filter(None, (block, port)))
        port = port or next(iter(self.origins.outputs[block]))
        if (block, port) not in self._keys and self._follows_from_recording(block):
            if block not in document_of(cut).blocks:
                document_of(cut).blocks[block] = document_of(self.recorded_graph).blocks[block]
                for link in self._links:
                    if link.target == block:
                        self._connect(cut, link)
            return f"{block}.{port}"
        name = f"recorded-{block}-{port}"
        if name not in document_of(cut).blocks:
            cut.add(self._stand_in(name, block, port))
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

    def _stand_in(self, name: str, block: str, port: str) -> Block:
        altered = self._altered.get((block, port))
        if (block, port) not in self._keys:
            return _Unrecorded(
                name, altered or self.origins.outputs[block][port], f"{block}.{port}"
            )
        stored = self._contents.stored(self._keys[block, port])
        stream = altered.stream() if altered else stored.description
        return _Recorded(name, stored, self._playable(stored), stream)

    def _playable(self, stored: StoredStream) -> int:
        """A stream's rows, less those of scenes that a run cut short did not record whole."""
        per_scene = contents_of(stored).entry.rows_per_scene
        if not per_scene:
            return len(stored)
        keys = (key for key, (block, _) in self.origins.recorded.items() if block in self._upstream)
        streams = [self._contents.stored(key) for key in keys]
        rates = [(len(other), contents_of(other).entry.rows_per_scene) for other in streams]
        if self._contents.manifest.complete and not self._cut_short:
            return len(stored)
        return per_scene * min(rows // rate for rows, rate in rates if rate)

    def _require_self_contained(self, cut: Graph, block: str) -> None:
        values = block_values(cut, block)
        chosen = values.pop("type")
        if chosen.setting not in self._set_now:
            recorded_type(
                self._contents.manifest.points[0].blocks.get(block, {"type": chosen.value})
            )
        block_type = known_type(cut, block)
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
