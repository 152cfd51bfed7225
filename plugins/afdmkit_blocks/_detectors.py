"""The stock detectors, and the bound beside them."""

import numpy as np

from afdmkit import Block, Detector, Port, Stream, facts, link_of, metric, param
from afdmkit.detection import (
    lmmse_decisions,
    matched_filter_bound,
    message_passing,
    mrc,
    single_tap,
)
from afdmkit.estimation import Equalised, equalise
from afdmkit.model import Link
from afdmkit_blocks._general import Array

_MOST_ITERATIONS = 10_000


class Lmmse(Detector):
    """The LMMSE estimate of the data symbols, made unbiased, from true or estimated targets.

    `noise` is the variance of the noise and interference on each symbol. Hard decisions on BPSK
    and QPSK are several times quicker than the estimate. It combines an array's antennas.
    """

    takes_antennas = True

    def detect_from_paths(self, frames: Array, targets: Array) -> Array | Equalised:
        return (lmmse_decisions if self.hard else equalise)(frames, targets, self.link)


class Equaliser(Lmmse):
    """Another name for `lmmse`."""


class Mp(Detector):
    """Message passing with Gaussian interference, after Raviteja, Phan, Hong and Viterbo."""

    iterations: int = param(200, "The most iterations.", ge=1, le=_MOST_ITERATIONS)
    damping: float = param(0.6, "The weight of each new message against the last.", gt=0, le=1)
    edges: int = param(16, "Entries of each channel column with a message of their own.", ge=1)

    def detect(self, frames: Array, channels: Array) -> Equalised:
        return message_passing(
            frames,
            channels,
            self.link,
            iterations=self.iterations,
            damping=self.damping,
            edges=self.edges,
        )


class Mrc(Detector):
    """Weighted maximum-ratio combining with feedback, after Bemani, Ksairi and Kountouris."""

    iterations: int = param(50, "The most sweeps over the symbols.", ge=1, le=_MOST_ITERATIONS)

    def detect(self, frames: Array, channels: Array) -> Array:
        return mrc(frames, channels, self.link, iterations=self.iterations)


class SingleTap(Detector):
    """One weight for each frequency, as in OFDM. It takes the leakage of Doppler as noise."""

    def describe(self, frames: Stream, targets: Stream) -> tuple[Stream, Stream]:
        streams = super().describe(frames, targets)
        # With no frames, it only refuses a link that it cannot serve.
        single_tap(np.ones((0, self.link.n)), np.zeros((1, 4)), self.link)
        return streams

    def detect_from_paths(self, frames: Array, targets: Array) -> Array:
        return single_tap(frames, targets, self.link)


class MatchedFilterBound(Block):
    """Each scene's BER for a receiver that is told all the other symbols, in closed form."""

    category = "bound"
    inputs = (Port("in", "targets"), Port("link", "DAFT frames", facts_only=True))
    outputs = (Port("out", "metric"),)

    _link: Link

    def describe(self, targets: Stream, frames: Stream) -> Stream:
        facts.NOISE_VARIANCE.of(frames)
        self._link = link_of(frames)
        matched_filter_bound(np.zeros((1, 4)), self._link)
        if impairments := facts.IMPAIRMENTS.get(frames):
            self.warn(f"the bound does not include {', '.join(impairments)}.")
        return metric().derive(role="ber_bound")

    def work(self, targets: Array) -> Array:
        return matched_filter_bound(targets, self._link)
