"""`afdmkit blocks`: the list, one block's entry and the reference page, all from the classes."""

import json
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

import numpy as np

from afdmkit import facts
from afdmkit._report import Table
from afdmkit._report._words import METRIC_ROLES, STREAM_ROLES
from afdmkit.cli import _console
from afdmkit.cli._docstrings import Paragraph, description_and_example, summary
from afdmkit.engine._block import Block, parameters_of
from afdmkit.engine._parameters import Parameter
from afdmkit.engine._registry import registry
from afdmkit.formats._reader import Reader, readers
from afdmkit.roles._detector import Detector
from afdmkit.roles._estimator import Estimator
from afdmkit.roles._pilot import Pilot
from afdmkit.roles._profile import Profile
from afdmkit.roles._waveform import WaveformBlock

_FIRST_CATEGORIES = (
    "waveform",
    "pilot",
    "transmitter",
    "channel",
    "profile",
    "impairment",
    "receiver",
    "estimator",
    "detector",
)
# What the ports of every block in a role carry.
_ROLES: dict[type[Block], str] = {
    WaveformBlock: "A waveform's `out` carries no items, only the description of the frames.",
    Pilot: "A pilot's `in` comes from a waveform. Its `out` carries no items, only the layout.",
    Profile: (
        "Each item of a profile's `out` is one scene's paths, as rows [Re h, Im h, k, l] with k "
        "and l in bins. `weakest_path` is the weakest path's power over the strongest's. "
        "`waveform` is the one that came in, fitted to this channel if `resize` is set."
    ),
    Estimator: (
        "An estimator's `in` takes received frames, shape (N,). For each, `out` gives P rows "
        "[Re h, Im h, k, l], with k and l in bins."
    ),
    Detector: (
        "A detector's `in` takes received frames, shape (N,), and `targets` each frame's paths, "
        "true or estimated, shape (P, 4). `out` gives one data symbol per item, and `noise` the "
        "variance of the noise and interference on it."
    ),
}
# Defaults from this size on are written with an exponent.
_LARGE_NUMBER = 1e6
_HEADER = ["parameter", "default", "values", "meaning"]


def show(name: str | None, plugins: list[Path] | None, markdown: bool) -> None:
    _console.load_plugins(plugins)
    if markdown:
        print(reference())
    elif name and name in readers().members and name not in registry().blocks:
        reader = readers().members[name]
        _console.say(f"{name}: a file reader, from plugin {readers().origins[name]}\n")
        description, example = description_and_example(reader)
        _print_paragraphs(description)
        _console.tell(f"Suffixes: {', '.join(reader.suffixes) or 'any'}")
        _print_example(example)
    elif name:
        _describe(registry().find(name))
    else:
        for category, members in groupby(_ordered(), key=lambda block: block.category):
            named = {block.name: block for block in members}
            _console.show(_listing(category, named, registry().origins))
        _console.show(_listing("file reader", readers().members, readers().origins))
        _console.tell("`afdmkit blocks NAME` shows a block's ports and parameters.")


def _listing(
    title: str, members: Mapping[str, type[Block | Reader]], origins: Mapping[str, str]
) -> Table:
    rows = [[name, summary(members[name]), origins[name]] for name in sorted(members)]
    columns = 3 if any(origins[name] != "stock" for name in members) else 2
    return Table("", [title, "what it does", "plugin"][:columns], [row[:columns] for row in rows])


def _describe(block: type[Block]) -> None:
    title = f"{block.name}: {block.__name__}, from plugin {registry().origins[block.name]}"
    description, example = description_and_example(block)
    _console.show(title)
    _print_paragraphs(description)
    _console.show(*(text for role, text in _ROLES.items() if issubclass(block, role)))
    _console.tell(_ports(block))
    if parameters_of(block):
        _console.say()
    for name, default, values, meaning in map(_row, parameters_of(block).values()):
        _console.tell(f"{name} ({default})" if default == "required" else f"{name} = {default}")
        _console.tell(f"{meaning}\nValues: {values}".lstrip(), indent="    ")
    _print_example(example)


def _print_paragraphs(paragraphs: list[Paragraph]) -> None:
    for paragraph in paragraphs:
        if paragraph.kind == "code":
            # Wrapped to the terminal, it would not run when pasted.
            _console.say(paragraph.for_terminal() + "\n")
        else:
            _console.show(paragraph.for_terminal())


