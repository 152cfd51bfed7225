"""Faults of real radios, which no estimator's model and no bound includes."""

import math
from typing import Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, param
from afdmkit_blocks._front_end import tone
from afdmkit_blocks._general import Array


class _Impairment(Block):
    """The base of blocks that distort time frames, a burst at a time, or a stream of samples."""

    category = "impairment"
    inputs = (Port("in", ("time frames", "samples")),)

    _signal: Stream
    _burst: int

    def describe(self, signal: Stream) -> Stream:
        self._signal = signal
        self._burst = facts.BURST.get(signal, 1) if signal.kind == "time frames" else 1
        return signal.derive(dtype=complex)

    def rates(self) -> dict[str, int]:
        return {"in": self._burst, "out": self._burst}

    def _turned(self, frames: Array, turns: Array) -> Array:
        """Frames (F, [A,] W) times the factors on a burst's samples, which antennas share."""
        width = frames.shape[-1]
        bursts = frames.reshape(-1, self._burst, math.prod(frames.shape[1:-1]), width)
        return np.reshape(bursts * turns.reshape(-1, self._burst, 1, width), frames.shape)

    def _per_sample(self, hertz: float) -> float:
        return hertz / facts.SAMPLE_RATE.of(self._signal)


class CarrierOffset(_Impairment):
    """Shift the signal up in frequency, as a mistuned oscillator does.

        out[m] = in[m] exp(j 2 pi frequency m / sample_rate)

    In time frames, as for Doppler, m is zero just after the prefix of each frame, or of each
    burst's first frame. In a stream of samples, m counts on from the start.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import CarrierOffset
        >>> shifted = CarrierOffset(frequency=1e3)(np.ones(4), sample_rate=8e3)
        >>> np.angle(shifted, deg=True).round(6)
        array([  0.,  45.,  90., 135.])
    """

    frequency: float = param(0.0, "The shift in frequency.", unit="Hz", changeable=True)

    def describe(self, signal: Stream) -> Stream:
        facts.SAMPLE_RATE.of(signal)
        return super().describe(signal)

    def work(self, signal: Array) -> Array:
        turns = self._per_sample(self.frequency)
        if signal.ndim == 1 or facts.HAS_CHANNELS.get(self._signal):
            return np.transpose(signal.T * tone(turns, self.batch.start, len(signal)))
        first, length = -facts.PREFIX.of(self._signal), self._burst * signal.shape[-1]
        return self._turned(signal, tone(turns, first, length))


class PhaseNoise(_Impairment):
    """Add an oscillator's Wiener phase noise, which is a random walk of the phase.

        out[m] = in[m] exp(j phase[m])
        variance of phase[m] - phase[m - 1] = 2 pi linewidth / sample_rate

    It takes and gives time frames. The walk starts from zero in every frame, or in every burst.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import PhaseNoise
        >>> noisy = PhaseNoise(linewidth=100)(np.ones((100, 1000)), sample_rate=1e6)
        >>> round(float(np.diff(np.unwrap(np.angle(noisy))).std()), 3)  # In radians per sample.
        0.025
    """

    inputs = (Port("in", "time frames"),)

    linewidth: float = param(
        100.0,
        "The full width of the oscillator's spectral line at half power.",
        ge=0,
        unit="Hz",
        changeable=True,
    )

    def describe(self, signal: Stream) -> Stream:
        facts.SAMPLE_RATE.of(signal)
        return super().describe(signal)

    def work(self, frames: Array) -> Array:
        length = self._burst * frames.shape[-1]
        steps = self.batch.draw(lambda rng, count: rng.standard_normal((count, length)))
        steps *= math.sqrt(2 * math.pi * self._per_sample(self.linewidth))
        return self._turned(frames, np.exp(1j * steps.cumsum(axis=1)))


class Quantiser(_Impairment):
    """Round I and Q as an analogue-to-digital converter does, and clip them at full scale.

    The range from -full_scale to full_scale is cut into 2^bits equal steps, and each value becomes
    the middle of its step.

    Examples:
        >>> from afdmkit_blocks import Quantiser
        >>> Quantiser(bits=2, full_scale=1)([0.1 + 0.6j, -0.3 - 5j])
        array([ 0.25+0.75j, -0.25-0.75j])
    """

    bits: int = param(8, "The number of bits for each of I and Q.", ge=1, le=32, changeable=True)
    full_scale: float | Literal["auto"] = param(
        "auto", "The I or Q value at which it clips; auto is the largest in each frame.", gt=0
    )

    def describe(self, signal: Stream) -> Stream:
        if self.full_scale == "auto" and (not signal.shape or facts.HAS_CHANNELS.get(signal)):
            raise InputError("samples have no frames to take a scale from. Set full_scale.")
        return super().describe(signal)

    def work(self, signal: Array) -> Array:
        parts = np.ascontiguousarray(signal, complex).view(float)
        half = 2 ** (self.bits - 1)
        scale = (
            np.abs(parts).max(axis=-1, keepdims=True)
            if self.full_scale == "auto"
            else self.full_scale
        )
        step = np.maximum(scale, np.finfo(float).tiny) / half
        rounded: Array = (np.floor(parts / step).clip(-half, half - 1) + 0.5) * step
        return rounded.view(complex)
