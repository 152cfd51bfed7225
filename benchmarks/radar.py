"""How time and memory grow with the burst and with the antennas, on one thread."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from afdmkit import bounds, estimation
from afdmkit.model import Link, random_targets
from benchmarks.measuring import Row, alternate

# Antennas and burst, before and after one of them grows ten times.
_GROWTHS = {"burst": ((4, 8), (4, 80)), "antennas": ((4, 8), (40, 8))}


def measure() -> Iterator[Row]:
    for axis, sizes in _GROWTHS.items():
        small, large = (_works(*size) for size in sizes)
        times, memories = {}, {}
        for name in small:
            before, after = alternate(small[name], large[name], rounds=1 if name == "crb" else 3)
            times[name] = after / before
            memories[name] = _peak_bytes(large[name]) / _peak_bytes(small[name])
        for what, ratios in (("Time", times), ("Memory", memories)):
            yield Row(
                f"{what} for ten times the {axis}",
                max(ratios.values()),
                "x at most",
                ", ".join(f"`{name}` {ratio:.1f}" for name, ratio in ratios.items()),
                at_most=12,
            )


def _works(antennas: int, burst: int) -> dict[str, Callable[[], object]]:
    """One burst's simulation, estimates and bounds, for three targets."""
    link = Link.paper(antennas=antennas, burst=burst, sample_rate=15.36e6, carrier=50e9)
    targets = random_targets(np.random.default_rng(0), 1, max_angle=60)[0]
    sent, received = link.simulate(targets, burst)
    return {
        "simulate": partial(link.simulate, targets, burst),
        "sequential": partial(estimation.sequential, received, link),
        "joint": partial(estimation.joint, received, link),
        "known_data": partial(estimation.known_data, received, sent, link),
        "crb": partial(bounds.crb, targets, link),
        "mcrb": partial(bounds.mcrb, targets, link),
        "crb_known_data": partial(bounds.crb_known_data, targets, None, link),
        "lb": partial(bounds.sequential_bounds, targets, link),
    }


def _peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
