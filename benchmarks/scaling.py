"""N = 4096 against N = 256, in the same search box."""

import sys
from collections.abc import Callable, Iterator

import numpy as np

import afdmkit
from afdmkit import bounds, estimation
from afdmkit.model import Link, random_targets
from benchmarks.measuring import Row, alternate, quietly

ITEMS = 400


def works(n: int) -> dict[str, Callable[[], object]]:
    link, rng = Link.paper(n=n), np.random.default_rng(0)
    scenes = random_targets(rng, ITEMS // 4)
    frames = np.concatenate([link.simulate(targets, ITEMS // 4, rng)[1] for targets in scenes[:4]])
    return {
        "`link`": lambda: afdmkit.run("link", {"n": n, "scenes": 4}, workers=1),
        "`sequential`": lambda: estimation.sequential(frames, link),
        "`joint`": lambda: estimation.joint(frames, link),
        "Case 1 MCRB": lambda: bounds.mcrb(scenes, link),
        "Case 2 MCRB": lambda: bounds.sequential_bounds(scenes, link),
    }


def measure() -> Iterator[Row]:
    small, large = works(256), works(4096)
    for name in small:
        quick, slow = alternate(small[name], large[name], rounds=5)
        yield Row(f"{name} at N = 4096", slow / quick, "x the time at 256", at_most=30)
    peak = quietly([sys.executable, "-m", "benchmarks.scaling"])
    yield Row("All five at N = 4096", peak, "MB", at_most=500)


if __name__ == "__main__":
    for work in works(4096).values():
        work()
