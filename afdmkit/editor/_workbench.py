"""What the page can ask for. All tabs share one session, so a reload loses nothing."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from afdmkit import Capture, Graph, InputError, Problem, load_plugin
from afdmkit.editor._document import OpenFile, standalone
from afdmkit.editor._folder import Folder
from afdmkit.editor._form_edits import FormEdit
from afdmkit.editor._graph_edits import GraphEdit
from afdmkit.editor._panels import Json
from afdmkit.editor._picture import equivalents, palette, picture, problems_of
from afdmkit.editor._runner import Runner
from afdmkit.inspection import (
    bundled_flowgraphs,
    installed_blocks,
    plugin_problems,
    read_text,
    recorded_graph,
    tables_of,
)

_EDITS = {
    **dict.fromkeys(("add", "connect", "remove", "rename", "move", "paste"), GraphEdit),
    **dict.fromkeys(("set", "swap", "record", "sweep", "assign"), FormEdit),
}
_TO_THE_WORKER = ("watch", "unwatch", "seek")
_CAPTURES = (".h5", ".hdf5")
# JavaScript holds whole numbers of this many digits exactly.
_SEED_DIGITS = 15


class Workbench:
    """`publish` sends a message to every page. Requests must come one at a time."""

    def __init__(
        self,
        root: Path,
        publish: Callable[[Json], None],
        allow: Sequence[str] = (),
        workers: int | None = None,
    ) -> None:
        self.folder, self._publish = Folder(root), publish
        self.runner = Runner(self.folder.root, publish)
        self.document = self._new("untitled", "")
        self.plugins: list[Path] = []
        self._allow, self._workers, self._seed, self._opened = list(allow), workers, 0, 0
        self._checked: tuple[object, list[Problem]] = (None, [])
        self._stale = False

    def ask(self, request: str, arguments: Json) -> Json:
        """The answer goes to the page that asked. A change of the document goes to all."""
        if request in _TO_THE_WORKER:
            self.runner.send(request, **arguments)
            return {}
        if request in _EDITS:
            edit = _EDITS[request](self.document)
            getattr(edit, request)(**arguments)
            self._show()
            return {"notice": edit.notice, "created": edit.created}
        action = getattr(self, f"do_{request}", None)
        if action is None:
            raise InputError(f"the editor knows no request {request!r}. Reload the page.")
        return action(**arguments) or {}

    def do_hello(self) -> None:
        self._publish({"palette": palette(), "run": self.runner.status})
        self._show()
        if self.runner.started:
            self.runner.send("refresh")

    def do_files(self) -> Json:
        stock = bundled_flowgraphs()
        return {
            "bundled": {name: tables_of(Graph.load(stock[name]))["description"] for name in stock},
            "flowgraphs": self.folder.listing(".toml"),
            "captures": self.folder.listing(*_CAPTURES),
            "plugins": self.folder.listing(".py"),
        }

    def do_open(self, name: str = "", bundled: bool = False) -> None:
        """Open a flowgraph or a capture. With no name, start from nothing."""
        capture = None
        if not name:
            document = self._new("untitled", "")
        elif bundled and name in bundled_flowgraphs():
            document = self._new(name, read_text(bundled_flowgraphs()[name]))
        elif (path := self.folder.file(name, ".toml", *_CAPTURES)).suffix.lower() == ".toml":
            document = OpenFile(self.folder, path)
        else:
            with Capture(capture := path) as opened:
                text = standalone(recorded_graph(opened), self.folder.root)
                document, self._seed = self._new(path.stem, text), opened.seed
        self.document = document
        self._opened += 1
        if capture:
            self.runner.send("open", path=capture, plugins=self.plugins)
        elif self.runner.started:
            self.runner.send("clear")
        self._show()

    def do_save(self, name: str = "", force: bool = False) -> Json:
        name = f"{name}.toml" if name and not Path(name).suffix else name
        path = self.folder.file(name or self.document.path, ".toml")
        if not force and (conflict := self.document.conflict(path)):
            return {"conflict": conflict}
        self.document.save(path, force=force)
        self._show()
        return {"notice": f"Saved {self.folder.name_of(path)}."}

    def do_poll(self) -> None:
        """Follow a change on disk, unless that would take the place of unsaved work."""
        stale = self.document.changed_on_disk
        if stale and not self.document.dirty:
            self.do_reload()
        elif stale != self._stale:
            self._show()

    def do_reload(self) -> None:
        self.folder.file(self.document.path, ".toml")
        self.document.reload()
        self._show()

    def do_text(self, text: str) -> None:
        self.document.replace(text)
        self._show()

    def do_undo(self) -> None:
        self.document.undo()
        self._show()

    def do_redo(self) -> None:
        self.document.redo()
        self._show()

    def do_copy(self, blocks: list[str]) -> Json:
        return {"text": GraphEdit(self.document).copy(blocks)}

    def do_seed(self, text: str) -> None:
        if not text.strip().isdecimal() or len(text) > _SEED_DIGITS:
            raise InputError(f"the seed is a whole number of up to {_SEED_DIGITS} digits.")
        self._seed = int(text)
        self._show()

    def do_plugin(self, name: str) -> Json:
        """This runs the file's code, which is why no flowgraph can ask for it."""
        before = installed_blocks()
        self.load(self.folder.file(name, ".py"))
        added = [key for key, block in installed_blocks().items() if before.get(key) is not block]
        self.do_hello()
        if problems := plugin_problems():
            raise InputError("\n".join(problems))
        return {"notice": f"{name} gives {', '.join(added) or 'no blocks'}."}

    def load(self, plugin: Path) -> None:
        load_plugin(plugin)
        self.plugins = list(dict.fromkeys([*self.plugins, plugin.resolve()]))
        self.document.forget()

    def do_run(self, live: bool = False) -> None:
        self.document.forget()
        self._show()
        if problems := self._problems():
            more = f" There are {len(problems) - 1} more under Problems." * (len(problems) > 1)
            raise InputError(f"cannot run yet: {problems[0].message}{more}")
        options: dict[str, Any] = {
            "seed": self._seed,
            "workers": self._workers,
            "allow": self._allow,
        }
        path, text = self.document.path, self.document.body
        self.runner.send(
            "run", path=path, text=text, live=live, plugins=self.plugins, options=options
        )

    def do_replay(self, block: str, kind: str) -> None:
        if kind not in installed_blocks():
            raise InputError(f"no block is called {kind!r}.")
        self.runner.send(
            "replay", block=block, kind=kind, plugins=self.plugins, workers=self._workers
        )

    def do_tune(self, name: str, value: float) -> None:
        if self.runner.status["state"] in ("running", "live", "starting"):
            self.runner.send("set", name=name, value=float(value))

    def do_stop(self) -> None:
        self.runner.stop()

    def _new(self, stem: str, text: str) -> OpenFile:
        return OpenFile(self.folder, self.folder.free(self.folder.root / f"{stem}.toml"), text)

    def _problems(self) -> list[Problem]:
        if self._checked[0] is not self.document.reading():
            self._checked = self.document.reading(), problems_of(self.document)
        return self._checked[1]

    def _show(self) -> None:
        shown = picture(self.document, self._problems())
        self._stale = shown["stale"]
        plugins = [self.folder.name_of(p) if self.folder.holds(p) else str(p) for p in self.plugins]
        shown |= equivalents(shown["name"], plugins, self._allow, self._seed)
        self._publish({"document": shown | {"seed": self._seed, "opened": self._opened}})
