"""What the page shows of a document and of the installed blocks, as JSON."""

import inspect
import math
import re
import shlex
from contextlib import suppress
from typing import Any, Literal, get_args, get_origin

from afdmkit import Block, InputError, Problem, check, facts
from afdmkit.editor._document import OpenFile, Reading, variable_in
from afdmkit.editor._draft import typed
from afdmkit.editor._layout import HEAD, ROW, WIDTH, height_of, placed, shown_ports
from afdmkit.editor._panels import Json
from afdmkit.inspection import Parameter, installed_blocks, parameters_of

# A larger sweep is checked at its first point while editing, and at all of them when it runs.
_MOST_POINTS_CHECKED = 8
# A slider in dB spans at least this, and any other the next power of ten in this many steps.
_DECIBELS, _STEPS = (-20, 50), 200
_REACH_OF_ZERO = 1000


def palette() -> Json:
    return {name: _declaration(block) for name, block in sorted(installed_blocks().items())}


def _declaration(block: type[Block]) -> Json:
    def ports(side: str) -> list[Json]:
        return [
            {"name": port.name, "kinds": port.kinds, "optional": port.optional}
            for port in getattr(block, side)
        ]

    return {
        "category": block.category,
        "help": re.split(r"Examples:|>>>", inspect.cleandoc(block.__doc__ or ""))[0].strip(),
        "inputs": ports("inputs"),
        "outputs": ports("outputs"),
        "parameters": {
            key: {
                "default": "required" if one.required else typed(one.default),
                "help": one.help,
                "expected": one.expected,
                "unit": one.unit,
                "choices": list(map(typed, _choices(one.annotation))),
            }
            for key, one in parameters_of(block).items()
        },
    }


def _choices(annotation: Any) -> list[Any]:
    if annotation is bool:
        return [False, True]
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    options = () if get_origin(annotation) in (list, dict) else get_args(annotation)
    return [choice for option in options for choice in _choices(option)]


def problems_of(document: OpenFile) -> list[Problem]:
    reading = document.reading()
    if reading.error:
        return [Problem(reading.error)]
    graph, sweep = reading.graph, reading.tables["sweep"]
    if math.prod(map(len, sweep.values())) > _MOST_POINTS_CHECKED:
        with suppress(InputError):
            graph = graph.with_settings({name: values[0] for name, values in sweep.items()})
    return document.folder.strays(reading.outline) + check(graph)


def picture(document: OpenFile, problems: list[Problem]) -> Json:
    reading = document.reading()
    tables, outline = reading.tables, reading.outline
    places = placed(reading, document.positions)
    return {
        "name": document.folder.name_of(document.path),
        "description": tables["description"],
        "text": document.text,
        "dirty": document.dirty,
        "exists": document.exists,
        "stale": document.changed_on_disk,
        "undo": len(document.past),
        "redo": len(document.future),
        "size": {"width": WIDTH, "head": HEAD, "row": ROW},
        "blocks": {name: _block(reading, name) | {"at": at} for name, at in places.items()},
        "wires": [wire for wire in outline.wires if {*wire[::2]} <= places.keys()],
        "streams": {
            port: {
                "kind": one.kind,
                "shape": one.shape,
                "words": str(one),
                "items": one.dtype is not None,
            }
            for port, one in outline.streams.items()
        },
        "variables": {
            name: typed(tables["settings"].get(name, value))
            for name, value in tables["variables"].items()
        },
        "records": reading.records,
        "sweep": {name: ", ".join(map(typed, values)) for name, values in tables["sweep"].items()},
        "metrics": _metrics(reading),
        "stop": tables["stop"],
        "plots": tables["plots"],
        "sliders": _sliders(reading),
        "problems": [
            dict(zip(("message", "block", "port", "parameter"), problem, strict=False))
            for problem in problems
        ],
        "warnings": outline.warnings,
    }


def equivalents(name: str, plugins: list[str], allow: list[str], seed: int) -> Json:
    """The command and the Python that run the saved file as the editor does."""
    capture = f"{name.rpartition('.')[0]}.h5"
    flags = [word for plugin in plugins for word in ("--plugin", plugin)]
    flags += [word for permission in allow for word in ("--allow", permission)]
    options = f"seed={seed}, output={capture!r}" + f", allow={allow!r}" * bool(allow)
    lines = ["import afdmkit", "", *(f"afdmkit.load_plugin({plugin!r})" for plugin in plugins)]
    return {
        "command": shlex.join(["afdmkit", "run", name, *flags, "--seed", str(seed), "-o", capture]),
        "python": "\n".join([*lines, f"capture = afdmkit.run({name!r}, {options})"]),
    }


def _block(reading: Reading, name: str) -> Json:
    block, table = reading.outline.types.get(name), reading.tables["blocks"][name]
    # A block whose type is a variable also holds the parameters of its other types.
    offered = () if block and variable_in(table.get("type")) else table
    keys = dict.fromkeys([*(parameters_of(block) if block else ()), *offered])
    values = {}
    for key in (key for key in keys if key != "type"):
        setting, value = reading.value_of(name, key)
        values[key] = {"text": typed(value), "variable": None if "." in setting else setting}
    inputs, outputs = shown_ports(reading, name)
    return {
        "type": block.name if block else str(reading.value_of(name, "type")[1]),
        "values": values,
        "inputs": inputs,
        "outputs": outputs,
        "height": height_of(reading, name),
    }


def _metrics(reading: Reading) -> list[str]:
    """Every "METRIC" or "METRIC.COLUMN" that a stop rule or a figure can name."""
    names = []
    for name in reading.tables["metrics"]:
        stream = reading.outline.streams.get(reading.records[name])
        columns = facts.COLUMNS.get(stream) if stream and stream.shape else None
        names += [f"{name}.{column}" for column in columns] if columns else [name]
    return names


def _sliders(reading: Reading) -> Json:
    """One for each number that can change during a run."""
    sliders = {}
    for name, block in reading.outline.types.items():
        for key, parameter in parameters_of(block).items():
            setting, value = reading.value_of(name, key)
            value = parameter.default if value is None else value
            if parameter.changeable and type(value) in (int, float) and math.isfinite(value):
                sliders[setting] = _slider(parameter, value)
    return sliders


def _slider(parameter: Parameter, value: float) -> Json:
    whole = parameter.annotation is int
    if parameter.unit.startswith("dB"):
        low, high, step = min(_DECIBELS[0], value), max(_DECIBELS[1], value), 1.0
    else:
        # There is room for half as much again. A value of zero says nothing of its scale.
        reach = 10.0 ** math.ceil(math.log10(1.5 * abs(value) or _REACH_OF_ZERO))
        low, high, step = -reach, reach, 1 if whole else reach / _STEPS
    if parameter.ge is not None:
        low = max(low, parameter.ge)
    if parameter.gt is not None:
        low = max(low, parameter.gt + step)
    if parameter.le is not None:
        high = min(high, parameter.le)
    return {"value": value, "low": low, "high": high, "step": step, "unit": parameter.unit}
