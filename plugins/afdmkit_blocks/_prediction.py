"""The error to expect of an estimator, outliers included, once per scene."""

from functools import partial
from typing import Literal, cast, get_args

import numpy as np

from afdmkit import Port, Stream, bounds, facts, link_of, metric
from afdmkit.model import Prior
from afdmkit_blocks._bound_choice import ChosenBoundBase
from afdmkit_blocks._bounds import reduced_metric
from afdmkit_blocks._general import Array

_Predicted = Literal["sequential", "joint", "known_data"]
_PREDICTED = get_args(_Predicted)
# These refine what joint finds. They share its outliers, and have another error without them.
_AFTER_JOINT = ("ml", "data_aided")


class Prediction(ChosenBoundBase):
    """The outlier probability and the MSE to expect of the estimator on its `estimates` port.

    `in` takes each scene's targets (P, 4), and `estimates` reads which estimator runs, and on what
    link. `mse` gives the sums over targets, with Doppler and delay in square bins, and
    `outlier_probability` the chance that a frame misses a target by over half a bin.

    A scene where the estimator cannot reach its bound keeps its numbers, and gets a "flag" tag
    that says why. `ml` and `data_aided` have the outlier probability of `joint`, from which they
    start, and NaN for the MSE. Both are NaN for other estimators, for one that does not seek
    exactly as many targets as there are, and for bursts and arrays.

    Examples:
        >>> import afdmkit
        >>> settings = {"n": 64, "l_max": 3, "targets": [[0.8, 0.5, 0.3, 2]], "snr_db": 10}
        >>> result = afdmkit.run("isac", settings | {"scenes": 1, "frames": 1})
        >>> mse, outliers = map(result.metric, ("predicted_mse.total", "outlier_probability"))
        >>> print(f"{mse[0]:.1e}", outliers[0])
        1.1e-03 0.0
    """

    inputs = (Port("in", "targets"), Port("estimates", "targets", facts_only=True))
    outputs = (Port("mse", "metric"), Port("outlier_probability", "metric"))
    max_batch = 16
    _chosen_as = "prediction"

    _predict: partial[bounds.Prediction] | None = None
    _has_mse: bool

    def describe(self, targets: Stream, estimates: Stream) -> tuple[Stream, Stream]:
        estimator = facts.ESTIMATOR.of(estimates)
        facts.NOISE_VARIANCE.of(estimates)  # Refuses a link whose noise is unknown.
        self._predict, self._has_mse = None, estimator in _PREDICTED
        same_count = not facts.FALSE_ALARM.get(estimates) and estimates.shape == targets.shape
        wanted = self._is_wanted(targets, lambda: None)
        one_frame = facts.BURST.get(estimates, 1) == facts.ANTENNAS.get(estimates, 1) == 1
        if wanted and estimator in _PREDICTED + _AFTER_JOINT and same_count and one_frame:
            self._predict = partial(
                bounds.predict_errors,
                link=link_of(estimates, search_margin=self.search_margin, window=self.window),
                estimator=cast(_Predicted, estimator) if self._has_mse else "joint",
                prior=cast(Prior, facts.PRIOR.get(estimates, "none")),
            )
            if impairments := facts.IMPAIRMENTS.get(estimates):
                self.warn(f"this prediction is for the link without {' and '.join(impairments)}.")
        mse = reduced_metric(targets).derive(role="predicted_mse")
        return mse, metric().derive(role="outlier_probability")

    def work(self, targets: Array) -> tuple[Array, Array]:
        blank = np.full((len(targets), targets.shape[-1]), np.nan)
        if self._predict is None:
            return blank, blank[:, 0]
        found = self._predict(targets)
        for scene, (flag, warning) in enumerate(zip(found.flags, found.warnings, strict=True)):
            if flag or warning:
                self.batch.tag(scene, "flag", flag or warning)
        return found.mse if self._has_mse else blank, found.outlier_probability
