"""Settings that a block's file holds for the rest of the flowgraph."""

from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from afdmkit._errors import InputError
from afdmkit.engine._block import Block, parameters_of, take_warnings
from afdmkit.engine._document import bundled, uses_of
from afdmkit.engine._graph import Graph
from afdmkit.engine._problems import blaming
from afdmkit.engine._resolve import build_block, known_type


def with_suggestions(graph: Graph) -> tuple[Graph, list[str]]:
    """The graph with what its blocks suggest, and their warnings. The user's settings win."""
    notes: list[str] = []
    for name in list(graph._document.blocks):
        block_type = known_type(graph, name)
        if name in graph._instances or not _suggests(block_type):
            continue
        block, given = build_block(graph, name), _given(graph)
        with blaming(f"block {name!r}"):
            taken = {
                key: value
                for key, value in block.suggested_settings(given).items()
                if key not in given and _is_open(graph, key, value)
            }
            graph = graph._copy()
            graph._document.settings |= taken
            for key, value in taken.items():
                _require_data(graph, key, value)
        notes += [f"{name}: {text}" for text in take_warnings(block)]
    return graph, notes


def _suggests(block_type: type[Block] | None) -> bool:
    return block_type is not None and block_type.suggested_settings is not Block.suggested_settings


def _given(graph: Graph) -> dict[str, Any]:
    """What the user set, on the command line or in a flowgraph of their own."""
    ours = {path.parent for path in bundled().values()}
    chosen = (name for name in graph._chosen if graph._folders.get(name) not in ours)
    return {name: graph._document.variables[name] for name in chosen} | graph._document.settings


def _is_open(graph: Graph, setting: str, value: Any) -> bool:
    """Whether the flowgraph has this setting, and `value` changes it."""
    document = graph._document
    block, _, key = setting.partition(".")
    if key:
        return block in document.blocks and key not in document.blocks[block]
    return setting in document.variables and document.variables[setting] != value


def _require_data(graph: Graph, setting: str, value: Any) -> None:
    """A file's settings are data: they must suit their parameters, and name no other file."""
    for use in [setting] if "." in setting else uses_of(setting, graph._document):
        block, _, key = use.partition(".")
        with blaming(f"the stored setting {setting!r:.80}"):
            block_type = known_type(graph, block)
            parameter = parameters_of(block_type).get(key) if block_type else None
            if parameter is None:
                continue
            options = get_args(parameter.annotation)
            words = [get_args(kind) for kind in options if get_origin(kind) is Literal]
            named = isinstance(value, str | Path) and not any(value in some for some in words)
            if parameter.path and named and value:
                raise InputError(
                    "it names a file, and stored settings open none. "
                    f"To allow it, add --set {setting}={value!s:.200}."
                )
            parameter.validate(value)
