"""Prints everything that afdmkit promises to keep, one fact to a line."""

import dataclasses
import importlib
import inspect

import typer.main

from afdmkit import Block, Capture
from afdmkit.capture._statistics import Summary
from afdmkit.capture._stored import StoredStream
from afdmkit.cli._commands import app
from afdmkit.engine import _document
from afdmkit.engine._batch import Batch
from afdmkit.engine._block import parameters_of

LIBRARIES = [
    "model",
    "channels",
    "estimation",
    "facts",
    "detection",
    "bounds",
    "maps",
    "tracking",
    "design",
    "radio",
    "formats",
    "inspection",
    "plots",
    "testing",
]
MODULES = ["afdmkit", "afdmkit_blocks", *(f"afdmkit.{name}" for name in LIBRARIES)]


def arguments(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and not parameter.name.startswith("_"):
            position = "" if parameter.kind == parameter.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({position}{parameter.replace(annotation=parameter.empty)})"


def members(name, owner):
    yield name
    if dataclasses.is_dataclass(owner):
        yield from (
            f"{name}.{field.name}" for field in dataclasses.fields(owner) if field.name[0] != "_"
        )
    for key, member in vars(owner).items():
        if not key.startswith("_") or (key == "__init__" and owner not in (Batch, StoredStream)):
            plain = inspect.isfunction(member) or isinstance(member, classmethod)
            yield from (
                arguments(f"{name}.{key}", getattr(owner, key)) if plain else [f"{name}.{key}"]
            )


def block(name, owner):
    yield f"{name} is block {owner.name}"
    for side in ("inputs", "outputs"):
        for place, port in enumerate(getattr(owner, side)):
            yield f"block {owner.name} {side}[{place}] {port.name}"
    for key, parameter in parameters_of(owner).items():
        yield f"block {owner.name}.{key}" + (
            "" if parameter.required else f" = {parameter.default!r}"
        )


def promises():
    for module in map(importlib.import_module, MODULES):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            if inspect.isclass(value) and issubclass(value, Block):
                yield from block(name, value)
                yield from members(name, value) if module.__name__ == "afdmkit" else ()
            elif inspect.isclass(value):
                yield from members(name, value)
            else:
                yield from arguments(name, value) if inspect.isfunction(value) else [name]
    for name, returned in (
        ("Block.batch", Batch),
        ("stream()", StoredStream),
        ("summary()", Summary),
    ):
        yield from members(name if returned is Batch else f"{Capture.__name__}.{name}", returned)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"afdmkit {name} {flag}" for option in command.params for flag in option.opts)
    for table in (_document.Document, _document.Stop, _document.Plot, _document.Panel):
        yield from (f"flowgraph key {table.__name__}.{key}" for key in table.model_fields)
    for name, path in _document.bundled().items():
        document = _document.read_document(path)
        yield from (
            f"flowgraph {name} {key} = {value!r}" for key, value in document.variables.items()
        )
        for table in ("blocks", "record", "metrics"):
            yield from (f"flowgraph {name} {table}.{key}" for key in getattr(document, table))


if __name__ == "__main__":
    print(*sorted(set(promises())), sep="\n")
