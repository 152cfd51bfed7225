"""From a flowgraph's tables and settings to block instances."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from afdmkit._errors import InputError, RunError, unknown
from afdmkit.engine._block import NAME, Block, parameters_of
from afdmkit.engine._document import variable_in
from afdmkit.engine._graph import Graph
from afdmkit.engine._parameters import plain
from afdmkit.engine._registry import check_declarations, explain, registry


class Value(NamedTuple):
    """A parameter's value, and the variable or "BLOCK.PARAMETER" that supplied it."""

    value: Any
    setting: str
    set_by_user: bool


def block_values(graph: Graph, block: str) -> dict[str, Value]:
    """A block's type and parameters, with variables and settings filled in."""
    document = graph._document
    values = {}
    for key, written in document.blocks[block].items():
        variable = variable_in(written)
        if variable is None:
            values[key] = Value(written, f"{block}.{key}", False)
        elif variable in document.variables:
            values[key] = Value(graph._value(variable), variable, variable in document.settings)
        else:
            raise unknown("variable", variable, document.variables)
    for setting, value in document.settings.items():
        owner, _, key = setting.partition(".")
        if owner == block and key:
            values[key] = Value(value, setting, True)
    return values


def instantiate(graph: Graph, *, fresh: bool) -> tuple[dict[str, Block], list[str]]:
    """The graph's blocks and any warnings. Unless `fresh`, the user's own instances are used."""
    blocks = {}
    warnings = []
    used: set[str] = set()
    ignored: dict[str, str] = {}
    for setting in graph._document.settings:
        graph._check_setting(setting)
    for name in graph._document.blocks:
        with blaming(f"block {name!r}"):
            if not NAME.fullmatch(name):
                raise InputError("a block's name has only letters, digits and _.")
            values = block_values(graph, name)
            block_type = _block_type(graph, name, values.pop("type", None))
            for key in _inapplicable(graph, name, block_type, values):
                value = values.pop(key)
                if value.set_by_user and value.value != graph._document.variables[value.setting]:
                    ignored[value.setting] = f"{block_type.name} has no parameter {key!r}"
                    usual = _usual_type(graph, name)
                    if usual and key in parameters_of(usual):
                        warnings.append(
                            f"{ignored[value.setting]}, so {value.setting} does not affect it."
                        )
            for key in _left_to_block(graph, name, block_type, values):
                del values[key]
            used.update(value.setting for value in values.values())
            instance = graph._instances.get(name)
            untouched = not any(value.set_by_user for value in values.values())
            if instance is not None and type(instance) is block_type and untouched:
                blocks[name] = copy.copy(instance) if fresh else instance
            else:
                blocks[name] = block_type(**_arguments(graph, block_type, values))
    for setting in ignored.keys() - used:
        raise InputError(f"{setting} is set, but {ignored[setting]}. Leave it at its default.")
    return blocks, warnings


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put `place` in front of any error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except RunError:
        raise
    except Exception as error:
        raise RunError(f"{place} failed while being set up: {explain(error)}") from error


def _block_type(graph: Graph, block: str, chosen: Value | None) -> type[Block]:
    if chosen is None:
        raise InputError('it has no type. Add type = "NAME"; `afdmkit blocks` lists the names.')
    instance = graph._instances.get(block)
    usual = _usual_type(graph, block)
    if instance is not None and not chosen.set_by_user:
        block_type = type(instance)
    elif isinstance(chosen.value, str) and chosen.value in graph._classes:
        block_type = graph._classes[chosen.value]
    else:
        block_type = registry().find(chosen.value, usual.category if usual else None)
    if usual and block_type.category not in (usual.category, Block.category):
        raise InputError(
            f"{chosen.value} is listed under {block_type.category}, not {usual.category}. "
            "`afdmkit blocks` shows the choices."
        )
    check_declarations(block_type)
    return block_type


def _usual_type(graph: Graph, block: str) -> type[Block] | None:
    """The type that a swappable block has unless the user picks another."""
    variable = variable_in(graph._document.blocks[block].get("type"))
    return registry().blocks.get(str(graph._document.variables.get(variable or "")))


def _inapplicable(
    graph: Graph, block: str, block_type: type[Block], values: dict[str, Value]
) -> list[str]:
    """What a swappable block's table offers for other types than the one chosen."""
    document = graph._document
    if not variable_in(document.blocks[block]["type"]) and f"{block}.type" not in document.settings:
        return []
    known = {key for other in registry().blocks.values() for key in parameters_of(other)}
    return [
        key
        for key in values
        if key in known - parameters_of(block_type).keys()
        and f"{block}.{key}" not in document.settings
    ]


def _left_to_block(
    graph: Graph, block: str, block_type: type[Block], values: dict[str, Value]
) -> list[str]:
    """Values that only restate the usual type's default, where the chosen type has its own."""
    usual = _usual_type(graph, block)
    offered, own = parameters_of(usual) if usual else {}, parameters_of(block_type)
    return [
        key
        for key, (value, _, set_by_user) in values.items()
        if not set_by_user and key in offered and key in own and not own[key].required
        if value == offered[key].default
    ]


def _arguments(graph: Graph, block_type: type[Block], values: dict[str, Value]) -> dict[str, Any]:
    arguments = {}
    for key, (value, setting, set_by_user) in values.items():
        parameter = parameters_of(block_type).get(key)
        if parameter is None:
            raise unknown(f"{block_type.name} parameter", key, parameters_of(block_type))
        try:
            value = parameter.validate(value)
        except InputError as error:
            origin = "" if setting.rpartition(".")[2] == key else f" It is set by {setting}."
            raise InputError(f"{error}{origin}") from None
        if parameter.path and isinstance(value, str) and value:
            folder = Path() if set_by_user or graph._folder is None else graph._folder
            value = plain(folder / Path(value).expanduser())
        arguments[key] = value
    return arguments
