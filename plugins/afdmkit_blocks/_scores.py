"""The field's usual scores of an estimator: NMSE, RMSE in physical units, and Pd and Pfa."""

import math

import numpy as np

from afdmkit import Block, InputError, Port, Stream, estimation, facts, link_of, metric, param
from afdmkit.bounds import OUTLIER_BINS
from afdmkit.model import Link, bin_sizes
from afdmkit_blocks._bounds import reduced_metric
from afdmkit_blocks._errors import AgainstTruthBase
from afdmkit_blocks._general import Array

_BOUNDS = ("lb", "mcrb", "crb", "crb_known_data")


class Nmse(AgainstTruthBase):
    """The channel estimate's normalised error |G^ - G|^2 / |G|^2, as a mean over a scene's frames.

    G is the effective channel matrix. Only the sum of the rows counts, not their number or order.
    """

    outputs = (Port("out", "metric"),)

    _link: Link

    def describe(self, estimates: Stream, truth: Stream) -> Stream:
        self._prepare(estimates)
        self._link = link_of(estimates)
        self._link.waveform.require_cyclic("the NMSE")
        return metric().derive(role="nmse", estimator=facts.ESTIMATOR.get(estimates))

    def work(self, estimates: Array, truth: Array) -> Array:
        ratios = estimation.nmse(estimates, truth.repeat(self._frames, axis=0), self._link)
        return np.asarray(ratios.reshape(-1, self._frames).mean(axis=1))


class Detections(AgainstTruthBase):
    """The probabilities of detection and of a false alarm, measured over each scene.

    `pd` is the share of the targets that have an estimate of their own within `gate` in Doppler and
    in delay. `pfa` is the share of frames with any other estimate. `closed_form` is the Pd of
    theory, for one target, antenna and frame and `known_data` with a false_alarm; otherwise NaN.
    """

    outputs = (Port("pd", "metric"), Port("pfa", "metric"), Port("closed_form", "metric"))

    gate: float = param(OUTLIER_BINS, "How near a detection must be.", gt=0, unit="bins")
    search_margin: float = param(0.5, "As the estimator's.", ge=0, unit="bins")
    window: bool = param(False, "As the estimator's.")

    _theory: tuple[Link, float] | None = None

    def describe(self, estimates: Stream, truth: Stream) -> tuple[Stream, Stream, Stream]:
        self._prepare(estimates)
        false_alarm, self._theory = facts.FALSE_ALARM.get(estimates), None
        known = facts.ESTIMATOR.get(estimates) == "known_data" and truth.shape[0] == 1
        simulated = facts.NOISE_VARIANCE.get(estimates) is not None and not self._radar
        if false_alarm and known and simulated and not facts.IMPAIRMENTS.get(estimates):
            link = link_of(estimates, search_margin=self.search_margin, window=self.window)
            self._theory = link, false_alarm
        return (
            metric(trials=self._frames * truth.shape[0]).derive(role="pd"),
            metric(trials=self._frames).derive(role="pfa"),
            metric().derive(role="pd_bound"),
        )

    def work(self, estimates: Array, truth: Array) -> tuple[Array, Array, Array]:
        blank = np.full(len(truth), np.nan)
        if self._close_paths:
            return blank, blank, blank
        each = truth.repeat(self._frames, axis=0)
        distances = self._distances(self._matched(estimates, each), each)
        hits = (distances <= self.gate).sum(axis=1).reshape(len(truth), -1)
        reported = np.isfinite(estimates[..., 2]).sum(axis=1).reshape(len(truth), -1)
        present = np.isfinite(truth[..., 2]).sum(axis=1)
        return (
            hits.mean(axis=1) / np.where(present, present, np.nan),
            (reported > hits).mean(axis=1),
            estimation.detection_probability(truth, *self._theory) if self._theory else blank,
        )


class Rmse(Block):
    """An MSE as the RMS error over a scene's frames and targets, in metres and metres per second.

    Beside each stands the estimator's own bound, if that is among those connected, and else NaN.
    The angle's are NaN with one antenna.
    """

    category = "metric"
    inputs = (
        Port("in", "metric"),
        Port("truth", "targets", facts_only=True),
        *(Port(name, "metric", optional=True) for name in _BOUNDS),
    )
    outputs = (
        Port("range_m", "metric"),
        Port("range_bound_m", "metric"),
        Port("velocity_mps", "metric"),
        Port("velocity_bound_mps", "metric"),
        Port("angle_deg", "metric"),
        Port("angle_bound_deg", "metric"),
    )

    _bound: str | None
    _scales: Array

    def describe(self, mse: Stream, truth: Stream, *bounds: Stream | None) -> tuple[Stream, ...]:
        columns = facts.COLUMNS.of(reduced_metric(truth))
        if any(stream and facts.COLUMNS.get(stream) != columns for stream in (mse, *bounds)):
            raise InputError(
                "it takes the mse of an errors block, and the bounds' reduced outputs."
            )
        rates = facts.N.of(truth), facts.SAMPLE_RATE.of(truth), facts.CARRIER.of(truth)
        sizes = bin_sizes(*rates, bistatic=facts.BISTATIC.get(truth, False))
        # An MSE is a sum over the targets.
        self._scales = np.array([*sizes, 1 if "angle" in columns else np.nan]) / math.sqrt(
            truth.shape[0]
        )
        self._bound = facts.BOUND.get(mse)
        return tuple(
            metric().derive(role=role, estimator=facts.ESTIMATOR.get(mse), bound=self._bound)
            for quantity in ("range", "velocity", "angle")
            for role in (f"{quantity}_rmse", f"{quantity}_bound")
        )

    def work(self, mse: Array, *bounds: Array | None) -> tuple[Array, ...]:
        bound = dict(zip(_BOUNDS, bounds, strict=True)).get(self._bound or "")
        roots = np.sqrt([mse, mse * np.nan if bound is None else bound])[..., 1:4]
        velocity, distance, angle = np.moveaxis(roots * self._scales, -1, 0)
        return *distance, *velocity, *angle