def _print_example(example: list[Paragraph]) -> None:
    if example:
        _console.say("\nExample:\n")
        _print_paragraphs(example)


def reference() -> str:
    lines = [
        "# Block reference",
        "",
        "A block is one step of processing, such as a modulator or an estimator. This page lists "
        "every built-in block with its inputs, outputs and parameters. Each heading gives the name "
        "to use in a TOML file, and the class to import from `afdmkit_blocks` in Python. "
        "`afdmkit blocks --markdown` writes this page.",
        "",
        "Most examples call a block on an array, with no graph. The array's first axis counts "
        "the items, and keyword arguments give the [facts](#facts) that blocks upstream would "
        "supply. A shape in a description is that of one item, and N is the number of subcarriers. "
        "Doppler k is in subcarrier spacings and delay l in samples; both are called bins.",
    ]
    stock = [block for block in _ordered() if registry().origins[block.name] == "stock"]
    for category, members in groupby(stock, key=lambda block: block.category):
        lines += ["", f"## {category.capitalize()}"]
        role = next((role for role in _ROLES if role.category == category), Block)
        shared = parameters_of(role)
        if shared:
            lines += [
                "",
                f"{_ROLES[role]} Every {category} has these parameters.",
                *_markdown_table(list(shared.values())),
            ]
        for block in members:
            lines += _entry(block, shared)
    return "\n".join([*lines, *_facts_section()])


def _entry(block: type[Block], shared: Mapping[str, Parameter]) -> list[str]:
    """A block's section of the reference, without the parameters that its whole role shares."""
    description, example = description_and_example(block)
    own = [parameter for key, parameter in parameters_of(block).items() if key not in shared]
    return [
        "",
        f"### {block.name} (`{block.__name__}`)",
        *(f"\n{paragraph.as_markdown()}" for paragraph in description),
        "",
        *(f"- {line}" for line in _ports(block).splitlines()),
        *_markdown_table(own),
        *(f"\n{paragraph.as_markdown()}" for paragraph in example),
    ]


def _facts_section() -> list[str]:
    declared = [getattr(facts, name) for name in facts.__all__]
    rows = sorted([fact.name, fact.type.__name__, fact.meaning] for fact in declared)
    metrics = [
        [role, words.label, words.axis, "yes" * words.is_bound]
        for role, words in METRIC_ROLES.items()
    ]
    return [
        "",
        "## Facts",
        "",
        "A stream's description can hold these facts, which `afdmkit.facts` declares.",
        *_markdown(["fact", "type", "meaning"], rows),
        "",
        "Plots, tables and exports find a stream by its `role`, whatever it is recorded as.",
        *_markdown(["role of a stream", "meaning"], [list(row) for row in STREAM_ROLES.items()]),
        "",
        "A metric's role gives it a label and an axis. Others can set `label` and `unit`.",
        *_markdown(["role of a metric", "label", "axis", "is a bound"], metrics),
    ]


def _ordered() -> list[type[Block]]:
    def place(block: type[Block]) -> tuple[int, str, str]:
        return (
            (*_FIRST_CATEGORIES, block.category).index(block.category),
            block.category,
            block.name,
        )

    return sorted(registry().blocks.values(), key=place)


def _ports(block: type[Block]) -> str:
    sides = (("Inputs", block.inputs), ("Outputs", block.outputs))
    return "\n".join(f"{side}: {', '.join(map(str, ports))}" for side, ports in sides if ports)


def _row(parameter: Parameter) -> list[str]:
    default = "required" if parameter.required else _as_typed(parameter.default)
    meaning = f"{parameter.help}{' It can be changed during a run.' * parameter.changeable}"
    return [parameter.name, default, parameter.expected, meaning]


def _as_typed(value: object) -> str:
    """A default as a user would give it to --set."""
    if isinstance(value, float) and abs(value) >= _LARGE_NUMBER:
        return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")
    return json.dumps(value, default=repr)


def _markdown_table(parameters: list[Parameter]) -> list[str]:
    return _markdown(_HEADER, list(map(_row, parameters))) if parameters else []


def _markdown(header: list[str], rows: list[list[str]]) -> list[str]:
    escaped = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    return ["", *(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *escaped])]
