"""The errors that afdmkit raises on purpose. Their messages are written for users."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, a file or a graph is wrong. The command line exits with status 2."""


class RunError(RuntimeError):
    """A run started and failed. The command line exits with status 1."""


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the likeliest one."""
    known = {choice.lower(): choice for choice in sorted(choices)}
    closest = get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {known[closest[0]]!r}?" if closest else ""
    listing = f" Choose from: {', '.join(known.values())}." if known else " There are none."
    return InputError(f"unknown {what} {name!r}.{hint}{listing}")
