"""`afdmkit plot` and `afdmkit graph`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from afdmkit import plots
from afdmkit._errors import InputError
from afdmkit.cli import _console

_PICTURES = (".png", ".svg", ".pdf")


def plot(capture: Path, output: Path | None, force: bool, **options: Any) -> None:
    output = output or Path(f"{capture.stem}.png")
    _require_writable(output, _PICTURES, force)
    from afdmkit.plots._sheet import save

    with _plain_warnings():
        save(plots.plot(capture, **options), output)
    _console.say(f"Wrote {output}")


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
