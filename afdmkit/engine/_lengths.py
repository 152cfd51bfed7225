"""How many rounds each block does, from the rates and the lengths of the sources."""

from fractions import Fraction

from afdmkit.engine._nodes import ENDLESS, Node
from afdmkit.engine._problems import Problems


def check_rates(nodes: list[Node], problems: Problems) -> None:
    """Branches that split and meet again must arrive at the rates that the meeting block takes."""
    # Each node's rounds per round of every source or variable-rate block behind it.
    ratios: dict[Node, dict[Node, Fraction | None]] = {}
    for node in nodes:
        merged: dict[Node, Fraction | None] = {}
        clashing = []
        for feed in node.connected:
            for origin, ratio in ratios[feed.node].items():
                scaled = None if ratio is None else ratio * feed.give / feed.take
                if merged.setdefault(origin, scaled) != scaled:
                    clashing.append(origin)
        if clashing:
            _mismatch(problems, node, f"they come from {clashing[0].name} at different rates")
        if node.block.variable_rate:
            merged = dict.fromkeys(merged)
        own = not merged or node.block.variable_rate
        ratios[node] = {**merged, node: Fraction(1)} if own else merged


def count_rounds(nodes: list[Node], problems: Problems) -> list[str]:
    """Set every node's `rounds`. Returns warnings about items that are left over."""
    for node in nodes:
        node.rounds = _rounds_available(node, problems)
    # An endless stream runs for as long as the finite ones that it meets.
    demand: dict[Node, list[float | None]] = {node: [] for node in nodes}
    for node in reversed(nodes):
        counts = [count for count in demand[node] if count is not None and count < ENDLESS]
        if node.rounds == ENDLESS and counts and None not in demand[node]:
            node.rounds = max(counts)
        for feed in node.connected:
            items = None if node.rounds is None else node.rounds * feed.take
            finite = items is not None and items < ENDLESS
            demand[feed.node].append(-(-int(items or 0) // feed.give) if finite else items)
    warnings = []
    for node in nodes:
        if node.rounds == ENDLESS and node.connected:
            node.rounds = _rounds_available(node, problems)
        for feed in node.connected:
            if feed.length and feed.length < ENDLESS and feed.length % feed.take:
                warnings.append(
                    f"{node.name} takes {feed.take} items at a time, so the last "
                    f"{int(feed.length % feed.take)} of {int(feed.length)} are left out."
                )
    return warnings


def find_ends(nodes: list[Node]) -> tuple[dict[Node, list[Node]], list[Node]]:
    """The endless sources that are cut off, each once these sinks are done; and endless sinks."""
    ending: set[Node] = set()
    for node in nodes:
        if node.total < ENDLESS or any(feed.node in ending for feed in node.connected):
            ending.add(node)
    sinks = [node for node in nodes if not node.streams]
    if len(ending) == len(nodes):
        return {}, []
    cuts: dict[Node, list[Node]] = {}
    for sink in (sink for sink in sinks if sink in ending):
        for source in sink.ancestry() - ending:
            if not source.connected:
                cuts.setdefault(source, []).append(sink)
    endless = [sink for sink in sinks if sink not in ending and not sink.ancestry() & cuts.keys()]
    return cuts, endless


def _rounds_available(node: Node, problems: Problems) -> float | None:
    limit = None
    with problems.caught(f"block {node.name!r}", node.name):
        limit = node.block.limit()
    counts = {
        feed.length if feed.length in (None, ENDLESS) else (feed.length or 0) // feed.take
        for feed in node.connected
    } - {ENDLESS}
    if len(counts) > 1:
        lengths = [
            f"{feed.port} gets {'a varying count of' if feed.length is None else int(feed.length)} "
            f"items and takes {feed.take} at a time"
            for feed in node.connected
            if feed.length != ENDLESS
        ]
        _mismatch(problems, node, "; ".join(lengths))
        # An endless stream fits any other, so nothing downstream is blamed for this.
        return ENDLESS
    available = counts.pop() if counts else ENDLESS
    return available if limit is None or available is None else min(available, limit)


def _mismatch(problems: Problems, node: Node, reason: str) -> None:
    opening = f"the inputs of {node.name} do not match in rate"
    if not any(problem.message.startswith(opening) for problem in problems.found):
        problems.add(
            f"{opening}: {reason}. A repeat block raises a rate, and a head block shortens a "
            "stream.",
            node.name,
        )
