"""Scoring estimates against the truth."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from afdmkit import InputError, Port, Stream, facts, link_of, metric
from afdmkit.bounds import OUTLIER_BINS, reduce_squares
from afdmkit.model import Link, match_targets
from afdmkit_blocks._bounds import reduced_metric
from afdmkit_blocks._general import Array, PerScene


class AgainstTruthBase(PerScene):
    """Scores the estimates of a scene's frames against its true targets."""

    inputs: ClassVar[Sequence[Port]] = (Port("in", "targets"), Port("truth", "targets"))

    _frames: int
    _close_paths: bool
    _radar: Link | None

    def rates(self) -> dict[str, int]:
        return {"in": self._frames}

    def _prepare(self, estimates: Stream) -> None:
        if relative := facts.RELATIVE.get(estimates):
            raise InputError(f"{relative}, so they cannot be compared with the truth.")
        self._frames = self._frames_per_scene(estimates)
        self._close_paths = facts.CLOSE_PATHS.get(estimates, False)
        has_axes = facts.BURST.get(estimates) or facts.ANTENNAS.get(estimates)
        self._radar = link_of(estimates) if has_axes else None

    def _matched(self, estimates: Array, truth: Array) -> Array:
        """The estimates in the order of the truth, with NaN where there is none."""
        rows = match_targets(estimates, truth, self._radar)[..., None]
        return np.where(rows < 0, np.nan, np.take_along_axis(estimates, rows, axis=1))

    def _distances(self, first: Array, second: Array) -> Array:
        """How many resolution cells lie between targets, along the axis where most do."""
        offsets = self._position(first) - self._position(second)
        if self._radar:
            offsets /= self._radar.resolution
        return np.asarray(np.abs(offsets).max(axis=-1))

    def _position(self, targets: Array) -> Array:
        """Doppler, delay and, for an array, the sine of the angle, in which its cells are even."""
        if not self._radar:
            return targets[..., 2:]
        doppler_and_delay, angle = targets[..., 2:4], targets[..., 4:]
        return np.concatenate([doppler_and_delay, np.sin(np.radians(angle))], axis=-1)


