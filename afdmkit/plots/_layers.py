"""Placing the nodes of a layered graph side by side, with few crossings and straight edges."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from statistics import fmean

import numpy as np
from scipy.optimize import isotonic_regression

_ORDER_SWEEPS = 12
_PLACE_SWEEPS = 60

Edge = tuple[Hashable, Hashable]


def depths(nodes: Sequence[str], edges: Sequence[tuple[str, str]]) -> dict[str, int]:
    """Each node's layer. Edges lead down, except one in each loop."""
    depth: dict[str, int] = {}
    while len(depth) < len(nodes):
        waiting = {end for start, end in edges if start not in depth}
        rest = [node for node in nodes if node not in depth]
        for node in [node for node in rest if node not in waiting] or rest[:1]:
            above = [depth[start] for start, end in edges if end == node and start in depth]
            depth[node] = max(above, default=-1) + 1
    # A node with more edges out than in makes them shorter by moving down.
    for node in reversed(depth):
        below = [depth[end] for start, end in edges if start == node]
        if len(below) > sum(end == node for _, end in edges):
            depth[node] = max(depth[node], min(below) - 1)
    return depth


def centres(
    layers: list[list[Hashable]],
    edges: Sequence[Edge],
    widths: Mapping[Hashable, float],
    bends: set[Hashable],
) -> dict[Hashable, float]:
    """Where each node's middle goes, so that none overlap.

    Edges join adjacent layers. `bends` are the nodes that only carry a longer edge through one.
    """
    above, below = defaultdict(list), defaultdict(list)
    for start, end in edges:
        below[start].append(end)
        above[end].append(start)
    layers = _ordered(layers, above, below)
    place = {node: 0.0 for layer in layers for node in layer}

    def settle(layer: list[Hashable], wanted: list[float], weights: list[float]) -> None:
        sizes = np.array([widths[node] for node in layer])
        packed = sizes.cumsum() - sizes / 2
        # Places that keep their order and spacing are the packed ones plus a rising shift.
        shift = isotonic_regression(wanted - packed, weights=weights).x
        place.update(zip(layer, (packed + shift).tolist(), strict=True))

    for sweep in range(_PLACE_SWEEPS):
        for layer in filter(None, layers[:: 1 if sweep % 2 else -1]):
            groups = [above[node] + below[node] or [node] for node in layer]
            wanted = [fmean(place[other] for other in group) for group in groups]
            settle(layer, wanted, [len(group) for group in groups])
    # Each bend then lines up with the next as far as the boxes allow, to straighten long edges.
    for neighbours, step in ((below, -1), (above, 1)) * 2:
        for layer in filter(None, layers[::step]):
            guides = [
                next((other for other in neighbours[node] if {node, other} <= bends), node)
                for node in layer
            ]
            firmness = [1.0 if node in bends else 1e6 for node in layer]
            settle(layer, [place[guide] for guide in guides], firmness)
    left = min((place[node] - widths[node] / 2 for node in place), default=0)
    return {node: middle - left for node, middle in place.items()}


def _ordered(
    layers: list[list[Hashable]],
    above: Mapping[Hashable, list[Hashable]],
    below: Mapping[Hashable, list[Hashable]],
) -> list[list[Hashable]]:
    """The best order seen while sorting each layer by the mean place of its neighbours."""
    rank = {node: float(place) for layer in layers for place, node in enumerate(layer)}
    tried = []
    for sweep in range(_ORDER_SWEEPS):
        neighbours, step = (above, 1) if sweep % 2 == 0 else (below, -1)
        for layer in layers[::step]:
            pull = {
                node: fmean(rank[other] for other in neighbours[node] or [node]) for node in layer
            }
            layer.sort(key=pull.__getitem__)
            rank.update({node: place for place, node in enumerate(layer)})
        tried.append((_crossings(layers, below, rank), sweep, [list(layer) for layer in layers]))
    return min(tried)[2]


def _crossings(
    layers: list[list[Hashable]],
    below: Mapping[Hashable, list[Hashable]],
    rank: Mapping[Hashable, float],
) -> int:
    return sum(
        rank[first] > rank[second]
        for layer in layers
        for left, right in combinations(layer, 2)
        for first in below[left]
        for second in below[right]
    )
