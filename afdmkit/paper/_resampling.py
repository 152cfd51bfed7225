"""A sweep's statistics, as measured and in bootstrap resamples of its scenes."""

from collections.abc import Sequence

import numpy as np

from afdmkit._arrays import Real
from afdmkit.capture._reader import Capture
from afdmkit.capture._statistics import scene_filter

RESAMPLES = 1000
"""Enough to leave 25 beyond each end of a 95% interval."""


class Resampled:
    """Statistics are (1 + RESAMPLES, points); row 0 is that of the run itself.

    Points share their scenes, so a resample takes the same ones for every point and metric.
    """

    def __init__(self, capture: Capture) -> None:
        self._capture = capture
        (self.points,) = capture.axes.values()
        self.scenes = capture.metric(capture.metrics[0]).shape[-1]
        draws = np.random.default_rng(0).integers(self.scenes, size=(RESAMPLES, self.scenes))
        self._draws = np.vstack([np.arange(self.scenes), draws])
        # How often each resample takes each scene.
        self._counts = np.array([np.bincount(row, minlength=self.scenes) for row in self._draws])

    def mean(self, metric: str, at: Sequence[float] | None = None, where: str = "") -> Real:
        """The mean at the points `at`, or at all, of scenes that have a value and meet `where`."""
        values = self._values(metric, at, where)
        known = np.isfinite(values)
        sums = self._counts @ np.where(known, values, 0).T
        with np.errstate(invalid="ignore"):
            means: Real = sums / (self._counts @ known.T.astype(float))
        return means

    def median(self, metric: str, at: Sequence[float] | None = None, where: str = "") -> Real:
        """As `mean`, for the median."""
        resamples = self._values(metric, at, where)[:, self._draws]
        known = np.isfinite(resamples).any(axis=-1)
        medians = np.full(known.shape, np.nan)
        medians[known] = np.nanmedian(resamples[known], axis=-1)
        return medians.T

    def _values(self, metric: str, at: Sequence[float] | None, where: str) -> Real:
        values = self._capture.metric(metric)
        if where:
            keep = scene_filter(where, lambda name: self._capture.metric(name).ravel(), values.size)
            values = np.where(keep.reshape(values.shape), values, np.nan)
        return values if at is None else values[[self.points.index(point) for point in at]]
