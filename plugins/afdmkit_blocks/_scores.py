"""The field's usual scores of an estimator: NMSE, RMSE in physical units, and Pd and Pfa."""

import math

import numpy as np

from afdmkit import Block, InputError, Port, Stream, estimation, facts, link_of, metric, param
from afdmkit.bounds import OUTLIER_BINS
from afdmkit.model import Link
from afdmkit_blocks._bounds import reduced_metric
from afdmkit_blocks._errors import AgainstTruthBase
from afdmkit_blocks._general import Array
from afdmkit_blocks._units import bin_sizes_of

_BOUNDS = ("lb", "mcrb", "crb", "crb_known_data")
# These columns of an MSE follow h. With one antenna the third is the total, which is not used.
_DOPPLER_DELAY_ANGLE = slice(1, 4)


class Nmse(AgainstTruthBase):
    """Measure the normalised mean square error (NMSE) of the estimated channel in each scene.

        NMSE = mean over the scene's frames of |H(estimates) - H(truth)|^2 / |H(truth)|^2

    H is the N x N channel matrix of equation (4) of the paper, and the norm is Frobenius's. Only
    the sum of the paths counts, not their number or order. `in` takes each frame's estimates, and
    `truth` each scene's paths, as rows [Re h, Im h, k, l].

    Examples:
        >>> from afdmkit_blocks import Afdm, Nmse
        >>> truth, estimates = [[[1, 0, 0.3, 2]]], [[[0.9, 0, 0.3, 2]]]
        >>> Nmse(frames=1)(estimates, truth, **Afdm().describe().facts).round(6)
        array([0.01])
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
    """Measure the probabilities of detection (Pd) and of a false alarm (Pfa) in each scene.

    `in` takes each frame's estimates, and `truth` each scene's targets, as rows [Re h, Im h, k, l].

    - `pd` is the share of targets with an estimate of their own within `gate`, in Doppler and
      delay.
    - `pfa` is the share of frames that have any other estimate.
    - `closed_form` is the Pd that theory gives. It exists for one target, one antenna and one
      frame, and the estimator `known_data` with a `false_alarm`. Otherwise it is NaN.

    Examples:
        >>> from afdmkit_blocks import Detections
        >>> estimates = [[[1, 0, 0, delay]] for delay in (4.1, 3.9, 4.0, 9.0)]
        >>> pd, pfa, _ = Detections(frames=4)(estimates, [[[1, 0, 0, 4]]])
        >>> pd, pfa
        (array([0.75]), array([0.25]))
    """

    outputs = (Port("pd", "metric"), Port("pfa", "metric"), Port("closed_form", "metric"))

    gate: float = param(
        OUTLIER_BINS,
        "How near to a target an estimate must be to count as its detection.",
        gt=0,
        unit="bins",
    )
    search_margin: float = param(
        0.5, "The estimator's search_margin, which the closed form needs.", ge=0, unit="bins"
    )
    window: bool = param(False, "The estimator's window, which the closed form needs.")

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
    """Turn an MSE in bins into RMS errors in metres, metres per second and degrees.

        RMSE = size of a bin * sqrt(MSE / P)

    `in` takes the `mse` of an `errors` block, which is a sum over the P targets of `truth`. The
    other inputs take the bounds' `reduced` outputs. Beside each RMSE stands the estimator's own
    bound in the same unit, or NaN if that bound is not connected. With one antenna, the angle's are
    NaN.

    Examples:
        >>> from afdmkit import run
        >>> capture = run("isac", {"targets": [[1, 0, 0.3, 4]], "scenes": 1, "frames": 20})
        >>> bool(capture.metric("range_rmse_m").mean() < 1)  # One delay bin is 9.8 m.
        True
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
        velocity, distance = bin_sizes_of(truth, bistatic=facts.BISTATIC.get(truth, False))
        degree = 1 if "angle" in columns else np.nan
        # An MSE is a sum over the targets, and the RMSE is the root of their mean.
        self._scales = np.array([velocity, distance, degree]) / math.sqrt(truth.shape[0])
        self._bound = facts.BOUND.get(mse)
        return tuple(
            metric().derive(role=role, estimator=facts.ESTIMATOR.get(mse), bound=self._bound)
            for quantity in ("range", "velocity", "angle")
            for role in (f"{quantity}_rmse", f"{quantity}_bound")
        )

    def work(self, mse: Array, *bounds: Array | None) -> tuple[Array, ...]:
        bound = dict(zip(_BOUNDS, bounds, strict=True)).get(self._bound or "")
        error_and_bound = np.sqrt([mse, mse * np.nan if bound is None else bound])
        physical = error_and_bound[..., _DOPPLER_DELAY_ANGLE] * self._scales
        velocity, distance, angle = np.moveaxis(physical, -1, 0)
        return *distance, *velocity, *angle
