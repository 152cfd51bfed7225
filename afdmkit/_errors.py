"""The errors that afdmkit raises on purpose. Their messages are written for users."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, a file or a graph is wrong. The message gives the cause and the fix.

    Raise it in your own blocks too: the command line prints it without a traceback, and exits with
    status 2.

    Examples:
        >>> import afdmkit
        >>> try:
        ...     afdmkit.run("link", seed=-1)
        ... except afdmkit.InputError as error:
        ...     print(error)
        the seed is a whole number from 0 to 9223372036854775807, not -1.
    """


class RunError(RuntimeError):
    """A run started and failed, for example in a block's own code or on a full disk.

    Where a block failed in this process, its exception is the `__cause__`. The command line exits
    with status 1.

    Examples:
        >>> import afdmkit
        >>> from afdmkit_blocks import ArraySource
        >>> class Faulty(afdmkit.Block):
        ...     def work(self, items):
        ...         return 1 / 0
        >>> graph = afdmkit.Graph().connect(ArraySource([1.0]), Faulty()).record("out", "faulty")
        >>> try:
        ...     afdmkit.run(graph)
        ... except afdmkit.RunError as error:
        ...     print(repr(error.__cause__))
        ZeroDivisionError('division by zero')
    """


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
