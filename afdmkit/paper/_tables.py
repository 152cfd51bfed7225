"""The page's tables: the claims, the flagged scenes, and the medians."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from afdmkit._report import Table
from afdmkit._report._index import flagged_rows
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.paper._claims import BOUNDS, CLAIMS
from afdmkit.paper._figures import FIGURES
from afdmkit.paper._resampling import Resampled
from afdmkit.paper._verdicts import Verdict, judge

_TABLED_LENGTHS = (1, 3, 16, 42, 51, 64)
# A figure's bound, and the metric that carries all its flags: a near tie is the variance's.
_FLAGGED_BOUNDS = (("every_scene_lb", "every_scene_mcrb"), ("lb", "case2_mcrb"), ("crb", "crb"))

Captures = Mapping[str, Capture]


def verdicts(captures: Captures) -> list[Verdict]:
    runs = {name: Resampled(capture) for name, capture in captures.items()}
    return [judge(claim, runs[claim.figure]) for claim in CLAIMS]


def tally(found: list[Verdict]) -> str:
    counts = Counter(verdict.outcome for verdict in found)
    return (
        f"Of {len(found)} checks: {counts['holds']} holding, {counts['fails']} failing, "
        f"{counts['undecided']} undecided."
    )


def flagged_scenes(captures: Captures) -> Table:
    """How many scenes are flagged, and what leaving them out does to the bound that has them."""
    rows = []
    for figure in FIGURES:
        capture = captures[figure.name]
        name, marked = next(pair for pair in _FLAGGED_BOUNDS if pair[0] in _names(capture))
        values = capture.metric(f"{name}.total")
        flagged, reasons = np.zeros(values.shape, bool), Counter[str]()
        for point in range(len(values)):
            contents = contents_of(capture)
            tags = flagged_rows(contents.stored(contents.manifest.path(point, f"metrics/{marked}")))
            flagged[point, list(tags)] = True
            reasons.update(reason.partition(":")[0] for reason in tags.values())
        every = np.ma.masked_invalid(values)
        sound = np.ma.masked_where(flagged, every)
        changes = [
            f"{ratios.min():.2f} to {ratios.max():.2f}" if flagged.any() and ratios.count() else "-"
            for statistic in (np.ma.mean, np.ma.median)
            for ratios in [statistic(sound, axis=1) / statistic(every, axis=1)]
        ]
        rows.append(
            [
                figure.title,
                f"{flagged.sum():,} of {flagged.size:,}",
                ", ".join(f"{reason}: {count:,}" for reason, count in reasons.most_common()) or "-",
                f"{np.count_nonzero(~np.isfinite(values)):,}",
                *changes,
            ]
        )
    header = ["Figure", "Flagged", "Why", "No value", "Mean LB", "Median LB"]
    caption = (
        "A scene counts once at each point of a sweep. Those with no value are in no average of "
        "that bound. The last two columns give the LB's trace without flagged scenes over that "
        "with them, from the least to the largest over the points."
    )
    return Table("Flagged scenes", header, rows, caption)


def medians(capture: Capture) -> Table:
    lengths = capture.axes["pilot_length"]
    columns = [capture.summary(f"{bound}.total").median for bound in BOUNDS]
    rows = [
        [str(length), *(f"{column[place]:.2e}" for column in columns)]
        for place, length in enumerate(lengths)
        if length in _TABLED_LENGTHS
    ]
    caption = (
        "Rare scenes with a very weak path or two merged targets set the means in the figures. "
        "These medians of the trace, over all scenes, show the typical one."
    )
    return Table("Medians", ["Pilots", *BOUNDS.values()], rows, caption)


def _names(capture: Capture) -> list[str]:
    return contents_of(capture).manifest.names("metrics")
