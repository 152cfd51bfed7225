"""What all edits share: changing as little of a file as will do, in one step of undo."""

from collections.abc import Callable
from typing import Any

from afdmkit import InputError
from afdmkit.editor._document import OpenFile, Positions, Reading, standalone
from afdmkit.editor._draft import Draft

_WRITTEN_OUT = (
    "A file cannot take away what it inherits, so this one now holds all of its blocks itself. "
    "Undo brings back its extends and include."
)


class Edit:
    """One edit of a document. `notice` then holds anything that the user should be told."""

    def __init__(self, document: OpenFile) -> None:
        self._document, self._now = document, document.reading()
        if self._now.error:
            raise InputError(f"{self._now.error} Mend that in the TOML tab first.")
        self._blocks: dict[str, dict[str, Any]] = self._now.tables["blocks"]
        self._positions: Positions = document.positions
        self.notice = ""
        self.created: list[str] = []

    def _apply(
        self,
        change: Callable[[Draft], None],
        done: Callable[[Reading], bool] = lambda after: True,
        last_resort: Callable[[Draft], None] | None = None,
    ) -> None:
        """Change the file's own tables. If that is not enough, write out the inherited first."""
        document, error = self._document, ""
        for whole, attempt in ((False, change), (True, change), (True, last_resort or change)):
            draft = Draft(document.body)
            inherits = whole and bool(draft.toml.keys() & {"extends", "include"})
            if inherits:
                draft.absorb(standalone(self._now.graph, document.path.parent))
            attempt(draft)
            after = document.reading(str(draft))
            error = error or after.error
            if not after.error and done(after):
                self.notice = _WRITTEN_OUT * inherits
                return document.change(str(draft), self._positions)
        raise InputError(error or "this cannot be written to the file. Change it in the TOML tab.")

    def _unrecord(self, draft: Draft, table: str, name: str) -> None:
        draft.drop(table, name)
        for key in ("table", "signals"):
            if name in draft.toml.get(key, ()):
                draft.toml[key].remove(name)
        if name in self._now.tables["table"] and "table" not in draft.toml:
            draft.toml["table"] = [other for other in self._now.tables["table"] if other != name]

    def _step(self, block: str, port: str, side: str) -> str:
        return block if port == self._now.first_port(block, side) else f"{block}.{port}"
