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
    """Estimate the data symbols with the linear minimum mean square error (LMMSE) equaliser.

        x = (H^H H + noise_variance I)^-1 H^H (y - pilot's echo)

    H holds the data subcarriers' columns of the channel matrix, and each estimate is then scaled to
    be unbiased. Hard decisions on BPSK and QPSK are several times quicker than the estimate.

    Frames from an array, shape (antennas, N), are combined.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Lmmse
        >>> stream = Afdm(n=16, l_max=2, k_nu=1).describe().derive(noise_variance=0.01)
        >>> paths = [[1, 0, 0, 0], [0, 0.4, 0.3, 2]]
        >>> sent, received = link_of(stream).simulate(paths, frames=1)
        >>> symbols, _ = Lmmse(hard=True)(received, [paths], **stream.facts)
        >>> int((symbols != sent).sum())  # Symbol errors.
        0
    """

    takes_antennas = True

    def detect_from_paths(self, frames: Array, targets: Array) -> Array | Equalised:
        return (lmmse_decisions if self.hard else equalise)(frames, targets, self.link)


class Equaliser(Lmmse):
    """Another name for `lmmse`.

    Examples:
        >>> from afdmkit_blocks import Equaliser, Lmmse
        >>> isinstance(Equaliser(), Lmmse)
        True
    """


class Mp(Detector):
    """Detect the data symbols by message passing, after Raviteja, Phan, Hong and Viterbo.

    Received samples and symbols pass their beliefs back and forth, and each sample treats the other
    symbols in it as Gaussian interference. See `afdmkit.detection.message_passing`.

    Its variances are too low where it has settled on wrong symbols.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Mp
        >>> stream = Afdm(n=16, l_max=2, k_nu=1).describe().derive(noise_variance=0.01)
        >>> paths = [[1, 0, 0, 0], [0, 0.4, 0.3, 2]]
        >>> sent, received = link_of(stream).simulate(paths, frames=1)
        >>> symbols, _ = Mp(hard=True)(received, [paths], **stream.facts)
        >>> int((symbols != sent).sum())  # Symbol errors.
        0
    """

    iterations: int = param(
        200, "The largest number of iterations for one frame.", ge=1, le=_MOST_ITERATIONS
    )
    damping: float = param(
        0.6, "The weight of each new message; the previous message keeps the rest.", gt=0, le=1
    )
    edges: int = param(
        16, "How many of each symbol's strongest channel entries get a message of their own.", ge=1
    )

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
    """Detect the data symbols by maximum-ratio combining, after Bemani, Ksairi and Kountouris.

    It takes one symbol at a time, subtracts the latest estimates of the others, and combines the
    symbol's echoes. See `afdmkit.detection.mrc`.

    It gives no variances, so `noise` is NaN.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Mrc
        >>> stream = Afdm(n=16, l_max=2, k_nu=1).describe().derive(noise_variance=0.01)
        >>> paths = [[1, 0, 0, 0], [0, 0.4, 0.3, 2]]
        >>> sent, received = link_of(stream).simulate(paths, frames=1)
        >>> symbols, _ = Mrc(hard=True)(received, [paths], **stream.facts)
        >>> int((symbols != sent).sum())  # Symbol errors.
        0
    """

    iterations: int = param(
        50, "The largest number of sweeps over a frame's symbols.", ge=1, le=_MOST_ITERATIONS
    )

    def detect(self, frames: Array, channels: Array) -> Array:
        return mrc(frames, channels, self.link, iterations=self.iterations)


class SingleTap(Detector):
    """Equalise with one weight for each frequency, as an OFDM receiver does.

    What Doppler leaks from one frequency to the others is treated as noise. See
    `afdmkit.detection.single_tap`.

    It gives no variances, so `noise` is NaN.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, SingleTap
        >>> stream = Afdm(n=16, l_max=2, k_nu=1).describe().derive(noise_variance=0.01)
        >>> paths = [[1, 0, 0, 0], [0, 0.4, 0.3, 2]]
        >>> sent, received = link_of(stream).simulate(paths, frames=1)
        >>> symbols, _ = SingleTap(hard=True)(received, [paths], **stream.facts)
        >>> int((symbols != sent).sum())  # Symbol errors.
        0
    """

    def describe(self, frames: Stream, targets: Stream) -> tuple[Stream, Stream]:
        streams = super().describe(frames, targets)
        # A trial with no frames refuses, before the run, a link that it cannot serve.
        single_tap(np.ones((0, self.link.n)), np.zeros((1, 4)), self.link)
        return streams

    def detect_from_paths(self, frames: Array, targets: Array) -> Array:
        return single_tap(frames, targets, self.link)


class MatchedFilterBound(Block):
    """Give the lowest BER that any detector can reach in each scene's channel.

    It is the BER, in closed form, of a receiver that is told all the other symbols, and so collects
    a symbol's whole energy with no interference. `in` takes a scene's paths, shape (P, 4), and
    `link` is connected to the received frames, for their layout and noise level.

    Examples:
        >>> from afdmkit_blocks import Afdm, MatchedFilterBound
        >>> stream = Afdm(n=16, l_max=2, k_nu=1).describe().derive(noise_variance=1)
        >>> MatchedFilterBound()([[[1, 0, 0, 0]]], **stream.facts).round(4)  # QPSK at 0 dB: Q(1).
        array([0.1587])
    """

    category = "bound"
    inputs = (Port("in", "targets"), Port("link", "DAFT frames", facts_only=True))
    outputs = (Port("out", "metric"),)

    _link: Link

    def describe(self, targets: Stream, frames: Stream) -> Stream:
        facts.NOISE_VARIANCE.of(frames)
        self._link = link_of(frames)
        # A trial with no path refuses, before the run, a link that has no such bound.
        matched_filter_bound(np.zeros((1, 4)), self._link)
        if impairments := facts.IMPAIRMENTS.get(frames):
            self.warn(f"the bound does not include {', '.join(impairments)}.")
        return metric().derive(role="ber_bound")

    def work(self, targets: Array) -> Array:
        return matched_filter_bound(targets, self._link)
