"""Writing a flowgraph as TOML."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from afdmkit._errors import InputError
from afdmkit.engine._addresses import is_address
from afdmkit.engine._block import Block, parameters_of
from afdmkit.engine._document import Document, uses_of, variable_in
from afdmkit.engine._facts import same
from afdmkit.engine._parameters import Parameter, plain, shown
from afdmkit.engine._registry import registry
from afdmkit.formats._atomic import replacing

_MOST_VALUES = 100_000


def save(
    document: Document,
    classes: Mapping[str, type[Block]],
    folders: Mapping[str, Path],
    chosen: Collection[str],
    path: Path,
    force: bool,
) -> None:
    """`folders` says where the document's paths start, and `chosen` which variables are set."""
    if path.suffix.lower() != ".toml":
        raise InputError(f"a flowgraph is a TOML file. Name it {path.with_suffix('.toml')}.")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Pass force=True to replace it, or choose another name.")
    for name, block_type in classes.items():
        _require_findable(name, block_type)
    values = _Values(document, classes, path.parent)
    tables = document.model_dump(exclude_defaults=True, exclude={"variables", "blocks", "settings"})
    tables["variables"] = {
        name: values.saved(name, value, folders.get(name, Path()))
        for name, value in document.variables.items()
        if uses_of(name, document)
    }
    tables["blocks"] = {
        block: {
            key: values.saved(f"{block}.{key}", value, folders.get(f"{block}.{key}", Path()))
            for key, value in table.items()
        }
        for block, table in document.blocks.items()
    }
    # In one file, only a setting can say that a value equal to its default was chosen.
    settings = {name: document.variables[name] for name in chosen if values.is_default(name)}
    tables["settings"] = {
        name: values.saved(name, value, None)
        for name, value in (settings | document.settings).items()
    }
    tables["sweep"] = {
        name: [values.saved(name, value, None) for value in swept]
        for name, swept in document.sweep.items()
    }
    with replacing([path]) as (file,):
        file.write(_laid_out(tables).encode())


class _Values:
    """Turns the values of variables and "BLOCK.PARAMETER"s into ones that TOML holds."""

    def __init__(
        self, document: Document, classes: Mapping[str, type[Block]], folder: Path
    ) -> None:
        self._document, self._folder = document, folder
        self._classes = registry().blocks | dict(classes)

    def saved(self, name: str, value: Any, start: Path | None) -> Any:
        """A path starts at `start`; with None it starts wherever afdmkit is run."""
        if isinstance(value, type) and issubclass(value, Block):
            _require_findable(value.name, value)
            return value.name
        parameters = self._parameters(name)
        large = isinstance(value, np.ndarray) and value.size > _MOST_VALUES
        data = None if large else plain(value)
        if not (_is_data(data) and all(_survives(value, data, known) for known in parameters)):
            raise InputError(
                f"{name} is {shown(value)}, which a TOML file cannot hold. It takes text, numbers "
                f"and lists of up to {_MOST_VALUES:,}; put code in a plugin and samples in a file."
            )
        is_path = any(known.path for known in parameters) and not variable_in(data)
        if not (is_path and isinstance(data, str) and data) or is_address(data):
            return data
        file = ((start or Path()) / Path(data).expanduser()).absolute()
        if start and not Path(data).expanduser().is_absolute():
            # Between two of Windows' drives there is no relative path.
            with suppress(ValueError):
                file = Path(os.path.relpath(file, self._folder))
        return file.as_posix()

    def is_default(self, variable: str) -> bool:
        value = self._document.variables[variable]
        restated = any(same(value, known.default) for known in self._parameters(variable))
        return restated and variable not in self._document.sweep

    def _parameters(self, name: str) -> list[Parameter]:
        found = []
        for use in [name] if "." in name else uses_of(name, self._document):
            block, _, key = use.partition(".")
            chosen = self._document.settings.get(f"{block}.type")
            chosen = chosen or self._document.blocks.get(block, {}).get("type")
            if variable := variable_in(chosen):
                chosen = (self._document.variables | self._document.settings).get(variable)
            block_type = self._classes.get(str(chosen))
            if block_type and key in parameters_of(block_type):
                found.append(parameters_of(block_type)[key])
        return found


def _require_findable(name: str, block_type: type[Block]) -> None:
    """A file names its blocks, so the name must lead back to this class."""
    if registry().blocks.get(name) is not block_type:
        raise InputError(
            f"no plugin offers the class {block_type.__name__} as {name!r}, so a file could not "
            "name it. Put it in a file of its own, and load that with afdmkit.load_plugin()."
        )


def _is_data(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_data(entry) for key, entry in value.items())
    if isinstance(value, list):
        return all(map(_is_data, value))
    return isinstance(value, str | int | float)


def _survives(value: Any, data: Any, parameter: Parameter) -> bool:
    """Whether a block that reads `data` gets `value`. Complex arrays, for one, come back real."""
    if variable_in(data):
        return True
    try:
        before, after = parameter.validate(value), parameter.validate(data)
    except InputError:
        # A graph may be saved with its mistakes.
        return True
    if isinstance(before, np.ndarray):
        after = np.asarray(after)
        return after.dtype == before.dtype and np.array_equal(before, after, equal_nan=True)
    return same(before, after)


def _laid_out(tables: dict[str, Any]) -> str:
    """As the bundled files: one chain to a line, and one block to a line."""
    written = tomlkit.document()
    lines = {key: value for key, value in tables.items() if not isinstance(value, dict)}
    for key, value in lines.items():
        written[key] = tomlkit.item(value).multiline(True) if key == "connect" else value
    for key in ("variables", "blocks", "record", "metrics", "settings", "sweep"):
        if tables.get(key):
            written[key] = {name: _inline(value) for name, value in tables[key].items()}
    written.update({key: tables[key] for key in ("stop", "plots") if key in tables})
    return tomlkit.dumps(written)


def _inline(value: Any) -> Any:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _inline(entry) for key, entry in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value
