"""`afdmkit plot` and `afdmkit graph`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from afdmkit import plots
from afdmkit._errors import InputError
from afdmkit.cli import _console
from afdmkit.engine._graph import Graph
from afdmkit.formats._atomic import replacing
from afdmkit.plots._chart import chart_of, mermaid
from afdmkit.plots._diagram import as_svg
from afdmkit.plots._shapes import lay_out

_PICTURES = (".png", ".svg", ".pdf", ".eps")


def plot(capture: Path, output: Path | None, force: bool, **options: Any) -> None:
    output = output or Path(f"{capture.stem}.png")
    _require_writable(output, _PICTURES, force)
    from afdmkit.plots._sheet import render

    with _plain_warnings():
        write(output, render(plots.plot(capture, **options), output.suffix.lower()[1:]))
    _console.say(f"Wrote {output}")


def graph(flowgraph: Graph, output: Path | None, force: bool) -> None:
    if output:
        _require_writable(output, (*_PICTURES, ".mmd"), force)
    chart = chart_of(flowgraph)
    _console.warn(filter(None, [chart.problem]))
    if output is None:
        _console.say(mermaid(chart).rstrip())
        return
    suffix = output.suffix.lower()[1:]
    if suffix == "mmd":
        write(output, mermaid(chart).encode())
    elif suffix == "svg":
        write(output, as_svg(lay_out(chart)).encode())
    else:
        from afdmkit.plots._diagram_figure import as_figure
        from afdmkit.plots._sheet import render

        with _plain_warnings():
            write(output, render(as_figure(lay_out(chart)), suffix))
    _console.say(f"Wrote {output}")


def write(path: Path, content: bytes) -> None:
    with replacing([path]) as (file,):
        file.write(content)


def _require_writable(output: Path, suffixes: tuple[str, ...], force: bool) -> None:
    if output.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {output}. End its name in one of {', '.join(suffixes)}.")
    _console.require_free([output], force)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show Matplotlib's warnings, such as a letter that the font lacks, as we show ours."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    _console.warn(dict.fromkeys(str(warning.message) for warning in caught))
