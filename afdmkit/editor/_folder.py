"""The folder where the editor started, outside which it reads and writes nothing."""

import os
import re
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

from afdmkit import InputError, Problem
from afdmkit.inspection import Outline, bundled_flowgraphs

# The Open dialog must come at once, even where the editor started in a home folder.
_MOST_FOLDERS = 200
_NOT_THE_USERS = ("__pycache__", "node_modules", "site-packages", "venv")


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root.resolve()

    def holds(self, path: str | Path) -> bool:
        """Links are followed, so one that leads out of the folder is outside it."""
        try:
            return (self.root / path).resolve().is_relative_to(self.root)
        except (OSError, RuntimeError, ValueError):
            return False

    def file(self, name: str | Path, *suffixes: str) -> Path:
        if not self.holds(name):
            raise InputError(self._refusal(name))
        path = (self.root / name).resolve()
        if path.suffix.lower() not in suffixes:
            raise InputError(f"{name} must end in {' or '.join(suffixes)}.")
        return path

    def name_of(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()

    def free(self, path: Path) -> Path:
        """`path`, or the first of NAME-2, NAME-3 and so on that does not exist."""
        names = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
        return next(name for name in names if not os.path.lexists(name))

    def listing(self, *suffixes: str) -> list[str]:
        found = (path for path in self._files() if path.suffix.lower() in suffixes)
        return sorted(self.name_of(path) for path in found if self.holds(path))

    def strays(self, outline: Outline) -> list[Problem]:
        """A problem for each parameter that names a file outside the folder."""
        stock = bundled_flowgraphs()["link"].parent
        problems = []
        for setting, path in outline.files:
            # A bundled flowgraph may give such a parameter a plain word, such as zadoff_chu.
            word = path.parent == stock and not path.suffix
            # An ipc address is a socket in the file system.
            if not word and not self.holds(re.sub(r"(?i)^ipc:", "", str(path))):
                block, _, key = setting.partition(".")
                problems.append(Problem(self._refusal(path), block.split("/")[0], parameter=key))
        return problems

    def _refusal(self, path: str | Path) -> str:
        return (
            f"{path} is outside {self.root}, where the editor started. Move it there, or start "
            "the editor in a folder that holds it."
        )

    def _files(self) -> Iterator[Path]:
        for folder, inner, names in islice(os.walk(self.root), _MOST_FOLDERS):
            inner[:] = [name for name in inner if name[0] != "." and name not in _NOT_THE_USERS]
            yield from (Path(folder, name) for name in names if name[0] != ".")
