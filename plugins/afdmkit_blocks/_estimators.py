"""The stock estimators."""

from typing import Literal

import numpy as np

from afdmkit import Estimator, InputError, Port, Stream, estimation, facts, link_of, param
from afdmkit.estimation import Estimates
from afdmkit.model import MAX_TARGETS, Prior, embedded_guard
from afdmkit_blocks._general import Array

# Room for a few false or unexpected targets, so that the count does not hide them.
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
    """Estimate targets as the paper does: fit the strongest pilot echo, subtract it, and repeat.

        (k, l) = argmax |v(k, l)^H r|^2,    h = v^H r / |v|^2

    v is the pilot's echo, and r what earlier steps left of the frame, as in equations (41) and (42)
    of the paper. The other targets bias each step, so its bound is the LB.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins. `truth` is needed
    only for a prior.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Sequential, ZadoffChu
        >>> layout = ZadoffChu(length=16).describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> _, received = link_of(layout).simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> Sequential(count=1)(received, **layout.facts).round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """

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
    """Estimate all targets at once, by least squares over their pilot echoes v(k, l).

        minimise |y - sum over i of h_i v(k_i, l_i)|^2

    It treats the data as white noise, as equation (19) of the paper does, so its bound is the
    Case 1 MCRB.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Joint, ZadoffChu
        >>> layout = ZadoffChu(length=16).describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> _, received = link_of(layout).simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> Joint(count=1)(received, **layout.facts).round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """

    bound_role = "mcrb"

    def estimate(self, frames: Array) -> Estimates:
        return estimation.joint(
            frames, self.link, self.targets, false_alarm=self._false_alarm, precision=self.precision
        )


class Ml(_Stock):
    """Estimate targets by maximum likelihood, with the unknown data taken as Gaussian.

        minimise (y - mu)^H C^-1 (y - mu) + ln det C     equation (9) of the paper

    mu is the pilot's echo and C the covariance of the data's echo and the noise. It is slow, and
    its bound is the CRB.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Ml, ZadoffChu
        >>> layout = ZadoffChu(length=16).describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> _, received = link_of(layout).simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> Ml(count=1)(received, **layout.facts).round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """

    max_batch = 50

    def estimate(self, frames: Array) -> Estimates:
        return estimation.ml(frames, self.link, self.targets)


class KnownData(_LeastSquares):
    """Estimate targets as a monostatic radar can, which knows the whole frame x that it sent.

        minimise |y - H x|^2 over the targets in H

    Its bound is the CRB with known data.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins. `sent` takes x,
    shape (N,).

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, KnownData, ZadoffChu
        >>> layout = ZadoffChu(length=16).describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> sent, received = link_of(layout).simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> KnownData(count=1)(received, sent, **layout.facts).round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """

    inputs = (*Estimator.inputs, Port("sent", "DAFT frames"))

    def estimate(self, frames: Array, sent: Array) -> Estimates:
        return estimation.known_data(
            frames, sent, self.link, self.targets, false_alarm=self._false_alarm
        )


class DataAided(_Stock):
    """Estimate targets from the pilot, decode the data, and fit again with the data as known.

    Where the data decode without error, it approaches the CRB with known data.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, DataAided, ZadoffChu
        >>> layout = ZadoffChu(length=16).describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> _, received = link_of(layout).simulate([[0.8, 0.5, 0.3, 4]], frames=1)
        >>> DataAided(count=1)(received, **layout.facts).round(1)
        array([[[0.8, 0.5, 0.3, 4. ]]])
    """

    bound_role = "crb_known_data"
    max_batch = 32

    rounds: int = param(3, "Rounds of decoding and refitting.", ge=1, le=20)

    def estimate(self, frames: Array) -> Estimates:
        return estimation.data_aided(frames, self.link, self.targets, rounds=self.rounds)


class Threshold(_Stock):
    """Estimate paths as is classic for an embedded pilot: every sample that stands out is one.

    Its paths have whole Dopplers and delays, and with count = auto it reports all that it can.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Single, Threshold
        >>> layout = Single(guard="embedded").describe(Afdm().describe())
        >>> layout = layout.derive(noise_variance=0.01)
        >>> _, received = link_of(layout).simulate([[0.8, 0.5, 1, 4]], frames=1)
        >>> Threshold(count=1)(received, **layout.facts).round(1)
        array([[[0.8, 0.5, 1. , 4. ]]])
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
    """Estimate paths by orthogonal matching pursuit, on a grid of Dopplers and delays.

    Each step adds the grid point whose pilot echo best matches the residual, and then fits all the
    gains again.

    `in` takes demodulated frames y, shape (N,). `out` gives each frame's targets as rows
    [Re h, Im h, k, l], shape (count, 4), with Doppler k and delay l in bins.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Omp, ZadoffChu
        >>> layout = ZadoffChu(length=16).describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> _, received = link_of(layout).simulate([[0.8, 0.5, 1, 4]], frames=1)
        >>> Omp(count=1)(received, **layout.facts).round(1)
        array([[[0.8, 0.5, 1. , 4. ]]])
    """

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
