"""A flowgraph as plain data: what a TOML file holds and what a capture stores."""

from collections.abc import Iterable, Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from afdmkit._errors import InputError, likeliest, unknown
from afdmkit.engine._block import NAME
from afdmkit.engine._layers import Layers, dotted, read_tables

_TOP_LEVEL_KEYS = {"connect", "extends", "include", "signals", "table"}
_ADVICE = {
    "stop.metric": "names the metric to watch, as in --stop metric=mse.total.",
    "stop.confidence": "is a share of the mean, above 0 and up to 1: 0.1 stops within 10% of it.",
}


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Stop(_Table):
    """When a point has seen enough scenes."""

    metric: str
    confidence: float | None = Field(None, gt=0, le=1)
    errors: int | None = Field(None, gt=0)
    min_scenes: int = Field(10, ge=2)


class Panel(_Table):
    curves: dict[str, str] = Field(min_length=1)
    title: str = ""
    y_label: str = ""
    x_metric: str | None = None
    x_label: str = ""
    where: str | None = None


class Plot(_Table):
    panels: list[Panel] = Field(min_length=1, max_length=24)
    x: str | None = None
    x_label: str = ""
    statistic: Literal["mean", "median"] = "mean"
    columns: int = Field(3, ge=1)


class Document(_Table):
    description: str = ""
    always_capture: bool = True
    connect: list[str] = []
    signals: list[str] | None = None
    table: list[str] = []
    variables: dict[str, Any] = {}
    blocks: dict[str, dict[str, Any]] = {}
    record: dict[str, str] = {}
    metrics: dict[str, str] = {}
    sweep: dict[str, list[Any]] = {}
    stop: Stop | None = None
    plots: dict[str, Plot] = {}
    settings: dict[str, Any] = {}


def variable_in(value: object) -> str | None:
    """The variable that a value such as "$snr_db" refers to."""
    if isinstance(value, str) and value.startswith("$") and NAME.fullmatch(value[1:]):
        return value[1:]
    return None


def uses_of(variable: str, document: Document) -> list[str]:
    """Every "BLOCK.PARAMETER" that is written as this variable."""
    return [
        f"{block}.{key}"
        for block, table in document.blocks.items()
        for key, value in table.items()
        if variable_in(value) == variable
    ]


def bundled() -> dict[str, Path]:
    folder = Path(str(files("afdmkit_flowgraphs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(flowgraph: str | Path) -> Path:
    """The file of a path or of a bundled name."""
    path = Path(flowgraph)
    if not path.is_file() and str(flowgraph).lower() in bundled():
        return bundled()[str(flowgraph).lower()]
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise InputError(f"{unknown('flowgraph', str(flowgraph), bundled())} Or give a TOML file.")
    if path.suffix.lower() in (".h5", ".hdf5"):
        raise InputError(f"{path} is not a flowgraph. To rerun a capture, use `afdmkit replay`.")
    return path


def read_document(path: Path) -> Document:
    return read_layers(path)[0]


def read_layers(
    path: Path, text: str | None = None, within: str | Path | None = None
) -> tuple[Document, Layers]:
    """A file's flowgraph, and which of the files that it builds on gave what."""
    own, layers = read_tables(path, text), Layers(partial(_find, within=within))
    try:
        layers.add(path, own)
        document = parse_document(layers.tables)
        _require_used(own.get("variables", {}), document)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    return document, layers


def _find(name: str, folder: Path, within: str | Path | None) -> Path:
    """The file that a flowgraph in `folder` extends or includes: a bundled one, or by its path."""
    known = bundled()
    known |= {f"parts/{path.stem}": path for path in known["link"].parent.glob("parts/*.toml")}
    if name in known:
        return known[name]
    # A file written on Windows must work elsewhere too.
    path = folder / Path(name.replace("\\", "/")).expanduser()
    if path.suffix.lower() != ".toml":
        raise InputError(f"{unknown('flowgraph', name, known)} Or give the path of a .toml file.")
    if within is not None and not path.resolve().is_relative_to(Path(within).resolve()):
        raise InputError(f"outside file, {name}. Move it into {within}.")
    return path


def _require_used(variables: Iterable[str], document: Document) -> None:
    """A misspelt variable would leave the one that was meant at its default."""
    tables = document.blocks.values()
    used = {name for table in tables for value in table.values() if (name := variable_in(value))}
    for name in used - document.variables.keys():
        raise unknown("variable", name, document.variables)
    for name in variables:
        if name not in used:
            raise InputError(
                f"no block uses the variable {name}.{likeliest(name, used)} Remove it, or give a "
                f'block\'s parameter the value "${name}".'
            )


def parse_document(tables: Mapping[str, Any]) -> Document:
    flattened = {key: dotted(tables[key]) for key in ("sweep", "settings") if key in tables}
    for name, table in tables.items():
        for key in _TOP_LEVEL_KEYS & table.keys() if isinstance(table, dict) else ():
            if isinstance(table[key], list) or key == "extends":
                raise InputError(
                    f"{key} has slipped into [{name}]. Move {key} above the first [table]."
                )
    try:
        return Document.model_validate({**tables, **flattened})
    except ValidationError as error:
        problems = error.errors()
        problem = next((one for one in problems if one["type"] == "extra_forbidden"), problems[0])
        *parents, last = problem["loc"]
        if problem["type"] == "extra_forbidden":
            raise unknown("key", last, _table_at(parents).model_fields) from None
        place = ".".join(map(str, problem["loc"]))
        if place in _ADVICE:
            raise InputError(f"{place} {_ADVICE[place]}") from None
        raise InputError(f"{place}: {problem['msg'].lower()}.") from None


def _table_at(location: list[int | str]) -> type[_Table]:
    table: type[_Table] = Document
    for step in location:
        if step in table.model_fields:
            options = get_args(table.model_fields[str(step)].annotation)
            table = next((kind for kind in options if kind in (Stop, Plot, Panel)), table)
    return table
