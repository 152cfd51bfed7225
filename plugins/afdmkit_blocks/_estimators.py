"""The stock estimators."""

from typing import Literal

import numpy as np

from afdmkit import Estimator, InputError, Port, Stream, estimation, facts, link_of, param
from afdmkit.estimation import Estimates
from afdmkit.model import MAX_TARGETS, Prior, embedded_guard
from afdmkit_blocks._general import Array

_SPARE_ROWS = 5


class _Stock(Estimator):
    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        targets = super().describe(frames, *others)
        # With no frames to work on, an estimator only checks its settings.
        empty = [stream and np.ones((0, *stream.shape), stream.dtype) for stream in others]
        self.estimate(np.ones((0, *frames.shape)), *empty)
        return targets


class _Counting(_Stock):
    false_alarm: float | Literal["off"] = param(
        "off",
        "Find the number of targets, with this chance per frame of one in noise alone. "
        f"The count is then the most to report; auto adds {_SPARE_ROWS} to the channel's.",
        gt=0,
        le=0.5,
    )

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        if self.false_alarm != "off" and self.count == "auto":
            spare = min(facts.TARGET_COUNT.get(frames, 3) + _SPARE_ROWS, MAX_TARGETS)
            frames = frames.derive(target_count=spare)
        return super().describe(frames, *others).derive(false_alarm=self._false_alarm)

    @property
    def _false_alarm(self) -> float | None:
        return None if self.false_alarm == "off" else self.false_alarm


class _LeastSquares(_Counting):
    takes_antennas = takes_bursts = True


class _PilotFitting(_LeastSquares):
    precision: Literal["double", "single"] = param(
        "double", "Single is several times as fast, and agrees with double to 1e-3 bins."
    )

    @property
    def releases_gil(self) -> bool:  # type: ignore[override]
        return self.precision == "single"


class Sequential(_PilotFitting):
    """The paper's estimator: fit the strongest echo, subtract it, repeat. Its bound is the LB."""

    inputs = (*Estimator.inputs, Port("truth", "targets", optional=True))
    bound_role = "lb"

    prior: Prior = param("none", "What it is told of each true target.")

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        if self.prior != "none" and not any(others):
            raise InputError(
                f"the prior {self.prior!r} needs the true targets. Connect its truth port."
            )
        return super().describe(frames, *others).derive(aims_at_pseudotrue=True, prior=self.prior)

    def estimate(self, frames: Array, truth: Array | None = None) -> Estimates:
        return estimation.sequential(
            frames,
            self.link,
            self.targets,
            prior=self.prior,
            truth=None if truth is None or self.prior == "none" else truth[:: self.link.burst],
            false_alarm=self._false_alarm,
            precision=self.precision,
        )


class Joint(_PilotFitting):
    """Least squares over all targets' pilot echoes at once. Its bound is the Case 1 MCRB."""

    bound_role = "mcrb"

    def estimate(self, frames: Array) -> Estimates:
        return estimation.joint(
            frames, self.link, self.targets, false_alarm=self._false_alarm, precision=self.precision
        )


class Ml(_Stock):
    """Maximum likelihood with unknown Gaussian data. Its bound is the CRB."""

    max_batch = 50

    def estimate(self, frames: Array) -> Estimates:
        return estimation.ml(frames, self.link, self.targets)


class KnownData(_LeastSquares):
    """Monostatic sensing, which knows the whole sent frame. Its bound is the known-data CRB."""

    inputs = (*Estimator.inputs, Port("sent", "DAFT frames"))

    def estimate(self, frames: Array, sent: Array) -> Estimates:
        return estimation.known_data(
            frames, sent, self.link, self.targets, false_alarm=self._false_alarm
        )


class DataAided(_Stock):
    """Estimate, equalise, decode and refit. It approaches the known-data CRB."""

    bound_role = "crb_known_data"
    max_batch = 32

    rounds: int = param(3, "Rounds of decoding and refitting.", ge=1, le=20)

    def estimate(self, frames: Array) -> Estimates:
        return estimation.data_aided(frames, self.link, self.targets, rounds=self.rounds)


class Threshold(_Stock):
    """The classic estimator for an embedded pilot: every sample that stands out is a path.

    Its paths have whole Dopplers and delays, and with count = auto it reports all that it can.
    """

    bound_role = "mcrb"

    sigmas: float = param(3.0, "The threshold, in standard deviations of the noise.", ge=0)

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        link = link_of(frames, search_margin=self.search_margin, window=self.window)
        most = min(MAX_TARGETS, int(link.observed.sum()) // 2)
        targets = super().describe(frames.derive(target_count=most), *others)
        pilots = link.layout.pilot != 0
        guard = embedded_guard(link.waveform, pilots, link.k_max, link.l_max, link.k_nu)
        if pilots.sum() > 1 or (guard & link.layout.data).any():
            self.warn(
                "this estimator is meant for one pilot that no data reaches, and may take "
                "sidelobes for paths here. Set pilot = single and guard = embedded."
            )
        return targets

    def estimate(self, frames: Array) -> Estimates:
        return estimation.threshold(frames, self.link, self.targets, sigmas=self.sigmas)


class Omp(_Counting):
    """Orthogonal matching pursuit over the pilot's echoes on a grid of Doppler and delay."""

    bound_role = "mcrb"

    oversampling: int = param(4, "Grid points in a bin, along each axis.", ge=1, le=64)

    def estimate(self, frames: Array) -> Estimates:
        return estimation.omp(
            frames,
            self.link,
            self.targets,
            oversampling=self.oversampling,
            false_alarm=self._false_alarm,
        )
