"""The `ber` flowgraph in matrix products a frame, and the equaliser over N, on one thread."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import afdmkit
from afdmkit.estimation import equalise
from afdmkit.model import Link
from benchmarks.measuring import SCENE, Row, alternate, repeated

TDL_C = {"profile": "tdl_c", "delay_spread_ns": 300, "n": 256, "snr_db": 15}


def measure() -> Iterator[Row]:
    yield _ber("`lmmse`, 120 km/h, 15 dB", {}, 2000, at_most=0.5)
    yield _ber("`lmmse`, 500 km/h, 25 dB", {"speed_kmh": 500, "snr_db": 25}, 2000, at_most=0.5)
    fast = {"speed_kmh": 500, "carrier": 28e9}
    yield _ber("`lmmse`, 500 km/h at 28 GHz, 15 dB", fast, 500, at_most=0.5)
    yield _ber("`lmmse` with 16-QAM", {"constellation": "16qam"}, 200)
    yield _ber("`mp`, 5 dB", {"detector": "mp", "snr_db": 5}, 50)
    yield _ber("`mp`, 15 dB", {"detector": "mp"}, 50)
    yield _ber("`mrc`", {"detector": "mrc"}, 100)
    yield _ber("`single_tap`", {"detector": "single_tap"}, 2000)
    yield _growth("whole", 0)
    yield _growth("fractional", 0.4)


def _ber(name: str, settings: dict[str, Any], frames: int, at_most: float | None = None) -> Row:
    """The whole chain, with a fresh channel for each frame, from bits to the capture."""
    square = np.random.default_rng(0).standard_normal((256, 512)).view(complex)
    products, run = alternate(
        partial(repeated, lambda: square @ square, 50),
        lambda: afdmkit.run("ber", TDL_C | settings | {"scenes": frames}, workers=1).close(),
        rounds=3,
    )
    detail = f"{1e3 * run / frames:.2f} ms a frame; a matmul takes {1e3 * products / 50:.2f} ms"
    ratio = 50 * run / frames / products
    return Row(f"`ber` over TDL-C, {name}", ratio, "matmuls a frame", detail, at_most=at_most)


def _growth(name: str, fraction: float) -> Row:
    targets = np.add(SCENE, [0, 0, 0, fraction])
    links = [Link.paper(n=n) for n in (8192, 65536)]
    works = [partial(equalise, link.simulate(targets, 1)[1], targets, link) for link in links]
    short, long = alternate(*works, rounds=1)
    detail = f"{short:.2f} s at N = 8,192 and {long:.1f} s at 65,536"
    return Row(f"The equaliser at 8 times N, {name} delays", long / short, "x", detail, at_most=16)
