"""Finding blocks. Every one arrives through the `afdmkit_blocks` hook, ours included."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

from afdmkit._errors import InputError, unknown
from afdmkit._plugins import Catalogue, LooseFile, explain, hookimpl, hookspec, installed
from afdmkit.engine._block import NAME, Block, parameters_of
from afdmkit.engine._stream import Port
from afdmkit.formats._reader import readers

__all__ = ["check_declarations", "explain", "hookimpl", "load_plugin", "registry"]


@hookspec
def afdmkit_blocks() -> Iterable[type[Block]]:  # type: ignore[empty-body]
    """Return the block classes that this plugin adds."""


class Registry(Catalogue[Block]):
    """The blocks of all plugins by name, and what went wrong while loading the others."""

    hook = afdmkit_blocks
    base = Block

    @property
    def blocks(self) -> dict[str, type[Block]]:
        return self.members

    def check(self, member: type[Block]) -> None:
        check_declarations(member)

    def all_problems(self) -> list[str]:
        """Those of the readers too, and the plugins that add neither."""
        idle = [
            f"plugin {plugin}: it adds no block or reader. Return them from an @afdmkit.hookimpl "
            "afdmkit_blocks() or afdmkit_readers()."
            for plugin in self.versions
            if not (self.heard_from(plugin) or readers().heard_from(plugin))
        ]
        return list(dict.fromkeys([*super().all_problems(), *readers().all_problems(), *idle]))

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


@cache
def registry() -> Registry:
    """The registry of this process, with the installed plugins loaded."""
    # Blocks and readers come from the same plugins, so the two catalogues start together.
    readers.cache_clear()
    loaded = Registry()
    for entry in installed():
        loaded.load_entry(entry)
    return loaded


def load_plugin(path: str | Path) -> None:
    """Add the blocks and file readers of a Python file, so that flowgraphs can name them.

    This is what `--plugin FILE.py` does. The file is run, so load only one that you trust. Loading
    it again picks up changes. If its code fails, the next run warns of that.

    Args:
        path: The file. Each public block or reader class that it defines is added, unless it
            chooses them itself with the hooks `afdmkit_blocks` and `afdmkit_readers`.

    Examples:
        >>> from pathlib import Path
        >>> import afdmkit
        >>> code = "import afdmkit_blocks\\nclass MyNoise(afdmkit_blocks.Noise): pass"
        >>> _ = Path("mine.py").write_text(code)
        >>> afdmkit.load_plugin("mine.py")
        >>> afdmkit.check("link", {"noise.type": "my_noise"})
        []
    """
    file = LooseFile(Path(path))
    registry().load_file(file)
    readers().load_file(file)


def check_declarations(block: type[Block]) -> None:
    parameters_of(block)
    if not NAME.fullmatch(str(block.name)):
        raise InputError(f"{block.name!r} cannot name a block. Use letters, digits and _.")
    for side in (block.inputs, block.outputs):
        if not isinstance(side, tuple | list) or not all(isinstance(port, Port) for port in side):
            raise InputError('inputs and outputs are tuples of ports, such as (Port("in"),).')
