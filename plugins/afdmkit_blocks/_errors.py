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
        offsets = (first - second)[..., 2:]
        if self._radar:
            offsets[..., 2:] = np.sin(np.radians(first[..., 4:])) - np.sin(
                np.radians(second[..., 4:])
            )
            offsets /= self._radar.resolution
        return np.asarray(np.abs(offsets).max(axis=-1))


class Errors(AgainstTruthBase):
    """Match each frame's estimates to the true targets, and score every scene.

    A target is missed if its estimate is absent, or over half a bin from where the estimator aims:
    the pseudotrue point for `sequential`, else the truth. An outlier is a frame with a miss, and a
    false alarm an estimate that hits nothing. `mse`, `variance` and `squared_bias` count every
    estimate that was matched; the `inlier` versions leave out outlier frames. Paths that lie
    closer than a bin cannot be told apart, so for such a channel every output is NaN; see `nmse`.
    A burst counts as one frame, and a burst or an array has resolution cells in place of bins.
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
        shape = (len(truth), self._frames, *truth.shape[1:])
        each = truth.repeat(self._frames, axis=0)
        if self._close_paths:
            blank = np.full((len(truth), truth.shape[-1]), np.nan)
            return *[blank] * 5, *blank.T[:3], truth * np.nan, each * np.nan
        matched, present = self._matched(estimates, each), np.isfinite(truth[:, None, :, 2])
        aim = truth
        if pseudotrue is not None and self._aims_at_pseudotrue:
            aim = self._matched(pseudotrue, truth)
            aim = np.where(np.isnan(aim), truth, aim)
        by_scene = matched.reshape(shape)
        hit = self._distances(by_scene, aim[:, None]) <= OUTLIER_BINS
        missed = present & ~hit
        inlier: Array = ~np.asarray(missed.any(axis=-1))
        reported = np.isfinite(estimates[..., 2:].sum(axis=-1)).reshape(
            len(truth), self._frames, -1
        )
        if (present & np.isnan(by_scene[..., 2])).any():
            self.warn(
                "some targets have no estimate in some frames. The MSE lacks those, and is NaN "
                "where one is never found; see misses."
            )
        errors = by_scene - truth[:, None]
        bias, mse, variance = _moments(errors)
        _, inlier_mse, inlier_variance = _moments(np.where(inlier[..., None, None], errors, np.nan))
        return (
            *map(reduce_squares, (mse, variance, bias**2, inlier_mse, inlier_variance)),
            1 - inlier.mean(axis=1),
            missed.sum(axis=-1).mean(axis=1),
            (reported.sum(axis=-1) - hit.sum(axis=-1)).mean(axis=1),
            -bias,
            matched,
        )


def _moments(errors: Array) -> tuple[Array, Array, Array]:
    """The mean, mean square and sample variance over frames: (S, F, P, C) to (S, P, C)."""
    present = ~np.isnan(errors)
    count = present.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = errors.sum(axis=1, where=present) / count
        spread = ((errors - mean[:, None]) ** 2).sum(axis=1, where=present)
        return mean, mean**2 + spread / count, spread / np.maximum(count - 1, 0)
