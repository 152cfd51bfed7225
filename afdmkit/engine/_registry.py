"""Finding blocks. Every one arrives through the `afdmkit_blocks` hook, ours included."""

import hashlib
import os
import sys
import traceback
import types
from collections.abc import Callable, Iterable
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path

import cloudpickle
import pluggy

from afdmkit._errors import InputError, unknown
from afdmkit._text import read_text
from afdmkit.engine._block import NAME, Block, parameters_of
from afdmkit.engine._stream import Port

hookimpl = pluggy.HookimplMarker("afdmkit")
_hookspec = pluggy.HookspecMarker("afdmkit")


@_hookspec
def afdmkit_blocks() -> Iterable[type[Block]]:  # type: ignore[empty-body]
    """Return the block classes that this plugin adds."""


class Registry:
    """The blocks of all plugins by name, and what went wrong while loading the others."""

    def __init__(self) -> None:
        self.blocks: dict[str, type[Block]] = {}
        self.origins: dict[str, str] = {}
        self.versions: dict[str, str] = {}
        self.problems: dict[str, list[str]] = {}
        self._manager = pluggy.PluginManager("afdmkit")
        self._manager.add_hookspecs(sys.modules[__name__])

    def load_installed(self) -> None:
        found = entry_points(group="afdmkit")
        # Ours go first, so that no plugin can take one of their names.
        for entry in sorted(
            found, key=lambda entry: (entry.module != "afdmkit_blocks", entry.name)
        ):
            version = f"{entry.dist.name} {entry.dist.version}" if entry.dist else ""
            taken = entry.name in self.versions
            self.load(entry.value if taken else entry.name, version, entry.load)

    def load_file(self, path: Path) -> None:
        source = read_text(path)
        version = f"sha256 {hashlib.sha256(source.encode()).hexdigest()[:16]}"
        taken = self._manager.get_plugin(path.name)
        if taken is not None and taken.__file__ != str(path.resolve()):
            self.load(str(path), version, partial(_import_file, path, source))
        else:
            self.load(path.name, version, partial(_import_file, path, source))

    def load(self, plugin: str, version: str, importer: Callable[[], object]) -> None:
        """Add a plugin's blocks, in place of any it had. A failure is noted, never raised."""
        self._forget(plugin)
        self.versions[plugin] = version
        try:
            self._manager.register(importer(), plugin)
            others = [module for name, module in self._manager.list_name_plugin() if name != plugin]
            answers = self._manager.subset_hook_caller("afdmkit_blocks", others)()
            offered = [block for answer in answers for block in answer]
        except (Exception, SystemExit) as error:
            self.problems[plugin] = [f"plugin {plugin} failed to load: {explain(error)}"]
            return
        problems = [self._add(block, plugin) for block in offered]
        if not offered:
            problems = ["it adds no block. Return them from an @afdmkit.hookimpl afdmkit_blocks()."]
        self.problems[plugin] = [f"plugin {plugin}: {text}" for text in problems if text]

    def all_problems(self) -> list[str]:
        return [text for texts in self.problems.values() for text in texts]

    def find(self, name: object, category: str | None = None) -> type[Block]:
        """The block called `name`. `category` narrows the choices that an error lists."""
        for spelling in (name, str(name).lower()):
            if isinstance(spelling, str) and spelling in self.blocks:
                return self.blocks[spelling]
        choices = [key for key, block in self.blocks.items() if category in (None, block.category)]
        advice = self.all_problems() or [
            "For a plugin's block, install it or pass --plugin FILE.py."
        ]
        raise InputError("\n".join([str(unknown(category or "block", name, choices)), *advice]))

    def _add(self, block: object, plugin: str) -> str | None:
        if not (isinstance(block, type) and issubclass(block, Block)):
            return f"{block!r} is not a Block class, and is left out."
        if block.name in self.blocks:
            return (
                f"the name {block.name!r} belongs to plugin {self.origins[block.name]}, so "
                f"{block.__name__} is left out. Give it another `name`."
            )
        try:
            check_declarations(block)
        except Exception as error:
            return f"{block.__name__} is left out: {error}"
        self.blocks[block.name] = block
        self.origins[block.name] = plugin
        return None

    def _forget(self, plugin: str) -> None:
        if self._manager.has_plugin(plugin):
            self._manager.unregister(name=plugin)
        for name in [name for name, origin in self.origins.items() if origin == plugin]:
            del self.blocks[name], self.origins[name]


@cache
def registry() -> Registry:
    """The registry of this process, with the installed plugins loaded."""
    loaded = Registry()
    loaded.load_installed()
    return loaded


def load_plugin(path: str | Path) -> None:
    """Add the blocks of a loose Python file. Loading it again picks up changes."""
    registry().load_file(Path(path))


def check_declarations(block: type[Block]) -> None:
    parameters_of(block)
    if not NAME.fullmatch(str(block.name)):
        raise InputError(f"{block.name!r} cannot name a block. Use letters, digits and _.")
    for side in (block.inputs, block.outputs):
        if not isinstance(side, tuple | list) or not all(isinstance(port, Port) for port in side):
            raise InputError('inputs and outputs are tuples of ports, such as (Port("in"),).')


def explain(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed."""
    library = ("site-packages", "<frozen", f"{Path(__file__).parents[1]}{os.sep}")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(part in frame.filename for part in library)]
    places = [f" ({Path(frame.filename).name}, line {frame.lineno})" for frame in own or frames]
    place = places[-1] if places and not isinstance(error, SyntaxError) else ""
    return f"{type(error).__name__}: {error}{place}"


def _import_file(path: Path, source: str) -> types.ModuleType:
    place = str(path.resolve())
    module = types.ModuleType(f"afdmkit_loose_{hashlib.sha256(place.encode()).hexdigest()[:12]}")
    module.__file__ = place
    sys.modules[module.__name__] = module
    exec(compile(source, place, "exec"), vars(module))
    # Workers cannot import a loose file, so its classes travel with the task.
    cloudpickle.register_pickle_by_value(module)
    if not hasattr(module, "afdmkit_blocks"):
        defined = [
            value
            for name, value in vars(module).items()
            if isinstance(value, type) and issubclass(value, Block) and not name.startswith("_")
            if value.__module__ == module.__name__
        ]
        vars(module)["afdmkit_blocks"] = lambda: defined
    hookimpl(vars(module)["afdmkit_blocks"])
    return module
