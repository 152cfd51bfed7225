"""Ending a point once its metric is known well enough."""

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._statistics import mean_interval
from afdmkit.engine._document import Stop
from afdmkit.engine._facts import COLUMNS, TRIALS
from afdmkit.engine._plan import Plan

# A long point is checked about this often, so it overshoots its goal by a hundredth at most.
_CHECKS = 100


def steps_between_checks(stop: Stop, plan: Plan) -> int:
    """A rule is checked between cells, so a cell must be short enough to stop near the goal."""
    least = -(-stop.min_scenes // plan.scenes_per_step)
    spread = 0 if plan.endless else int(plan.steps or 0) // _CHECKS
    return min(plan.steps_per_cell, max(least, spread))


class StopRule:
    """Watches one point's metric. Scenes arrive in order, so any number of workers stops alike."""

    def __init__(self, stop: Stop, manifest: Manifest, point: int, *, in_order: bool) -> None:
        name, _, column = stop.metric.partition(".")
        self.key = f"metrics/{name}"
        entry = manifest.entries[manifest.path(point, self.key)]
        self._stop = stop
        self._column = COLUMNS.of(entry).index(column) if column else None
        self._trials = TRIALS.get(entry)
        self._rows: list[float] = []
        if stop.confidence is None and stop.errors is None:
            raise InputError(
                "a stop rule needs `confidence` (such as 0.1) or `errors` (such as 100)."
            )
        if stop.errors and not self._trials:
            raise InputError(f"{stop.metric} is not an error rate. Stop it at a `confidence`.")
        if in_order:
            raise InputError("this graph runs in order, not by scenes, so it cannot stop early.")

    def add(self, position: int, rows: Array) -> None:
        values = rows if self._column is None else rows[:, self._column]
        self._rows[position:] = values.tolist()

    def verdict(self, scenes: int) -> str:
        """Why the point may stop after this many scenes, or nothing."""
        stop, values = self._stop, np.array(self._rows)
        values = values[np.isfinite(values)]
        if len(values) < stop.min_scenes:
            return ""
        errors = round(values.sum() * (self._trials or 0))
        if stop.errors and errors >= stop.errors:
            return f"{errors} errors in {scenes} scenes"
        low, high = mean_interval(values, self._trials)
        if stop.confidence and (high - low) / 2 <= stop.confidence * abs(values.mean()):
            return f"{stop.metric} known within {100 * stop.confidence:g}% after {scenes} scenes"
        return ""

    def shortfall(self) -> str:
        stop = self._stop
        goals = [f"{stop.errors} errors"] if stop.errors else []
        goals += [f"{stop.metric} to {100 * stop.confidence:g}%"] if stop.confidence else []
        return f", short of {' or '.join(goals)}"
