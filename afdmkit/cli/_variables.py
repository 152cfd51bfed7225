"""What a flowgraph's variables mean, from the comments beside them in its files."""

from collections.abc import Callable
from pathlib import Path

import tomlkit
from tomlkit.items import Item, Table

from afdmkit._text import read_text
from afdmkit.engine._document import read_layers


def meanings(path: Path) -> dict[str, str]:
    """Each variable's first comment. A file that builds on another only comments on its values."""
    return _comments(path, read_layers(path)[1].find)


def _comments(path: Path, find: Callable[[str, Path], Path]) -> dict[str, str]:
    tables = tomlkit.parse(read_text(path))
    names: list[str] = []
    for key in ("extends", "include"):
        named = tables.get(key, [])
        names += [named] if isinstance(named, str) else named
    earlier: dict[str, str] = {}
    for name in names:
        earlier = _comments(find(str(name), path.parent), find) | earlier
    variables = tables.get("variables")
    if not isinstance(variables, Table):
        return earlier
    own = {
        name: item.trivia.comment.lstrip("# ")
        for name in variables
        # A value that is written in several places has no one comment.
        if isinstance(item := variables.item(name), Item) and item.trivia.comment
    }
    return own | earlier
