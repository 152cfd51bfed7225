"""A graph's errors, gathered so that they can be reported together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from afdmkit._errors import InputError, RunError
from afdmkit.engine._registry import explain


class Problem(NamedTuple):
    """One error in a graph, as `check` finds it.

    Attributes:
        message: What is wrong and what to do, in words for a user.
        block: The name of the block that it belongs to, if any.
        port: That block's port, for an error in a connection.
        parameter: That block's parameter, for an error in a value.

    Examples:
        >>> import afdmkit
        >>> (problem,) = afdmkit.check("link", {"snr_db": "high"})
        >>> problem.block, problem.parameter
        ('noise', 'snr_db')
    """

    message: str
    block: str | None = None
    port: str | None = None
    parameter: str | None = None


class Problems:
    def __init__(self) -> None:
        self.found: list[Problem] = []
        self._crash: RunError | None = None

    def add(
        self,
        message: str,
        block: str | None = None,
        port: str | None = None,
        parameter: str | None = None,
    ) -> None:
        # A block inside a group, or one that records, is not one that the user named.
        named = block and ":" not in block and block.partition("/")[0]
        self.found.append(Problem(message, named or None, port, parameter))

    def caught(
        self,
        place: str = "",
        block: str | None = None,
        port: str | None = None,
        parameter: str | None = None,
    ) -> "_Caught":
        """Note an error raised inside, with `place` in front of it, and go on."""
        return _Caught(self, place, (block, port, parameter))

    def require_none(self) -> None:
        if self._crash:
            raise self._crash
        if len(self.found) == 1:
            raise InputError(self.found[0].message)
        if self.found:
            listed = "".join(f"\n- {problem.message}" for problem in self.found)
            raise InputError(f"there are {len(self.found)} errors.{listed}")


class _Caught:
    """A class and not a generator, since wiring one graph enters it about a thousand times."""

    def __init__(self, problems: Problems, place: str, owner: tuple[str | None, ...]) -> None:
        self._problems, self._place, self._owner = problems, place, owner

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if not isinstance(error, Exception):
            return False
        placed = _placed(error, self._place)
        if isinstance(placed, RunError):
            self._problems._crash = self._problems._crash or placed
        self._problems.add(str(placed), *self._owner)
        return True


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put `place` in front of any error raised inside."""
    try:
        yield
    except RunError:
        raise
    except Exception as error:
        placed = _placed(error, place)
        raise placed from placed.__cause__


def _placed(error: Exception, place: str) -> InputError | RunError:
    """One of our errors that names `place`. A crash in a block's code stays as its cause."""
    if isinstance(error, RunError):
        return error
    if isinstance(error, InputError):
        return InputError(f"{place}: {error}" if place else str(error))
    crash = RunError(f"{place} failed while being set up: {explain(error)}".lstrip())
    crash.__cause__ = error
    return crash
