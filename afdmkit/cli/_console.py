"""What all commands share: arguments in, and tables, warnings and progress out."""

import os
import re
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from afdmkit._errors import InputError
from afdmkit._report import Table, strict_json
from afdmkit._text import printable
from afdmkit.cli import _layout
from afdmkit.cli._ranges import is_range, range_values
from afdmkit.engine._registry import load_plugin, registry
from afdmkit.runner._study import MAX_POINTS

# A whole number with more digits than this soon overflows a float.
_MOST_DIGITS = 300


def load_plugins(paths: list[Path] | None) -> None:
    for path in paths or []:
        load_plugin(path)
    warn(registry().all_problems())


def assignments(texts: list[str] | None, flag: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts or []]
    for name, sign, value in pairs:
        if not (name.strip() and sign):
            raise InputError(
                f"{flag} takes NAME=VALUE with no spaces, not {name + sign + value!r}."
            )
    return {name.strip(): value.strip() for name, _, value in pairs}


def settings(texts: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    return {name: _value(text) for name, text in assignments(texts, flag).items()}


def sweeps(texts: list[str] | None) -> dict[str, list[Any]]:
    found = {}
    for argument in texts or []:
        ((name, text),) = assignments([argument], "--sweep").items()
        if name in found:
            raise InputError(f"{name} is swept twice. Give all its values in one --sweep.")
        if text.startswith(("[", "{", '"')) and not is_range(text):
            found[name] = _value(f"[{text}]")
        else:
            found[name] = [value for part in text.split(",") for value in _swept(part)]
    return found


def _swept(text: str) -> list[Any]:
    return range_values(text, MAX_POINTS) if is_range(text) else [_value(text)]


def require_free(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Add --force to replace it, or choose another name.")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        line = printable(f"warning: {message}", keep="\n")
        # In a log, a warning stays on one line, where a search finds it.
        has_width = sys.stderr.isatty() or "COLUMNS" in os.environ
        print(_layout.wrapped(line) if has_width else line, file=sys.stderr)


def say(text: str = "") -> None:
    print(printable(text, keep="\n"))


def tell(text: str, indent: str = "") -> None:
    """Say it within the terminal's width."""
    print(_layout.wrapped(text, indent))


def show(*parts: Table | str) -> None:
    """Tables and paragraphs, each with an empty line after it."""
    for part in parts:
        print(_layout.wrapped(part) if isinstance(part, str) else _layout.drawn(part), end="\n\n")


@contextmanager
def json_output(wanted: bool) -> Iterator[dict[str, Any]]:
    """If it is wanted, the dictionary is all that goes to standard output, once it is filled."""
    document: dict[str, Any] = {}
    with redirect_stdout(sys.stderr) if wanted else nullcontext():
        yield document
    if wanted:
        print(strict_json(document))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A bar with the time left on a terminal; elsewhere, a line at every quarter."""
    if not sys.stderr.isatty():
        quarters = [0]

        def line(share: float) -> None:
            if int(4 * share) > quarters[0]:
                quarters[0] = int(4 * share)
                print(f"{label}: {25 * quarters[0]}%", file=sys.stderr)

        yield line
        return
    columns = (BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), TextColumn("left"))
    name = TextColumn("{task.description}", markup=False)
    with Progress(name, *columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)


def _value(text: str) -> Any:
    """A TOML value, or a bare word."""
    text = text.strip()
    if re.search(rf"\d{{{_MOST_DIGITS}}}", text):
        raise InputError(f"{text[:20]}... has over {_MOST_DIGITS} digits. Write it as 1e9 is.")
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        value = tomllib.loads(
            f"value = {text.lower() if text.title() in ('True', 'False') else text}"
        )["value"]
        if isinstance(value, int | float | str | list | dict):
            return value
    if text.startswith(("[", "{")):
        raise InputError(
            f"{text!r} is not a TOML list or table. Quote it for the shell, and write numbers in "
            'full: "targets=[[0.8, 0.5, 0.3, 4]]".'
        )
    with suppress(ValueError):
        return float(text) if "." in text else text
    return text
