"""Loading plugins, installed or loose. Each kind of thing that they add has its own catalogue."""

import hashlib
import os
import re
import sys
import traceback
import types
from collections.abc import Callable
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import cloudpickle
import pluggy

from afdmkit._text import read_text

STOCK_BLOCKS = "afdmkit_blocks"
hookimpl = pluggy.HookimplMarker("afdmkit")
hookspec = pluggy.HookspecMarker("afdmkit")

Member = TypeVar("Member")
Importer = Callable[[], object]


class Catalogue(Generic[Member]):
    """The subclasses of `base` that plugins return from `hook`, by name, and what went wrong."""

    hook: ClassVar[Callable[[], Any]]
    base: ClassVar[type[Any]]

    def __init__(self) -> None:
        self.members: dict[str, type[Member]] = {}
        self.origins: dict[str, str] = {}
        self.versions: dict[str, str] = {}
        self.problems: dict[str, list[str]] = {}
        self._places: dict[str, Path] = {}
        self._hook_name = type(self).hook.__name__
        self._manager = pluggy.PluginManager("afdmkit")
        self._manager.add_hookspecs(sys.modules[type(self).hook.__module__])

    def check(self, member: type[Member]) -> None:
        """Raise an error if `member` is declared wrongly."""
        raise NotImplementedError

    def load_entry(self, entry: EntryPoint) -> None:
        version = f"{entry.dist.name} {entry.dist.version}" if entry.dist else ""
        self.load(entry.value if entry.name in self.versions else entry.name, version, entry.load)

    def load_file(self, file: "LooseFile") -> None:
        place = file.path.resolve()
        taken = self._places.setdefault(file.path.name, place) != place
        plugin = str(file.path) if taken else file.path.name
        self.load(plugin, file.version, partial(self._hook_of, file))

    def load(self, plugin: str, version: str, importer: Importer) -> None:
        """Add a plugin's members, in place of any it had. A failure is noted, never raised."""
        self._forget(plugin)
        self.versions[plugin] = version
        try:
            self._manager.register(importer(), plugin)
            others = [module for name, module in self._manager.list_name_plugin() if name != plugin]
            answers = self._manager.subset_hook_caller(self._hook_name, others)()
            offered = [member for answer in answers for member in answer]
        except (Exception, SystemExit) as error:
            self.problems[plugin] = [f"plugin {plugin} failed to load: {explain(error)}"]
            return
        problems = [self._add(member, plugin) for member in offered]
        self.problems[plugin] = [f"plugin {plugin}: {text}" for text in problems if text]

    def all_problems(self) -> list[str]:
        return [text for texts in self.problems.values() for text in texts]

    def heard_from(self, plugin: str) -> bool:
        """Whether `plugin` offered anything, or failed."""
        return plugin in self.origins.values() or bool(self.problems.get(plugin))

    def _add(self, member: Any, plugin: str) -> str | None:
        if not (isinstance(member, type) and issubclass(member, self.base)):
            return f"{member!r} is not a {self.base.__name__} class, and is left out."
        name = getattr(member, "name", "")
        if name in self.members:
            return (
                f"the name {name!r} belongs to plugin {self.origins[name]}, so "
                f"{member.__name__} is left out. Give it another `name`."
            )
        try:
            self.check(member)
        except Exception as error:
            return f"{member.__name__} is left out: {error}"
        self.members[name] = member
        self.origins[name] = plugin
        return None

    def _forget(self, plugin: str) -> None:
        if self._manager.has_plugin(plugin):
            self._manager.unregister(name=plugin)
        for name in [name for name, origin in self.origins.items() if origin == plugin]:
            del self.members[name], self.origins[name]

    def _hook_of(self, file: "LooseFile") -> types.ModuleType:
        """A plugin with the file's own hook, or else one that offers its public classes."""
        module = file.module()
        defined = [
            value
            for name, value in vars(module).items()
            if isinstance(value, type) and issubclass(value, self.base) and not name.startswith("_")
            if value.__module__ == module.__name__
        ]
        # After `import afdmkit_blocks`, the hook's name stands for that package.
        own = getattr(module, self._hook_name, None)
        plugin = types.ModuleType(module.__name__)
        setattr(plugin, self._hook_name, hookimpl(own if callable(own) else lambda: defined))
        return plugin


class LooseFile:
    """A Python file that is run once, however many catalogues look into it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._source = read_text(path)
        self.version = f"sha256 {hashlib.sha256(self._source.encode()).hexdigest()[:16]}"
        self._outcome: types.ModuleType | BaseException | None = None

    def module(self) -> types.ModuleType:
        if self._outcome is None:
            try:
                self._outcome = self._run()
            except (Exception, SystemExit) as error:
                self._outcome = error
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        return self._outcome

    def _run(self) -> types.ModuleType:
        place = str(self.path.resolve())
        name = f"afdmkit_loose_{hashlib.sha256(place.encode()).hexdigest()[:12]}"
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = place
        exec(compile(self._source, place, "exec"), vars(module))
        # Workers cannot import a loose file, so its classes travel with the task.
        cloudpickle.register_pickle_by_value(module)
        return module


def default_name(cls: type) -> str:
    """The name of a plugin's class that sets none: `MyPilot` gives "my_pilot"."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()


def installed() -> list[EntryPoint]:
    """The installed plugins. Ours goes first, so that no other can take one of its names."""
    found = entry_points(group="afdmkit")
    return sorted(found, key=lambda entry: (entry.module != STOCK_BLOCKS, entry.name))


def explain(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed."""
    library = ("site-packages", "<frozen", f"{Path(__file__).parent}{os.sep}")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(part in frame.filename for part in library)]
    places = [f" ({Path(frame.filename).name}, line {frame.lineno})" for frame in own or frames]
    place = places[-1] if places and not isinstance(error, SyntaxError) else ""
    return f"{type(error).__name__}: {error}{place}"
