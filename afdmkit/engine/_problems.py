"""A graph's errors, gathered so that they can be reported together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from afdmkit._errors import InputError, RunError
from afdmkit.engine._registry import explain


class Problem(NamedTuple):
    """One error in a graph, and the block and the port or parameter that it belongs to, if any."""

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

    @contextmanager
    def caught(
        self,
        place: str = "",
        block: str | None = None,
        port: str | None = None,
        parameter: str | None = None,
    ) -> Iterator[None]:
        """Note an error raised inside, with `place` in front of it, and go on."""
        try:
            with blaming(place):
                yield
        except (InputError, RunError) as error:
            if isinstance(error, RunError):
                self._crash = self._crash or error
            self.add(str(error), block, port, parameter)

    def require_none(self) -> None:
        if self._crash:
            raise self._crash
        if len(self.found) == 1:
            raise InputError(self.found[0].message)
        if self.found:
            listed = "".join(f"\n- {problem.message}" for problem in self.found)
            raise InputError(f"there are {len(self.found)} errors.{listed}")


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put `place` in front of any error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None
    except RunError:
        raise
    except Exception as error:
        raise RunError(f"{place} failed while being set up: {explain(error)}".lstrip()) from error