class Errors(AgainstTruthBase):
    """Match each frame's estimates to the true targets, and score every scene.

        MSE = mean over the scene's frames of |estimate - truth|^2

    This is the left side of equation (29) of the paper. `in` takes each frame's estimates, and
    `truth` each scene's targets, as rows [Re h, Im h, k, l]. The outputs are, for each scene:

    - `mse`, `variance` and `squared_bias`: sums over the targets, in the columns h, k, l, any
      angle and the total, with k and l in bins squared. They count every estimate that was matched.
    - `inlier_mse` and `inlier_variance`: the same without the outliers, which are frames with a
      miss.
    - `outlier_rate`: the share of frames that are outliers.
    - `misses`: targets per frame whose estimate is absent, or over half a bin from where the
      estimator aims. That is the pseudotrue point for `sequential`, and otherwise the truth.
    - `false_alarms`: estimates per frame that hit no target.
    - `bias`: the truth minus the mean estimate, shape (P, 4).
    - `matched`: each frame's estimates in the order of the truth, shape (P, 4).

    A burst counts as one frame, and a burst or an array has resolution cells in place of bins.
    Paths that lie closer than a bin cannot be told apart, so for such a channel every output is
    NaN; use `nmse` there.

    Examples:
        >>> from afdmkit_blocks import Errors
        >>> truth, estimates = [[[1, 0, 0, 4]]], [[[1, 0, 0.1, 4]], [[1, 0, -0.1, 4.2]]]
        >>> mse, *_ = Errors(frames=2)(estimates, truth)
        >>> mse.round(6)  # For h, k, l, and in total.
        array([[0.  , 0.01, 0.02, 0.03]])
    """

    inputs = (*AgainstTruthBase.inputs, Port("pseudotrue", "targets", optional=True))
    outputs = (
        Port("mse", "metric"),
        Port("variance", "metric"),
        Port("squared_bias", "metric"),
        Port("inlier_mse", "metric"),
        Port("inlier_variance", "metric"),
        Port("outlier_rate", "metric"),
        Port("misses", "metric"),
        Port("false_alarms", "metric"),
        Port("bias", "errors"),
        Port("matched", "targets"),
    )

    _aims_at_pseudotrue: bool

    def describe(
        self, estimates: Stream, truth: Stream, pseudotrue: Stream | None
    ) -> tuple[Stream, ...]:
        self._prepare(estimates)
        self._aims_at_pseudotrue = bool(pseudotrue and facts.AIMS_AT_PSEUDOTRUE.get(estimates))
        rates = metric(trials=self._frames), metric(), metric()
        estimator, bound = facts.ESTIMATOR.get(estimates), facts.BOUND.get(estimates)
        moments = [reduced_metric(truth).derive(estimator=estimator, bound=bound)] * 5
        streams = *moments, *rates, truth.derive("errors"), estimates.derive(shape=truth.shape)
        return tuple(
            stream.derive(role=port.name)
            for port, stream in zip(self.outputs, streams, strict=True)
        )

    def rates(self) -> dict[str, int]:
        return {"in": self._frames, "matched": self._frames}

    def work(self, estimates: Array, truth: Array, pseudotrue: Array | None) -> tuple[Array, ...]:
        scenes, each = len(truth), truth.repeat(self._frames, axis=0)
        if self._close_paths:
            moment, rate = np.full((scenes, truth.shape[-1]), np.nan), np.full(scenes, np.nan)
            return *[moment] * 5, *[rate] * 3, truth * np.nan, each * np.nan
        matched = self._matched(estimates, each)
        # From here on the axes are scene, frame, target and column.
        by_scene = matched.reshape(scenes, self._frames, *truth.shape[1:])
        present = np.isfinite(truth[:, None, :, 2])
        hit = self._distances(by_scene, self._aim(truth, pseudotrue)[:, None]) <= OUTLIER_BINS
        missed = present & ~hit
        inlier: Array = ~np.asarray(missed.any(axis=-1))
        reported = np.isfinite(estimates[..., 2:].sum(axis=-1)).reshape(scenes, self._frames, -1)
        if (present & np.isnan(by_scene[..., 2])).any():
            self.warn(
                "some targets have no estimate in some frames, and the metric misses counts them. "
                "The MSE leaves those frames out, and is NaN if a target is never found."
            )
        errors = by_scene - truth[:, None]
        bias, mse, variance = _moments(errors)
        _, inlier_mse, inlier_variance = _moments(np.where(inlier[..., None, None], errors, np.nan))
        moments = map(reduce_squares, (mse, variance, bias**2, inlier_mse, inlier_variance))
        outlier_rate = 1 - inlier.mean(axis=1)
        misses = missed.sum(axis=-1).mean(axis=1)
        false_alarms = (reported.sum(axis=-1) - hit.sum(axis=-1)).mean(axis=1)
        # The paper's b is the truth minus the estimate.
        return *moments, outlier_rate, misses, false_alarms, -bias, matched

    def _aim(self, truth: Array, pseudotrue: Array | None) -> Array:
        """Where the estimator would put each target if there were no noise and no data."""
        if pseudotrue is None or not self._aims_at_pseudotrue:
            return truth
        aim = self._matched(pseudotrue, truth)
        return np.where(np.isnan(aim), truth, aim)


def _moments(errors: Array) -> tuple[Array, Array, Array]:
    """The mean, mean square and sample variance over frames: (S, F, P, C) to (S, P, C)."""
    present = ~np.isnan(errors)
    count = present.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = errors.sum(axis=1, where=present) / count
        spread = ((errors - mean[:, None]) ** 2).sum(axis=1, where=present)
        return mean, mean**2 + spread / count, spread / np.maximum(count - 1, 0)
