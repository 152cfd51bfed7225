"""The flags that bear on the results shown, in few lines."""

from collections import Counter

import numpy as np

from afdmkit import facts
from afdmkit._report._index import Index
from afdmkit.capture._reader import Capture

_MOST_LINES = 4


def warnings_of(capture: Capture) -> list[str]:
    """`Capture.flags` has every flag; these are the ones that a first look needs."""
    index = Index(capture)
    if not index.metrics:
        return capture.flags
    predictions = index.metrics_as("outlier_probability")[:1]
    shown = [name for name in index.shown if index.role(name) != "predicted_mse"]
    found: dict[str, tuple[int, int, str]] = {}
    for name in index.streams_as("estimates"):
        reasons, total = _frame_flags(index, name)
        items = "bursts" if index.fact(facts.BURST) else "frames"
        found = {reason: (count, total, items) for reason, count in reasons.items()} | found
    for name in (name for name in shown if name not in predictions):
        reasons, total = _scene_flags(index, name)
        found = {reason: (count, total, "scenes") for reason, count in reasons.items()} | found
    ranked = sorted(found.items(), key=lambda item: -item[1][0] / item[1][1])
    lines = [
        f"{count:,} of {total:,} {items} are flagged: {reason}"
        for reason, (count, total, items) in ranked
    ]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["there are more flags, which `afdmkit info` lists."]
    return [*filter(None, (_out_of_reach(index, name) for name in predictions)), *lines]


def _frame_flags(index: Index, stream: str) -> tuple[Counter[str], int]:
    reasons: Counter[str] = Counter()
    total = 0
    for point in range(len(index.manifest.points)):
        path = index.manifest.path(point, f"streams/{stream}")
        reasons.update(index.contents.flagged(path).values())
        total += index.contents.length(path)
    return reasons, total


def _scene_flags(
    index: Index, metric: str, *, with_values: bool = False
) -> tuple[Counter[str], int]:
    """How many scenes have each reason, of how many. `with_values` skips those that are NaN."""
    reasons: Counter[str] = Counter()
    total = 0
    for point in range(len(index.manifest.points)):
        path = index.manifest.path(point, f"metrics/{metric}")
        total += index.contents.length(path)
        if flags := index.contents.flagged(path):
            finite = np.isfinite(index.values(index.last_column(metric), point))
            reasons.update(why for scene, why in flags.items() if finite[scene] or not with_values)
    return reasons, total


def _out_of_reach(index: Index, prediction: str) -> str:
    reasons, total = _scene_flags(index, prediction, with_values=True)
    if not reasons:
        return ""
    causes = dict.fromkeys(reason.partition(":")[0] for reason, _ in reasons.most_common())
    return (
        f"in {reasons.total():,} of {total:,} scenes, outliers put the bound out of reach "
        f"({', '.join(causes)})."
    )
