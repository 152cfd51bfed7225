"""Faults of real radios, which no estimator's model and no bound includes."""

import math
from typing import Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, param
from afdmkit_blocks._front_end import tone
from afdmkit_blocks._general import Array


class _Impairment(Block):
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
    """Shift the signal up in frequency.

    As for Doppler, the phase is zero just after the prefix of each frame, or of each burst's first.
    In samples it runs on.
    """

    frequency: float = param(0.0, "The shift.", unit="Hz", changeable=True)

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
    """An oscillator's Wiener phase noise. The walk starts from zero in every frame or burst."""

    inputs = (Port("in", "time frames"),)

    linewidth: float = param(
        100.0, "The oscillator's full width at half power.", ge=0, unit="Hz", changeable=True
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
    """Round I and Q to the middles of 2^bits equal steps, clipping at full scale."""

    bits: int = param(8, "Bits for each of I and Q.", ge=1, le=32, changeable=True)
    full_scale: float | Literal["auto"] = param(
        "auto", "Auto is each frame's largest I or Q.", gt=0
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
