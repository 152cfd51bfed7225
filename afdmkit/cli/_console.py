"""What all commands share: arguments in, and tables, warnings and progress out."""

import re
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table as RichTable

from afdmkit._errors import InputError
from afdmkit._report import Table
from afdmkit._text import printable
from afdmkit.engine._registry import load_plugin, registry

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
        nested = text.startswith(("[", "{", '"'))
        found[name] = _value(f"[{text}]") if nested else [_value(part) for part in text.split(",")]
    return found


def require_free(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Add --force to replace it, or choose another name.")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print("warning:", printable(message, keep="\n"), file=sys.stderr)


def say(text: str = "") -> None:
    print(printable(text, keep="\n"))


def show(table: Table) -> None:
    drawn = RichTable(
        *map(printable, table.header), box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False
    )
    for column in drawn.columns:
        column.overflow = "fold"
    for row in table.rows:
        drawn.add_row(*map(printable, row))
    if table.title:
        say(table.title)
    # In a pipe there is no width to fit, and a wrapped number would mislead.
    width = None if sys.stdout.isatty() else 1000
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    with console.capture() as drawing:
        console.print(drawn)
    print(*(line.rstrip() for line in drawing.get().splitlines()), sep="\n")
    if table.caption:
        say(table.caption)
    say()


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
