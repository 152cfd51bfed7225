"""Where blocks go: in columns along the flow, wrapped into bands like lines of text."""

from collections import Counter, defaultdict
from itertools import count
from math import inf
from statistics import fmean

from afdmkit.editor._document import Positions, Reading

WIDTH, HEAD, ROW = 136, 42, 16
"""A block's size in pixels: its width, its name and summary, and each row of ports."""
# A column leaves room for a wire's label between two blocks.
_COLUMN, _GAP, _BAND_GAP = WIDTH + 96, 14, 30
# The shape of the canvas on a laptop, with the plots open below it.
_ASPECT = 1.7
# Wider bands than this would be too small to read, and this many columns fit any screen.
_MOST_COLUMNS, _COLUMNS_THAT_FIT = 24, 5
# The heights, in blocks, to which tall columns are cut in the search for a compact layout.
_COLUMN_HEIGHTS = (4, 3, 2)
_FOOT = 4


def shown_ports(reading: Reading, name: str) -> tuple[list[str], list[str]]:
    """A block's inputs and outputs on the canvas. Unwired further outputs are folded away."""
    block, wires = reading.outline.types.get(name), reading.outline.wires
    inputs = [port.name for port in block.inputs] if block else []
    inputs += [wire.input for wire in wires if wire.target == name]
    wired = [wire.output for wire in wires if wire.source == name]
    declared = [port.name for port in block.outputs] if block else []
    outputs = declared[:1] + [port for port in declared if port in wired] + wired
    return list(dict.fromkeys(inputs)), list(dict.fromkeys(outputs))


def height_of(reading: Reading, name: str) -> int:
    return HEAD + ROW * max(*map(len, shown_ports(reading, name)), 1) + _FOOT


def placed(reading: Reading, chosen: Positions) -> Positions:
    """Every block's top left corner. Those that the user has not placed go where there is room."""
    heights = {name: height_of(reading, name) for name in reading.tables["blocks"]}
    feeders = defaultdict(list)
    for wire in reading.outline.wires:
        if {wire.source, wire.target} <= heights.keys():
            feeders[wire.target].append(wire.source)
    places = {name: at for name, at in chosen.items() if name in heights}
    if not places:
        columns = _columns(list(heights), feeders)
        options = [
            _wrapped(split, heights, feeders, per_band)
            for split in (columns, *(_split(columns, feeders, most) for most in _COLUMN_HEIGHTS))
            for per_band in range(min(len(split), _MOST_COLUMNS), 0, -1)
        ]
        return min(options, key=lambda one: _extent(one, heights), default={})
    for name in (name for name in heights if name not in places):
        x, y = next((places[other] for other in feeders[name] if other in places), (-_COLUMN, 0))
        spots = ((x + _COLUMN, y + step) for step in count(0, _GAP))
        places[name] = next(at for at in spots if _is_free(at, heights[name], places, heights))
    return places


def _columns(names: list[str], feeders: dict[str, list[str]]) -> list[list[str]]:
    depths: dict[str, int] = {}
    while waiting := [name for name in names if name not in depths]:
        ready = [name for name in waiting if all(other in depths for other in feeders[name])]
        # A loop has no block that is ready, and is entered anywhere.
        for name in ready or waiting[:1]:
            depths[name] = 1 + max((depths.get(other, -1) for other in feeders[name]), default=-1)
    # A side branch, such as the bits, moves up to the block that it feeds.
    for name in reversed(list(depths)):
        fed = [depths[other] for other in names if name in feeders[other]]
        if len(fed) > len(feeders[name]) or len(fed) == len(feeders[name]) == 1:
            depths[name] = max(depths[name], min(fed) - 1)
    levels = sorted(set(depths.values()))
    return [[name for name in names if depths[name] == level] for level in levels]


def _split(columns: list[list[str]], feeders: dict[str, list[str]], most: int) -> list[list[str]]:
    """Tall columns in parts. Blocks that feed many go last, next to those that they feed."""
    uses = Counter(source for sources in feeders.values() for source in sources)
    parts = []
    for column in columns:
        busiest = sorted(column, key=lambda name: -uses[name]) if len(column) > most else column
        parts += [busiest[first : first + most] for first in range(0, len(column), most)][::-1]
    return parts


def _wrapped(
    columns: list[list[str]], heights: dict[str, int], feeders: dict[str, list[str]], per_band: int
) -> Positions:
    places: Positions = {}
    top = 0
    for first in range(0, len(columns), per_band):
        band: Positions = {}
        for number, column in enumerate(columns[first : first + per_band]):
            # A block goes level with those that feed it, or else to the bottom.
            levels = {
                name: fmean([band[other][1] for other in feeders[name] if other in band] or [inf])
                for name in column
            }
            y = top
            for name in sorted(column, key=levels.__getitem__):
                band[name] = number * _COLUMN, y
                y += heights[name] + _GAP
        top = max(y + heights[name] for name, (_, y) in band.items()) + _BAND_GAP
        places |= band
    return places


def _extent(places: Positions, heights: dict[str, int]) -> float:
    """The width of a canvas that shows it all."""
    width = max(x for x, _ in places.values()) + WIDTH
    height = max(y + heights[name] for name, (_, y) in places.items())
    return max(width, _ASPECT * height, _COLUMNS_THAT_FIT * _COLUMN)


def _is_free(at: tuple[int, int], height: int, places: Positions, heights: dict[str, int]) -> bool:
    return all(
        abs(at[0] - x) >= WIDTH + _GAP or not -height - _GAP < at[1] - y < heights[name] + _GAP
        for name, (x, y) in places.items()
    )
