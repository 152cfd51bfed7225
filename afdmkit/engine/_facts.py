"""Facts: what a stream's description says of its items, each declared once."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, Protocol, TypeVar, overload

import numpy as np

from afdmkit._errors import InputError

Value = TypeVar("Value")
Default = TypeVar("Default")


class Described(Protocol):
    @property
    def facts(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class Fact(Generic[Value]):
    """One thing that a `Stream` can know about its items, such as the noise variance.

    `afdmkit.facts` has those that the stock blocks share. A plugin may declare its own.

    Attributes:
        name: Its key in a stream's `facts`, and its keyword in `Stream` and `Stream.derive`.
        type: The type of its value.
        meaning: One sentence on what it says, with its unit.
        remedy: What to tell a user whose stream lacks it.
        of_values: Whether it is a claim about the items' values, which any block that changes
            them makes untrue.

    Examples:
        >>> from afdmkit import Stream, facts
        >>> frames = Stream("time frames", prefix=16)
        >>> facts.PREFIX.of(frames), facts.CARRIER.get(frames, "unknown")
        (16, 'unknown')
    """

    name: str
    type: type[Value]
    meaning: str
    _: KW_ONLY
    remedy: str = ""
    of_values: bool = False

    def __post_init__(self) -> None:
        DECLARED.setdefault(self.name, self)

    def of(self, stream: Described) -> Value:
        """The stream's value, or an error that gives the remedy."""
        value = self.get(stream)
        if value is None:
            raise lacking(stream, self.name, self.remedy)
        return value

    @overload
    def get(self, stream: Described) -> Value | None: ...

    @overload
    def get(self, stream: Described, default: Default) -> Value | Default: ...

    def get(self, stream: Described, default: Any = None) -> Any:
        """The stream's value, or `default` if it has none."""
        value = stream.facts.get(self.name)
        return default if value is None else value


DECLARED: dict[str, Fact[Any]] = {}

ROLE = Fact(
    "role",
    str,
    "What the stream is to plots, tables and exports. It is dropped when the kind changes.",
)
IMPAIRMENTS = Fact(
    "impairments", list, "The blocks that changed the signal without saying which facts they keep."
)
COLUMNS = Fact("columns", list, "The names of a metric's columns.")
TRIALS = Fact("trials", int, "For an error rate, how many trials each value counts.")


def lacking(stream: Described, fact: str, remedy: str) -> InputError:
    return InputError(f"its input ({stream}) does not say its {fact}. {remedy}".rstrip())


def same(first: Any, second: Any) -> bool:
    """Whether two parameters or facts are equal, arrays and nested lists included."""
    if first is second:
        return True
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    return bool(first == second)
