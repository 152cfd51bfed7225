"""From received frames back to bits, and how well that went."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from afdmkit import Block, Graph, Group, InputError, Port, Stream, facts, link_of, param
from afdmkit.model import Constellation
from afdmkit_blocks._general import Array, SceneMean


class Demapper(Block):
    """Symbols to the bits of the nearest point, or to ratios ln P(0) / P(1) if `soft`."""

    category = "receiver"
    inputs = (Port("in", "symbols"), Port("noise", "variances", optional=True))
    outputs = (Port("out", ("bits", "soft bits")),)

    soft: bool = param(False, "Give log-likelihood ratios.")

    _constellation: Constellation
    _variance: float

    def describe(self, symbols: Stream, noise: Stream | None) -> Stream:
        self._constellation = Constellation(facts.CONSTELLATION.of(symbols))
        if not self._constellation.bits_per_symbol:
            raise InputError("gaussian symbols carry no bits. Choose another constellation.")
        if self.soft and noise is None:
            self._variance = symbols.require(facts.NOISE_VARIANCE.name, "Connect its noise port.")
        return symbols.derive("soft bits", float) if self.soft else symbols.derive("bits", np.uint8)

    def rates(self) -> dict[str, int]:
        return {"out": self._constellation.bits_per_symbol}

    def work(self, symbols: Array, noise: Array | None) -> Array:
        if not self.soft:
            return self._constellation.demap(symbols)
        variance = self._variance if noise is None else noise
        if np.isnan(variance).any():
            self.warn(
                "its detector gives no variances, so these soft bits are NaN and a BER from them "
                "is wrong. Use hard bits, or lmmse or mp with hard = false."
            )
        return self._constellation.log_likelihood_ratios(symbols, variance)


class _FrameComparison(Block):
    """Compares each frame's worth of received items with those sent."""

    inputs = (Port("in"), Port("sent"))

    _per_frame: int

    def rates(self) -> dict[str, int]:
        return {"in": self._per_frame, "sent": self._per_frame}


class _BitErrors(_FrameComparison):
    inputs = (Port("in", ("bits", "soft bits")), Port("sent", "bits"))

    def describe(self, received: Stream, sent: Stream) -> Stream:
        layout = link_of(received).layout
        self._per_frame = layout.data_count * layout.constellation.bits_per_symbol
        return received.derive("rates", float, trials=self._per_frame, role="ber")

    def work(self, received: Array, sent: Array) -> Array:
        decided = received < 0 if received.dtype.kind == "f" else received
        share: Array = (decided != sent).reshape(-1, self._per_frame).mean(axis=1)
        return share


class _ErrorPower(_FrameComparison):
    inputs = (Port("in", "symbols"), Port("sent", "symbols"))

    def describe(self, received: Stream, sent: Stream) -> Stream:
        self._per_frame = link_of(received).layout.data_count
        return received.derive("powers", float, role="evm")

    def work(self, received: Array, sent: Array) -> Array:
        power: Array = (np.abs(received - sent) ** 2).reshape(-1, self._per_frame).mean(axis=1)
        return power


class _PeakToMean(Block):
    inputs = (Port("in", "time frames"),)

    oversampling: int

    _prefix: int

    def describe(self, frames: Stream) -> Stream:
        self._prefix = facts.PREFIX.get(frames, 0)
        return frames.derive("decibels", float, (), role="papr")

    def work(self, frames: Array) -> Array:
        body = frames[:, self._prefix :]
        if self.oversampling > 1:
            centered = np.fft.fftshift(np.fft.fft(body), axes=1)
            body = np.fft.ifft(centered, self.oversampling * body.shape[1])
        power = np.abs(body) ** 2
        with np.errstate(invalid="ignore"):
            decibels: Array = 10 * np.log10(power.max(axis=1) / power.mean(axis=1))
        return decibels


class _SceneMetric(Group):
    """A number for each frame, and its mean over each scene."""

    category = "metric"
    outputs: ClassVar[Sequence[Port]] = (Port("out", "metric"), Port("per_frame"))

    frames: int | Literal["auto"] = param("auto", "Frames per scene; auto is the channel's.", ge=1)

    def _average(self, graph: Graph, measure: Block, *, root: bool = False) -> dict[str, Any]:
        mean = SceneMean(frames=self.frames, root=root)
        graph.connect(measure, mean)
        inputs = {port.name: measure[port.name] for port in self.inputs}
        return {**inputs, "out": mean, "per_frame": measure}


class Ber(_SceneMetric):
    """The bit error rate of each scene, from hard or soft bits."""

    inputs = _BitErrors.inputs

    def build(self, graph: Graph) -> dict[str, Any]:
        return self._average(graph, _BitErrors(name="errors"))


class Evm(_SceneMetric):
    """The RMS error vector magnitude of each scene, as a share of the symbols' RMS.

    `per_frame` is its square.
    """

    inputs = _ErrorPower.inputs

    def build(self, graph: Graph) -> dict[str, Any]:
        return self._average(graph, _ErrorPower(name="power"), root=True)


class Papr(_SceneMetric):
    """Each frame's peak-to-average power ratio in dB, without its prefix, and the scene's mean."""

    inputs = _PeakToMean.inputs

    oversampling: int = param(4, "Look for peaks between samples too.", ge=1, le=16)

    def build(self, graph: Graph) -> dict[str, Any]:
        return self._average(graph, _PeakToMean(name="peak", oversampling=self.oversampling))
