"""The page's tables: the claims, the flagged scenes, and the medians."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from afdmkit._report import Table
from afdmkit._report._index import flagged_rows
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.paper._claims import BOUNDS, CLAIMS
from afdmkit.paper._figures import FIGURES, MAIN_LENGTHS
from afdmkit.paper._resampling import Resampled
from afdmkit.paper._verdicts import Verdict, judge

# A figure's bound, and the metric that carries all its flags: a near tie is the variance's.
_FLAGGED_BOUNDS = (("every_scene_lb", "every_scene_mcrb"), ("lb", "case2_mcrb"), ("crb", "crb"))

Captures = Mapping[str, Capture]


def verdicts(captures: Captures) -> list[Verdict]:
    """Judge every claim on its figure's run."""
    runs = {name: Resampled(capture) for name, capture in captures.items()}
    return [judge(claim, runs[claim.figure]) for claim in CLAIMS]


def tally(found: list[Verdict]) -> str:
    """One sentence that counts the outcomes."""
    counts = Counter(verdict.outcome for verdict in found)
    return (
        f"Of {len(found)} checks: {counts['holds']} holding, {counts['fails']} failing, "
        f"{counts['undecided']} undecided."
    )


def flagged_scenes(captures: Captures) -> Table:
    """How many scenes are flagged, and what leaving them out does to the bound that has them."""
    rows = [[figure.title, *_flagged_cells(captures[figure.name])] for figure in FIGURES]
    header = ["Figure", "Flagged", "Why", "No value", "Mean LB", "Median LB"]
    caption = (
        "A scene counts once at each point of a sweep. Those with no value are in no average of "
        "that bound. The last two columns give the LB's trace without flagged scenes over that "
        "with them, from the least to the largest over the points."
    )
    return Table("Flagged scenes", header, rows, caption)


def medians(capture: Capture) -> Table:
    """Each bound's median trace at the main pilot lengths."""
    lengths = capture.axes["pilot_length"]
    columns = [capture.summary(f"{bound}.total").median for bound in BOUNDS]
    rows = [
        [str(length), *(f"{column[place]:.2e}" for column in columns)]
        for place, length in enumerate(lengths)
        if length in MAIN_LENGTHS
    ]
    caption = (
        "Rare scenes with a very weak path or two merged targets set the means in the figures. "
        "These medians of the trace, over all scenes, show the typical one."
    )
    return Table("Medians", ["Pilots", *BOUNDS.values()], rows, caption)


def _flagged_cells(capture: Capture) -> list[str]:
    """One figure's row of `flagged_scenes`, without its title."""
    contents = contents_of(capture)
    recorded = contents.manifest.names("metrics")
    name, marked = next(pair for pair in _FLAGGED_BOUNDS if pair[0] in recorded)
    values = capture.metric(f"{name}.total")
    flagged, reasons = np.zeros(values.shape, bool), Counter[str]()
    for point in range(len(values)):
        tags = flagged_rows(contents.stored(contents.manifest.path(point, f"metrics/{marked}")))
        flagged[point, list(tags)] = True
        reasons.update(reason.partition(":")[0] for reason in tags.values())

    every = np.ma.masked_invalid(values)
    sound = np.ma.masked_where(flagged, every)
    changes = []
    for statistic in (np.ma.mean, np.ma.median):
        ratios = statistic(sound, axis=1) / statistic(every, axis=1)
        known = flagged.any() and ratios.count()
        changes.append(f"{ratios.min():.2f} to {ratios.max():.2f}" if known else "-")
    return [
        f"{flagged.sum():,} of {flagged.size:,}",
        ", ".join(f"{reason}: {count:,}" for reason, count in reasons.most_common()) or "-",
        f"{np.count_nonzero(~np.isfinite(values)):,}",
        *changes,
    ]
