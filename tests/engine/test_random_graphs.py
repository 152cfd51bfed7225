"""Random graphs that mix rates, state scopes, variable rates, branches and tags."""

import os
import sys
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from chains import assert_identical, assert_prefix, quietly
from stream_blocks import Add, Count, Fail, Hash, Odd, SceneTotal, Sum, Total

import afdmkit
from afdmkit import Block, Capture, Graph, RunError
from afdmkit.runner import _spreading
from afdmkit_blocks import Head, Repeat

SCENES, LENGTH = 5, 12
SEEDS = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 300))]


@pytest.fixture(autouse=True)
def send_even_cheap_regions(monkeypatch):
    monkeypatch.setattr(_spreading, "_SECONDS_PER_CELL", 0)
    monkeypatch.setattr(_spreading, "_SECONDS_PER_BYTE", 0)


@dataclass
class Wire:
    """A block's output, what it must carry, and its items per scene where those are known."""

    block: Block
    items: np.ndarray
    tags: set
    per_scene: Fraction | None
    origin: Block


def grown(graph, wire, rng):
    """`wire` after one more block, by arithmetic on whole arrays."""
    items, tags, scene, origin = wire.items, wire.tags, wire.per_scene, wire.origin
    size, choice = int(rng.integers(2, 4)), rng.integers(8)
    if choice == 0 and len(items) < 200:
        block, items = Repeat(size), items.repeat(size)
        tags, scene = {(at * size, value) for at, value in tags}, scene and scene * size
    elif choice == 1:
        whole = len(items) // size
        block, items = Sum(size), items[: whole * size].reshape(-1, size).sum(axis=1)
        tags = {(at // size, value) for at, value in tags if at // size < whole}
        scene = scene and scene / size
    elif choice == 2:
        block, items = Total(), items.cumsum()
    elif choice in (3, 4) and scene and scene.denominator == 1:
        parts = np.split(items, range(int(scene), len(items), int(scene)))
        block, items = SceneTotal(), np.concatenate([part.cumsum() for part in parts])
    elif choice == 5:
        kept = items % 2 == 1
        tags = {(kept[:at].sum(), value) for at, value in tags if kept[at]}
        block, items, scene = Odd(), items[kept], None
        origin = block
    elif choice == 6:
        count = int(rng.integers(len(items) // 2, len(items) + 5))
        block, items, tags = Head(count), items[:count], {tag for tag in tags if tag[0] < count}
        origin = block
    else:
        block, items = Hash(), (31 * items + 17) % 101
        tags = tags | {(at, items[at]) for at in np.flatnonzero(items % 7 == 0)}
    graph.connect(wire.block, block)
    return Wire(block, items, tags, scene, origin)


def random_graph(seed, planted=None):
    """The graph, with every output recorded, and the wires by name."""
    rng, graph, source = np.random.default_rng(seed), Graph(), Count(scenes=SCENES, length=LENGTH)
    first = planted or Hash()
    graph.connect(source, first)
    items = np.arange(SCENES * LENGTH, dtype=float)
    items = items if planted else (31 * items + 17) % 101
    tags = set() if planted else {(at, items[at]) for at in np.flatnonzero(items % 7 == 0)}
    wires = [Wire(first, items, tags, Fraction(LENGTH), source)]
    for _ in range(rng.integers(3, 10)):
        wire = wires[-1] if rng.random() < 0.6 else wires[rng.integers(len(wires))]
        peers = [
            other
            for other in wires
            if other is not wire and other.origin is wire.origin and other.per_scene
            if (other.per_scene, len(other.items)) == (wire.per_scene, len(wire.items))
        ]
        if peers and rng.random() < 0.3:
            other, add = peers[rng.integers(len(peers))], Add()
            graph.connect(wire.block, add["a"]).connect(other.block, add["b"])
            joined = wire.items + other.items, wire.tags | other.tags
            wires.append(Wire(add, *joined, wire.per_scene, wire.origin))
        else:
            wires.append(grown(graph, wire, rng))
    named = {f"s{n}": wire for n, wire in enumerate(wires)}
    read = {chain.split(" -> ")[0] for chain in graph._document.connect}
    named = {
        name: wire
        for name, wire in named.items()
        if graph.add(wire.block) not in read or rng.random() < 0.3
    }
    for name, wire in named.items():
        graph.record(name, wire.block)
    return graph, named


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_results_are_the_arithmetic_for_any_batch_size_and_workers(seed):
    graph, wires = random_graph(seed)
    usual = quietly(afdmkit.run, graph, workers=1)
    for name, wire in wires.items():
        np.testing.assert_array_equal(usual[name], wire.items)
        assert {(tag.position, tag.value) for tag in usual.stream(name).tags} == wire.tags
    for batch, workers in [(1, 1), (7, 1), (7, 2), (24, 2)]:
        assert_identical(quietly(afdmkit.run, graph, batch=batch, workers=workers), usual)


@pytest.mark.parametrize("interrupt", [False, True])
@pytest.mark.parametrize("seed", [*SEEDS[:3], *SEEDS[12:40]])
def test_a_failure_or_ctrl_c_ends_the_run_and_leaves_a_readable_capture(seed, interrupt, tmp_path):
    if interrupt and sys.platform == "win32":
        pytest.skip("Windows cannot send Ctrl-C to one process")

    def graph(**fault):
        built = random_graph(seed, planted := Fail(**fault))[0]
        return built.record("planted", planted)

    whole = quietly(afdmkit.run, graph(at=10**6))
    broken = graph(at=55, process=os.getpid() * interrupt)
    options = {"batch": 1, "workers": 1 + seed % 2, "output": tmp_path / "a.h5"}
    with pytest.raises(KeyboardInterrupt if interrupt else RunError):
        quietly(afdmkit.run, broken, **options)
    if not (tmp_path / "a.h5").exists():
        # It came before the first cell was stored, so nothing may be left behind.
        assert not list(tmp_path.iterdir())
        return
    with Capture(tmp_path / "a.h5") as part:
        part.verify()
        assert not part.complete
        assert assert_prefix(part, whole)
