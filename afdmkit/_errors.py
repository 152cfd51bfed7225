"""The errors that afdmkit raises on purpose. Their messages are written for users."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, a file or a graph is wrong. The command line exits with status 2."""


class RunError(RuntimeError):
    """A run started and failed. The command line exits with status 1."""


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the likeliest one."""
    known = sorted(choices)
    listing = f" Choose from: {', '.join(known)}." if known else " There are none."
    return InputError(f"unknown {what} {name!r}.{likeliest(name, known)}{listing}")


def likeliest(name: object, choices: Iterable[str]) -> str:
    """A did-you-mean to put after a sentence, or nothing. "mse" suggests "mse.total"."""
    typed, known = str(name).lower(), {choice.lower(): choice for choice in sorted(choices)}
    columns = [choice for choice in known if choice.startswith(f"{typed}.")]
    closest = columns or get_close_matches(typed, known, n=1)
    return f" Did you mean {known[closest[-1]]!r}?" if closest else ""
