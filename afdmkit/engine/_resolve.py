"""From a flowgraph's tables and settings to block instances."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from afdmkit._errors import InputError, unknown
from afdmkit.engine._addresses import is_address, stand_ins, type_for_address
from afdmkit.engine._block import NAME, Block, given_parameters, parameters_of
from afdmkit.engine._document import variable_in
from afdmkit.engine._facts import same
from afdmkit.engine._graph import Graph
from afdmkit.engine._parameters import Parameter, plain
from afdmkit.engine._problems import Problems
from afdmkit.engine._registry import check_declarations, registry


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


@dataclass
class Instances:
    """A graph's blocks. Those in `broken` have ports, but no valid parameters."""

    blocks: dict[str, Block] = field(default_factory=dict)
    broken: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def instantiate(graph: Graph, problems: Problems, prefix: str = "", *, fresh: bool) -> Instances:
    """Build every block that can be built. Unless `fresh`, the user's own instances are used."""
    built = Instances()
    used: set[str] = set()
    ignored: dict[str, tuple[str, str]] = {}
    for setting in graph._document.settings:
        with problems.caught():
            graph._check_setting(setting)
    for name in graph._document.blocks:
        with problems.caught(f"block {prefix + name!r}", prefix + name):
            block_type, values = _type_and_values(graph, name)
            for key in _inapplicable(graph, name, block_type, values):
                value = values.pop(key)
                if value.set_by_user and value.value != graph._document.variables[value.setting]:
                    lack = f"{block_type.name} has no parameter {key!r}"
                    ignored[value.setting] = name, lack
                    usual = _usual_type(graph, name)
                    if usual and key in parameters_of(usual):
                        built.warnings.append(f"{lack}, so {value.setting} does not affect it.")
            used.update(value.setting for value in values.values())
            built.blocks[name] = object.__new__(block_type)
            built.broken.add(name)
            if block := _build(graph, name, block_type, values, problems, prefix, fresh):
                built.blocks[name] = block
                built.broken.remove(name)
    for setting in ignored.keys() - used:
        name, lack = ignored[setting]
        problems.add(f"{setting} is set, but {lack}. Leave it at its default.", prefix + name)
    return built


def build_block(graph: Graph, name: str) -> Block:
    """A new instance of one block, with the graph's settings."""
    problems, block = Problems(), None
    with problems.caught(f"block {name!r}", name):
        block_type, values = _type_and_values(graph, name)
        for key in _inapplicable(graph, name, block_type, values):
            del values[key]
        block = _build(graph, name, block_type, values, problems, "", fresh=True)
    problems.require_none()
    assert block is not None
    return block


def known_type(graph: Graph, block: str) -> type[Block] | None:
    """The class of a block, if its type can be found."""
    try:
        return _type_and_values(graph, block)[0]
    except InputError:
        return None


def _type_and_values(graph: Graph, block: str) -> tuple[type[Block], dict[str, Value]]:
    if not NAME.fullmatch(block):
        raise InputError("a block's name has only letters, digits and _.")
    values = block_values(graph, block)
    block_type = _block_type(graph, block, values.pop("type", None))
    given = {key: one.value for key, one in values.items() if isinstance(one.value, str)}
    if block not in graph._instances or any(one.set_by_user for one in values.values()):
        block_type = type_for_address(block_type, given)
    return block_type, values


def _build(
    graph: Graph,
    name: str,
    block_type: type[Block],
    values: dict[str, Value],
    problems: Problems,
    prefix: str,
    fresh: bool,
) -> Block | None:
    """The block, or None if any of its parameters is wrong."""
    instance, arguments = graph._instances.get(name), {}
    untouched = not any(value.set_by_user for value in values.values())
    own = instance is not None and type(instance) is block_type and untouched
    for key in _left_to_block(graph, name, block_type, values):
        del values[key]
    for key, value in values.items():
        with problems.caught(f"block {prefix + name!r}", prefix + name, parameter=key):
            arguments[key] = _argument(graph, block_type, key, value, as_path=not own)
    if len(arguments) < len(values):
        return None
    if instance is None or not own:
        for key, parameter in parameters_of(block_type).items():
            if parameter.required and key not in arguments:
                message = f"{key} is not set; it must be {parameter.expected}."
                problems.add(f"block {prefix + name!r}: {message}", prefix + name, parameter=key)
                return None
        return block_type(**arguments)
    block = copy.copy(instance) if fresh else instance
    for key, value in given_parameters(block).items():
        # An attribute that was assigned has not yet been given its declared type.
        if key in arguments and type(value) is not type(arguments[key]):
            setattr(block, key, arguments[key])
    return block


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
    by_variable = not chosen.setting.endswith(".type")
    if usual and by_variable and block_type.category not in (usual.category, Block.category):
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
    table = document.blocks[block]
    lacked = [
        key
        for key in values
        if key not in parameters_of(block_type) and f"{block}.{key}" not in document.settings
    ]
    if not lacked:
        return []
    if variable_in(table["type"]) or f"{block}.type" in document.settings:
        known = {key for other in registry().blocks.values() for key in parameters_of(other)}
    else:
        # An address swaps a block too.
        written = registry().blocks.get(table["type"], block_type)
        others = (written, *stand_ins(block_type))
        known = {key for other in others for key in parameters_of(other)}
        known &= {key for key, value in table.items() if variable_in(value)}
    return [key for key in lacked if key in known]


def _left_to_block(
    graph: Graph, block: str, block_type: type[Block], values: dict[str, Value]
) -> list[str]:
    """Variables that nobody chose, and that only restate this type's or the usual type's default.

    They count as unset, so that the block can use its own default or derive the value.
    """
    usual = _usual_type(graph, block)
    own = parameters_of(block_type)
    offered = parameters_of(usual) if usual else {}
    return [
        key
        for key, (value, setting, set_by_user) in values.items()
        if not set_by_user and key in own and not own[key].required
        if setting not in graph._chosen
        if _restates(value, offered.get(key)) or ("." not in setting and _restates(value, own[key]))
    ]


def _restates(value: Any, parameter: Parameter | None) -> bool:
    if parameter is None or isinstance(value, bool) != isinstance(parameter.default, bool):
        return False
    return same(value, parameter.default)


def _argument(
    graph: Graph, block_type: type[Block], key: str, given: Value, *, as_path: bool
) -> Any:
    parameter = parameters_of(block_type).get(key)
    if parameter is None:
        raise unknown(f"{block_type.name} parameter", key, parameters_of(block_type))
    try:
        value = parameter.validate(given.value)
    except InputError as error:
        named = given.setting.rpartition(".")[2] == key
        raise InputError(f"{error}{'' if named else f' It is set by {given.setting}.'}") from None
    if as_path and parameter.path and isinstance(value, str) and value and not is_address(value):
        folder = Path() if given.set_by_user else graph._folders.get(given.setting, Path())
        value = plain(folder / Path(value).expanduser())
    return value
