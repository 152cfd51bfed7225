"""A flowgraph as plain data: what a TOML file holds and what a capture stores."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from afdmkit._errors import InputError, likeliest, unknown
from afdmkit._text import read_text
from afdmkit.engine._block import NAME

_LONGEST_CHAIN = 1000
_TOP_LEVEL_KEYS = {"connect", "extends", "signals", "table"}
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


class Link(NamedTuple):
    """A connection as written. A port of None is the block's first."""

    source: str
    output: str | None
    target: str
    input: str | None
    optional: bool

    def __str__(self) -> str:
        ends = (self.source, self.output), (self.target, self.input)
        text = " -> ".join(".".join(filter(None, end)) for end in ends)
        return text + "?" * self.optional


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


def split_endpoint(text: str) -> tuple[str, str | None]:
    block, _, port = text.strip().partition(".")
    return block, port or None


def links(document: Document) -> list[Link]:
    """The connections of every chain. Past a chain's first block, a port names an input.

    A chain that takes a detour between two ports replaces an earlier direct connection of them.
    """
    found: list[Link] = []
    for chain in document.connect:
        added = list(_chain_links(chain))
        bypassed = {
            (first.source, first.output, last.target, last.input)
            for first, last in combinations(added, 2)
        }
        found = [link for link in found if link[:4] not in bypassed] + added
    return found


def _chain_links(chain: str) -> Iterator[Link]:
    steps = [step.strip() for step in chain.split("->")]
    if not 2 <= len(steps) <= _LONGEST_CHAIN or not all(steps):
        raise InputError(
            f"{chain[:200]!r} is not a chain of 2 to {_LONGEST_CHAIN} blocks. "
            'Write it as "mapper -> framer.data".'
        )
    for place, (before, after) in enumerate(pairwise(steps)):
        source, output = split_endpoint(before.removesuffix("?"))
        target = split_endpoint(after.removesuffix("?"))
        yield Link(source, None if place else output, *target, after.endswith("?"))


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
    own = _read_tables(path)
    try:
        document = parse_document(_with_parents(own))
        _require_used(own.get("variables", {}), document)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    return document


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
    flattened = {key: _dotted(tables[key]) for key in ("sweep", "settings") if key in tables}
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


def _read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path.name} is not valid TOML: {error}. Text needs "straight quotes", numbers a '
            "decimal point, and lists commas."
        ) from None


def _with_parents(tables: dict[str, Any]) -> dict[str, Any]:
    if "extends" not in tables:
        return tables
    parent = tables.pop("extends")
    if not isinstance(parent, str) or parent not in bundled():
        raise InputError(f"extends an {unknown('flowgraph', parent, bundled())}")
    return _extend(_with_parents(_read_tables(bundled()[parent])), tables)


def _extend(parent: dict[str, Any], child: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, and chains add up; a sweep, its plots and all else are replaced."""
    merged = {key: value for key, value in parent.items() if key != "always_capture"} | child
    for key in ("variables", "blocks", "record", "metrics"):
        if isinstance(child.get(key), dict):
            merged[key] = parent.get(key, {}) | child[key]
    if isinstance(child.get("connect"), list):
        merged["connect"] = parent.get("connect", []) + child["connect"]
    return merged


def _dotted(table: Any) -> Any:
    """TOML reads `noise.snr_db = ...` as a nested table; here it is one name."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and "." not in key
        flat |= (
            {f"{key}.{name}": entry for name, entry in value.items()} if nested else {key: value}
        )
    return flat


def _table_at(location: list[int | str]) -> type[_Table]:
    table: type[_Table] = Document
    for step in location:
        if step in table.model_fields:
            options = get_args(table.model_fields[str(step)].annotation)
            table = next((kind for kind in options if kind in (Stop, Plot, Panel)), table)
    return table
