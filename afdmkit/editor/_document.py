"""The open flowgraph: its text, its history and its file."""

import re
import secrets
from functools import cached_property
from pathlib import Path
from typing import Any

from afdmkit import Graph, InputError
from afdmkit.editor._folder import Folder
from afdmkit.inspection import Outline, outline, read_text, tables_of, write_text

Positions = dict[str, tuple[int, int]]
_POSITION = re.compile(r"^# position: (\S+) (-?\d{1,9}) (-?\d{1,9})$\n?", re.MULTILINE)
# Readings of recent texts are kept, so that undo need not check a graph again.
_MOST_KEPT = 16
# More than a flowgraph may hold.
_MOST_BYTES = 2**25


class Reading:
    """What one text means. `error` says why it is no flowgraph, and it then counts as empty."""

    def __init__(self, graph: Graph, error: str = "") -> None:
        self.graph, self.error, self.tables = graph, error, tables_of(graph)

    @classmethod
    def of(cls, text: str, path: Path, folder: Folder) -> "Reading":
        try:
            return cls(Graph.load(path, text=text, within=folder.root))
        except InputError as error:
            return cls(Graph(path.stem), str(error))

    @cached_property
    def outline(self) -> Outline:
        return outline(self.graph)

    @cached_property
    def records(self) -> dict[str, str]:
        """The "BLOCK.PORT" behind each recorded stream and metric."""
        return {
            name: output if "." in output else f"{output}.{self.first_port(output, 'outputs')}"
            for name, output in (self.tables["record"] | self.tables["metrics"]).items()
        }

    def first_port(self, block: str, side: str) -> str:
        ports = getattr(self.outline.types.get(block), side, ())
        return str(ports[0].name) if ports else side.removesuffix("puts")

    def value_of(self, block: str, key: str) -> tuple[str, Any]:
        """The variable or "BLOCK.PARAMETER" that decides a parameter, and its value or None."""
        settings, own = self.tables["settings"], f"{block}.{key}"
        written = self.tables["blocks"].get(block, {}).get(key)
        if own in settings:
            return own, settings[own]
        if (name := variable_in(written)) in self.tables["variables"]:
            return str(name), settings.get(name, self.tables["variables"][name])
        return own, written


def variable_in(value: object) -> str | None:
    return value[1:] if isinstance(value, str) and value.startswith("$") else None


class OpenFile:
    """Every change replaces `text` whole, so undo covers them all.

    Where the user has placed blocks, the text ends in comments that hold their positions.
    """

    def __init__(self, folder: Folder, path: Path, text: str | None = None) -> None:
        """With `text` it is new, and `path` is where it would be saved."""
        self.folder, self.path = folder, path
        self._on_disk = self._disk() if text is None else None
        self.text = self._saved = read_text(path) if text is None else text
        self.past: list[str] = []
        self.future: list[str] = []
        self._readings: dict[str, Reading] = {}

    @property
    def body(self) -> str:
        return _POSITION.sub("", self.text)

    @property
    def positions(self) -> Positions:
        return {name: (int(x), int(y)) for name, x, y in _POSITION.findall(self.text)}

    @property
    def dirty(self) -> bool:
        return self.text != self._saved

    @property
    def exists(self) -> bool:
        return self._on_disk is not None

    @property
    def changed_on_disk(self) -> bool:
        return self.exists and self._disk() not in (self._on_disk, None)

    def reading(self, body: str | None = None) -> Reading:
        body = self.body if body is None else body
        if body not in self._readings:
            self._readings = dict(list(self._readings.items())[-_MOST_KEPT:])
            self._readings[body] = Reading.of(body, self.path, self.folder)
        return self._readings[body]

    def forget(self) -> None:
        """Read everything afresh: plugins or included files may have changed."""
        self._readings = {}

    def change(self, body: str, positions: Positions) -> None:
        lines = "".join(f"# position: {name} {x} {y}\n" for name, (x, y) in positions.items())
        self.replace(body + "\n" * bool(lines and not body.endswith("\n")) + lines)

    def replace(self, text: str) -> None:
        if text != self.text:
            self.past.append(self.text)
            self.text, self.future = text, []

    def undo(self) -> None:
        if self.past:
            self.future.append(self.text)
            self.text = self.past.pop()

    def redo(self) -> None:
        if self.future:
            self.past.append(self.text)
            self.text = self.future.pop()

    def reload(self) -> None:
        """Take the file's text. Undo brings back what was here."""
        self._on_disk = self._disk()
        self.replace(read_text(self.path))
        self._saved = self.text
        self.forget()

    def conflict(self, path: Path) -> str:
        """What saving there would destroy, if anything."""
        if path == self.path and self.exists:
            return f"{path.name} has changed on disk." if self.changed_on_disk else ""
        return f"{path.name} exists." if path.exists() else ""

    def save(self, path: Path, *, force: bool = False) -> None:
        if not force and (conflict := self.conflict(path)):
            raise InputError(f"{conflict} Replace it, or save under another name.")
        if path.parent != self.path.parent and self._names_files():
            raise InputError(
                "this flowgraph names files by their path from its own folder. Save it there."
            )
        untouched = path == self.path and self.exists and self._disk() == self._on_disk
        if self.dirty or not untouched:
            windows = b"\r" in (self._on_disk or b"")
            write_text(path, self.text.replace("\n", "\r\n") if windows else self.text)
        self.path, self._saved = path, self.text
        self._on_disk = self._disk()
        self.forget()

    def _names_files(self) -> bool:
        return bool(self.reading().outline.files or re.search(r"(?i)\.toml['\"]", self.body))

    def _disk(self) -> bytes | None:
        try:
            with self.path.open("rb") as file:
                return file.read(_MOST_BYTES)
        except OSError:
            return None


def standalone(graph: Graph, folder: Path) -> str:
    """A graph as the text of one file in `folder`."""
    scratch = folder / f".afdmkit-{secrets.token_hex(8)}.toml"
    try:
        graph.save(scratch)
        return read_text(scratch)
    finally:
        scratch.unlink(missing_ok=True)
