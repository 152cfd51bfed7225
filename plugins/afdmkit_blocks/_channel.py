"""The channel and its noise."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, param
from afdmkit.model import DelayModel, Link, complex_normal
from afdmkit_blocks._general import Array

# A target that moves less than this many samples in a burst stays in its own delay bin.
_HARMLESS_MIGRATION = 0.5


class Channel(Block):
    """Pass time frames through paths that each have a gain, a Doppler shift and a delay.

        r[m] = sum over paths of h exp(-j 2 pi k m / N) s[m - l]

    This is H_t s in equation (3) of the paper, with m = 0 just after the prefix. `in` and `out`
    carry time frames, shape (prefix + N,). For each frame, `targets` takes P rows
    [Re h, Im h, k, l], with k in subcarrier spacings and l in samples. A `repeat` block holds them
    for many frames.

    Through each `burst` of frames the phase runs on and the delay migrates, and then both restart
    from the targets given. With several `antennas`, `out` has shape (antennas, prefix + N), and
    each target's row ends in its angle in degrees.

    Examples:
        >>> from afdmkit_blocks import Channel, Ofdm
        >>> waveform = Ofdm(n=4, k_max=0, l_max=1).describe()
        >>> echo = [[0.5, 0, 0, 1]]  # Half the amplitude, no Doppler, and one sample late.
        >>> Channel()([[8, 2, 4, 6, 8]], [echo], **waveform.facts)[0, 1:].real.round(6)
        array([4., 1., 2., 3.])
    """

    category = "channel"
    inputs = (Port("in", "time frames"), Port("targets", "targets"))
    outputs = (Port("out", "time frames"),)
    keeps_facts = "all"

    delay_model: DelayModel = param(
        "one_sided",
        "The band that a fractional delay acts on: one_sided is 0 to the sample rate, as in the "
        "paper, and centered is around 0, as in a radio. A pulse's is always centered.",
    )
    rolloff: float = param(
        0.0,
        "The roll-off of a root-raised-cosine pulse and its matched filter; 0 is no pulse.",
        ge=0,
        le=1,
    )

    burst: int = param(
        1,
        "The number of frames in a row with continuous phase; 1 makes frames independent trials.",
        ge=1,
    )
    antennas: int = param(1, "The number of receive antennas, evenly spaced in a line.", ge=1)
    antenna_spacing: float = param(
        0.5, "The distance from one antenna to the next.", gt=0, unit="wavelengths"
    )
    field_of_view: float = param(
        90.0,
        "How far to either side of broadside a receiver searches for targets.",
        gt=0,
        le=90,
        unit="degrees",
    )

    _link: Link

    def describe(self, frames: Stream, targets: Stream) -> Stream:
        radar: dict[str, Any] = {"burst": self.burst} if self.burst > 1 else {}
        if self.antennas > 1:
            radar["antennas"], radar["antenna_spacing"] = self.antennas, self.antenna_spacing
            radar["field_of_view"] = self.field_of_view
        if len(frames.shape) > 1:
            raise InputError(f"it takes the frames of one transmitter, not {frames}.")
        frames = frames.derive(delay_model=self.delay_model, rolloff=self.rolloff, **radar)
        self._link = link = self._with_room_to_migrate(link_of(frames, search_margin=0))
        if targets.shape[1:] != (len(link.columns),):
            raise InputError(
                f"each item of targets must be (P, {len(link.columns)}), not {targets}. Rows end "
                "in an angle if, and only if, the channel has several antennas."
            )
        if facts.FRAMES_PER_SCENE.get(targets, 0) % self.burst:
            raise InputError(
                f"a scene of {facts.FRAMES_PER_SCENE.of(targets)} frames is not whole bursts of "
                f"{self.burst}. Make frames a multiple of burst."
            )
        if facts.NOISE_VARIANCE.get(frames):
            self.warn(
                "noise added before the channel is not white after it, so its level is unknown."
            )
        count = targets.shape[0]
        if facts.CLOSE_PATHS.get(targets):
            frames, count = frames.derive(close_paths=True), facts.TARGET_COUNT.of(targets)
        return frames.derive(
            dtype=complex,
            shape=(*link.frame_shape[:-1], *frames.shape),
            delay_model=link.delay_model,
            independent_frames=self.burst == 1,
            target_count=count,
            frames_per_scene=facts.FRAMES_PER_SCENE.get(targets, 1),
            noise_variance=None,
        )

    def rates(self) -> dict[str, int]:
        return dict.fromkeys(("in", "targets", "out"), self.burst)

    def work(self, frames: Array, targets: Array) -> Array:
        return self._link.propagate(frames, targets)

    def _with_room_to_migrate(self, link: Link) -> Link:
        """The link with a margin for the delay that the fastest target gains in a burst."""
        if not (link.sample_rate and link.carrier):
            return link
        doppler_cycles = link.k_max * (link.burst - 1) * link.period
        # Each cycle of Doppler is one more cycle of the carrier in the delay.
        reach = doppler_cycles * link.sample_rate / link.carrier
        if reach < _HARMLESS_MIGRATION:
            return link
        self.warn(
            f"a target at k_max moves {reach:.2g} samples in a burst. One that leaves the prefix "
            "is still delayed cyclically, without the leakage that a real frame would suffer."
        )
        return replace(link, search_margin=reach)


class Noise(Block):
    """Add white circular Gaussian noise.

        r = H_t s + w        equation (3) of the paper
        variance of w = 10^(-snr_db / 10)

    The SNR is that of a data symbol, whose power is 1. Eb/N0 counts all the energy that is sent per
    data bit, with the pilot and the prefix. The items may have any shape.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import Noise
        >>> round(float(Noise(snr_db=10)(np.zeros((10, 1000))).var()), 2)
        0.1
    """

    category = "channel"
    keeps_facts = "all"

    snr_db: float = param(
        20.0,
        "A data symbol's power over the noise variance.",
        ge=-200,
        le=math.inf,
        unit="dB",
        changeable=True,
    )
    ebn0_db: float | Literal["off"] = param(
        "off",
        "The energy per bit over the noise density, which sets the level in place of snr_db.",
        ge=-200,
        le=300,
        unit="dB",
        changeable=True,
    )

    _variance: float

    def describe(self, signal: Stream) -> Stream:
        if self.ebn0_db == "off":
            self._variance = 10 ** (-self.snr_db / 10)
        elif self.is_set("snr_db"):
            raise InputError("snr_db and ebn0_db both set the noise level. Set only one.")
        else:
            self._variance = _energy_per_bit(signal) * 10 ** (-self.ebn0_db / 10)
        total = self._variance + facts.NOISE_VARIANCE.get(signal, 0)
        return signal.derive(dtype=complex, noise_variance=total)

    def work(self, signal: Array) -> Array:
        shape, variance = signal.shape[1:], self._variance
        noisy = self.batch.draw(lambda rng, count: complex_normal(rng, (count, *shape), variance))
        noisy += signal
        return noisy


def _energy_per_bit(signal: Stream) -> float:
    link, prefix = link_of(signal), facts.PREFIX.of(signal)
    layout = link.layout
    bits = layout.data_count * layout.constellation.bits_per_symbol
    if not bits:
        raise InputError("these frames carry no bits, so they have no Eb/N0. Set snr_db.")
    pilot = np.sum(np.abs(link.waveform.modulate(layout.pilot, prefix)) ** 2)
    return float(pilot + layout.data_count * (1 + prefix / link.n)) / bits
