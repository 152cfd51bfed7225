"""From received frames back to bits, and how well that went."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from afdmkit import Block, Graph, Group, InputError, Port, Stream, facts, link_of, param
from afdmkit.model import Constellation
from afdmkit_blocks._general import Array, SceneMean


class Demapper(Block):
    """Turn data symbols back into bits: those of the nearest point, or soft bits.

        soft bit = ln P(bit = 0 | symbol) - ln P(bit = 1 | symbol)

    `in` takes one symbol per item, and `out` gives one bit per item. Soft bits need each symbol's
    noise variance, which a detector gives to `noise`. Without that input they use the stream's.

    Examples:
        >>> from afdmkit_blocks import Demapper
        >>> Demapper()([0.9 + 0.5j, -0.6 + 0.8j], constellation="qpsk").tolist()
        [0, 0, 1, 0]
        >>> Demapper(soft=True)([0.5, -1], [0.1, 0.1], constellation="bpsk").round(6).tolist()
        [20.0, -40.0]
    """

    category = "receiver"
    inputs = (Port("in", "symbols"), Port("noise", "variances", optional=True))
    outputs = (Port("out", ("bits", "soft bits")),)

    soft: bool = param(False, "Give log-likelihood ratios in place of bits.")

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
    """The share of each frame's bits that are wrong."""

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
    """The mean of |received - sent|^2 over each frame's symbols."""

    inputs = (Port("in", "symbols"), Port("sent", "symbols"))

    def describe(self, received: Stream, sent: Stream) -> Stream:
        self._per_frame = link_of(received).layout.data_count
        return received.derive("powers", float, role="evm")

    def work(self, received: Array, sent: Array) -> Array:
        power: Array = (np.abs(received - sent) ** 2).reshape(-1, self._per_frame).mean(axis=1)
        return power


class _PeakToMean(Block):
    """Each frame's peak power over its mean power, in dB."""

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

    frames: int | Literal["auto"] = param(
        "auto", "The number of frames in a scene; auto takes it from the channel.", ge=1
    )

    def _average(self, graph: Graph, measure: Block, *, root: bool = False) -> dict[str, Any]:
        mean = SceneMean(frames=self.frames, root=root)
        graph.connect(measure, mean)
        inputs = {port.name: measure[port.name] for port in self.inputs}
        return {**inputs, "out": mean, "per_frame": measure}


class Ber(_SceneMetric):
    """Measure the bit error rate (BER) of each scene.

    `in` takes the received bits, hard or soft, and `sent` the true ones. `out` gives one rate per
    scene, and `per_frame` one per frame. The stock flowgraph `ber` records it.

    Examples:
        >>> from afdmkit import run
        >>> settings = {"profile": "awgn", "n": 64, "snr_db": 0, "scenes": 1, "frames": 200}
        >>> round(float(run("ber", settings).metric("ber").mean()), 2)  # For QPSK, Q(1) = 0.159.
        0.16
    """

    inputs = _BitErrors.inputs

    def build(self, graph: Graph) -> dict[str, Any]:
        return self._average(graph, _BitErrors(name="errors"))


class Evm(_SceneMetric):
    """Measure the RMS error vector magnitude (EVM) of each scene.

        EVM = sqrt(mean of |received - sent|^2)

    The symbols have unit power, so it is a share of their RMS value. `in` and `sent` take one
    symbol per item. `out` gives one EVM per scene, and `per_frame` the squared EVM of each frame.

    Examples:
        >>> from afdmkit import Graph, run
        >>> from afdmkit_blocks import Afdm, ArraySource, Evm, Noise
        >>> sent = ArraySource(items=[1.0] * 2560, kind="symbols")
        >>> noisy, evm = Noise(snr_db=20), Evm(frames=10)
        >>> graph = Graph().connect(Afdm(n=256), sent, noisy, evm).connect(sent, evm["sent"])
        >>> run(graph.record("evm", evm)).metric("evm").round(2)
        array([0.1])
    """

    inputs = _ErrorPower.inputs

    def build(self, graph: Graph) -> dict[str, Any]:
        return self._average(graph, _ErrorPower(name="power"), root=True)


class Papr(_SceneMetric):
    """Measure each frame's peak-to-average power ratio (PAPR), without its prefix.

        PAPR = 10 log10(max of |s|^2 / mean of |s|^2)

    `in` takes time frames. `per_frame` gives each one's PAPR in dB, and `out` their mean over a
    scene.

    Examples:
        >>> from afdmkit import Graph, run
        >>> from afdmkit_blocks import ArraySource, Papr
        >>> impulse = ArraySource(items=[[1] + [0] * 9], kind="time frames")
        >>> papr = Papr(frames=1)
        >>> run(Graph().connect(impulse, papr).record("papr", papr)).metric("papr").round(6)
        array([10.])
    """

    inputs = _PeakToMean.inputs

    oversampling: int = param(
        4, "Interpolate by this factor, to find the peaks between samples too.", ge=1, le=16
    )

    def build(self, graph: Graph) -> dict[str, Any]:
        return self._average(graph, _PeakToMean(name="peak", oversampling=self.oversampling))
