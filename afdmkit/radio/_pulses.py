"""The impulse responses of the resampler's filters.

Time counts samples of the lower of its two rates, and every pulse has an area of 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from afdmkit._arrays import Real

# The share of a root-raised-cosine pulse's energy that cutting off its tails may lose.
_TAIL_ENERGY = 1e-5
_SHORTEST_REACH, _LONGEST_REACH = 12, 128
# A low-pass filter falls from 99.9% to 0.1% over this many cycles per sample.
_TRANSITION = 0.1
_TAPER = 3 / (math.pi * _TRANSITION)


class Pulse(NamedTuple):
    """A pulse p(t), negligible beyond |t| = `reach` and above the frequency `band_edge`."""

    at: Callable[[Real], Real]
    reach: float
    band_edge: float


def root_raised_cosine(rolloff: float) -> Pulse:
    """The pulse whose squared spectrum is a raised cosine. Past T, its tails hold the energy
    1 / (48 pi^2 rolloff^2 T^3).
    """
    reach = (48 * math.pi**2 * _TAIL_ENERGY) ** (-1 / 3) * rolloff ** (-2 / 3)
    reach = min(max(reach, _SHORTEST_REACH), _LONGEST_REACH)
    return Pulse(partial(_root_raised_cosine, rolloff), reach, (1 + rolloff) / 2)


def low_pass(step: float) -> Pulse:
    """The filter for a signal with no pulse, at `step` input samples per output sample.

    Going up, it is half down at the band's edge, and so keeps the input's samples. Going down,
    it is flat over the whole band where the input has room for that, as the frames fill it.
    """
    cutoff = min(max(step, 1), 1 + _TRANSITION) / 2
    return Pulse(partial(_tapered_sinc, cutoff), 3 * _TAPER, cutoff + _TRANSITION / 2)


def _root_raised_cosine(rolloff: float, t: Real) -> Real:
    """The transform of the spectrum's flat part plus those of its two edges.

    The textbook's quotient is the same function, but is 0 / 0 at three points.
    """
    flat = (1 - rolloff) * np.sinc((1 - rolloff) * t)
    edges = sum(
        np.sinc(rolloff * t + shift) * np.cos(np.pi * (t + shift)) for shift in (-0.25, 0.25)
    )
    return flat + rolloff * edges


def _tapered_sinc(cutoff: float, t: Real) -> Real:
    return 2 * cutoff * np.sinc(2 * cutoff * t) * np.exp(-0.5 * (t / _TAPER) ** 2)
