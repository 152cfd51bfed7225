"""A flowgraph's chains, such as "mapper -> framer.data", as connections between ports."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import combinations, pairwise
from typing import NamedTuple

from afdmkit._errors import InputError

_LONGEST_CHAIN = 1000


class Connection(NamedTuple):
    """A connection as written. A port of None is the block's first."""

    source: str
    output: str | None
    target: str
    input: str | None
    optional: bool
    preferred: bool = False

    def __str__(self) -> str:
        ends = (self.source, self.output), (self.target, self.input)
        source, target = (".".join(filter(None, end)) for end in ends)
        return f"{source}{'?' * self.preferred} -> {target}{'?' * self.optional}"


def split_endpoint(text: str) -> tuple[str, str | None]:
    block, _, port = text.strip().partition(".")
    return block, port or None


def connections(chains: Iterable[str], outputs: Callable[[str], Iterable[str]]) -> list[Connection]:
    """The connections of every chain. Past a chain's first block, a port names an input.

    A chain that takes a detour between two ports replaces an earlier direct connection of them.
    An output that ends in ? is left out unless it is among its block's `outputs`, and then takes
    the place of whatever fed its input.
    """
    found: list[Connection] = []
    for chain in chains:
        added = chain_connections(chain)
        bypassed = {
            (first.source, first.output, last.target, last.input)
            for first, last in combinations(added, 2)
        }
        if bypassed:
            found = [connection for connection in found if connection[:4] not in bypassed]
        for new in added:
            if not new.preferred:
                found.append(new)
            elif new.output in list(outputs(new.source)):
                found = [old for old in found if old[2:4] != new[2:4]] + [new]
    return found


@lru_cache(maxsize=1024)
def chain_connections(chain: str) -> tuple[Connection, ...]:
    """The connections of one chain. Every point of a sweep asks for the same ones."""
    steps = [step.strip() for step in chain.split("->")]
    if not 2 <= len(steps) <= _LONGEST_CHAIN or not all(steps):
        raise InputError(
            f"{chain[:200]!r} is not a chain of 2 to {_LONGEST_CHAIN} blocks. "
            'Write it as "mapper -> framer.data".'
        )
    found = []
    for place, (before, after) in enumerate(pairwise(steps)):
        source, output = split_endpoint(before.removesuffix("?"))
        target = split_endpoint(after.removesuffix("?"))
        optional = after.endswith("?")
        preferred = before.endswith("?") and bool(output) and not place
        found.append(Connection(source, None if place else output, *target, optional, preferred))
    return tuple(found)
