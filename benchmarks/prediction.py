"""The prediction of outliers beside the CRB of the same scenes, on one thread."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from afdmkit import bounds
from afdmkit.model import Link, random_targets
from benchmarks.measuring import Row, alternate

# More than the CRB keeps, so that no round finds the last one's work.
_SCENES = 20


def measure() -> Iterator[Row]:
    for count, snr_db in ((3, 20), (1, -30), (3, -30)):
        link = Link.paper(snr_db=snr_db)
        scenes = random_targets(np.random.default_rng(0), _SCENES, count)
        works: dict[str, Callable[[], object]] = {
            name: partial(bounds.predict_errors, scenes, link, name)
            for name in ("sequential", "joint", "known_data")
        }
        crb, *times = alternate(partial(bounds.crb, scenes, link), *works.values(), rounds=3)
        each = (
            f"{name} {1000 * time / _SCENES:.1f}" for name, time in zip(works, times, strict=True)
        )
        yield Row(
            f"Predicted MSE, P = {count} at {snr_db} dB",
            max(times) / crb,
            "x the CRB",
            f"ms a scene: CRB {1000 * crb / _SCENES:.1f}, {', '.join(each)}",
            at_most=1,
        )
