"""The channel and its noise."""

import math
from typing import Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, link_of, param
from afdmkit.model import DelayModel, Waveform, complex_normal, propagate
from afdmkit_blocks._general import Array


class Channel(Block):
    """The doubly dispersive channel: r[n] = sum of h exp(-j 2 pi k n / N) s[n - l].

    It takes one set of targets per frame; a repeat block holds a scene for many frames.
    """

    category = "channel"
    inputs = (Port("in", "time frames"), Port("targets", "targets"))
    outputs = (Port("out", "time frames"),)
    keeps_facts = "all"

    delay_model: DelayModel = param(
        "one_sided", "The spectrum that a fractional delay turns; a pulse's is centered."
    )
    rolloff: float = param(
        0.0, "Of a root-raised-cosine pulse and its matched filter; 0 is no pulse.", ge=0, le=1
    )

    _waveform: Waveform

    def describe(self, frames: Stream, targets: Stream) -> Stream:
        self._waveform = link_of(frames).waveform
        if len(targets.shape) != 2 or targets.shape[1] != 4:
            raise InputError(f"each item of targets must be (P, 4), not {targets}.")
        if frames.facts.get("noise_variance"):
            self.warn(
                "noise added before the channel is not white after it, so its level is unknown."
            )
        return frames.derive(
            dtype=complex,
            delay_model="centered" if self.rolloff else self.delay_model,
            rolloff=self.rolloff,
            target_count=targets.shape[0],
            frames_per_scene=targets.facts.get("frames_per_scene", 1),
            noise_variance=None,
        )

    def work(self, frames: Array, targets: Array) -> Array:
        return propagate(frames, targets, self._waveform, self.delay_model, rolloff=self.rolloff)


class Noise(Block):
    """Add white circular Gaussian noise of variance 10^(-snr_db / 10).

    Eb/N0 counts all the energy sent, pilot and prefix included, per data bit.
    """

    category = "channel"
    keeps_facts = "all"

    snr_db: float = param(
        20.0, "The data symbols' SNR.", ge=-200, le=math.inf, unit="dB", changeable=True
    )
    ebn0_db: float | Literal["off"] = param(
        "off", "Sets the level in place of snr_db.", ge=-200, le=300, unit="dB", changeable=True
    )

    _variance: float

    def describe(self, signal: Stream) -> Stream:
        if self.ebn0_db == "off":
            self._variance = 10 ** (-self.snr_db / 10)
        elif self.is_set("snr_db"):
            raise InputError("snr_db and ebn0_db both set the noise level. Set only one.")
        else:
            self._variance = _energy_per_bit(signal) * 10 ** (-self.ebn0_db / 10)
        total = self._variance + (signal.facts.get("noise_variance") or 0)
        return signal.derive(dtype=complex, noise_variance=total)

    def work(self, signal: Array) -> Array:
        shape, variance = signal.shape[1:], self._variance
        noisy = self.batch.draw(lambda rng, count: complex_normal(rng, (count, *shape), variance))
        noisy += signal
        return noisy


def _energy_per_bit(signal: Stream) -> float:
    link, prefix = link_of(signal), signal.facts["prefix"]
    layout = link.layout
    bits = layout.data_count * layout.constellation.bits_per_symbol
    if not bits:
        raise InputError("these frames carry no bits, so they have no Eb/N0. Set snr_db.")
    pilot = np.sum(np.abs(link.waveform.modulate(layout.pilot, prefix)) ** 2)
    return float(pilot + layout.data_count * (1 + prefix / link.n)) / bits
