"""The threshold that tells one more target from noise."""

import math
from numbers import Real as RealNumber

import numpy as np

from afdmkit._arrays import Real
from afdmkit._errors import InputError
from afdmkit.model._aperture_echoes import ApertureEchoes
from afdmkit.model._echoes import Echoes, blocks, search_box
from afdmkit.model._link import Link

# The level is iterated down from above that of the least rate; a round gains about a digit.
_HIGHEST_LEVEL, _LEVEL_ROUNDS = 300.0, 40
# Below this level the count of peaks is no good, as its term in 2u - 1 turns negative.
_LOWEST_LEVEL = 0.5
# The echo turns at nearly the same rate all over the box, so a few points give the mean.
_POINTS_ON_THE_DIAGONAL = 7
# With a pulse, it turns faster between two samples than on one, so the fractions are sampled too.
_FRACTIONS_OF_A_SAMPLE = 8
# This share of the frame's energy keeps an echo that the window hides from dividing by zero.
_NO_ECHO = 1e-12


def check_false_alarm(false_alarm: object) -> None:
    """Refuse a rate that `detection_level` cannot deliver."""
    if false_alarm is None:
        return
    if not isinstance(false_alarm, RealNumber) or not 1e-100 <= float(false_alarm) <= 0.5:
        raise InputError(
            f"false_alarm is a probability per frame from 1e-100 to 0.5, not {false_alarm!r}."
        )


def detection_level(echoes: Echoes, false_alarm: float) -> Real:
    """The level u that noise's best peak passes with this probability: (1,), or (F,) for F frames.

    At one point, u is passed with probability e^-u. Over the box, the expected Euler
    characteristic of the region above u, which counts the peaks there, is

        e^-u (L0 + L1 sqrt(u / pi) + L2 (2u - 1) / (2 pi) + L3 sqrt(u / pi) (2u - 3) / (2 pi)).

    A box in k and l has L0 = 1, half its perimeter for L1, its area for L2, and no L3. An array
    multiplies it by the range of angles, which is a line or, if its ends are alike, a circle.
    """
    edge, area = _box_size(echoes.one_frame if isinstance(echoes, ApertureEchoes) else echoes)
    ends, length = _angles_size(echoes.link)
    # Peaks come as a Poisson process, so false_alarm = 1 - exp(-expected peaks).
    lone = -math.log(-math.log1p(-false_alarm))
    level = np.full(len(edge), _HIGHEST_LEVEL)
    for _ in range(_LEVEL_ROUNDS):
        # These multiply L1 and L2, and `third` multiplies L3.
        first, second = np.sqrt(level / np.pi), (2 * level - 1) / (2 * np.pi)
        peaks = ends * (1 + edge * first + area * second)
        if length:
            third = first * np.maximum(second - 1 / np.pi, 0)
            peaks += length * (first + edge * second + area * third)
        level = np.maximum(lone + np.log(np.maximum(peaks, 1)), _LOWEST_LEVEL)
    return np.where(level > _LOWEST_LEVEL, level, -math.log(false_alarm))


def detection_share(level: Real, link: Link, found: int) -> Real:
    """The share t of the energy of M white samples that stands for u = -(M - 1) ln(1 - t)."""
    # Each fitted target has used four real degrees of freedom.
    samples = link.burst * int(link.observed.sum()) - 2 * found
    share: Real = -np.expm1(-level / max(samples - 1, 1))
    return share


def _spread(step: float, count: int) -> float:
    """The standard deviation, in radians, of `count` phases that are `step` cycles apart."""
    return 2 * math.pi * step * math.sqrt((count**2 - 1) / 12)


def _angles_size(link: Link) -> tuple[int, float]:
    """L0 and L1 of the range of angles. One antenna makes it a point."""
    cycles = 2 * link.antenna_spacing * math.sin(math.radians(link.field_of_view))
    return int(cycles < 1 or link.antennas == 1), _spread(min(cycles, 1), link.antennas)


def _box_size(echoes: Echoes) -> tuple[Real, Real]:
    """Half the perimeter and the area of the box, measured by how fast each frame's echo turns."""
    link = echoes.link
    lower, upper = search_box(link)
    metric = _turning_rates(echoes)
    # Over a burst, Doppler also turns the phase from one frame to the next.
    metric[:, 0, 0] += _spread(link.period, link.burst) ** 2
    metric *= np.outer(upper - lower, upper - lower)
    sides = np.sqrt(np.abs(metric.diagonal(axis1=1, axis2=2)))
    return sides.sum(axis=1), np.sqrt(np.abs(np.linalg.det(metric)))


def _turning_rates(echoes: Echoes) -> Real:
    """How fast the direction of each frame's echo a changes, as a mean over the box: (F, 2, 2).

        metric[i, j] = Re(a_i^H a_j - (a_i^H a) (a^H a_j) / |a|^2) / |a|^2

    Here a_i and a_j are the derivatives of a in k or in l.
    """
    link, energy = echoes.link, np.atleast_1d(echoes.energy)
    steps = _FRACTIONS_OF_A_SAMPLE if link.rolloff else 1
    offsets = np.outer(np.arange(steps) / steps, [0, 1])
    lower, upper = search_box(link)
    diagonal = np.linspace(lower, upper, _POINTS_ON_THE_DIAGONAL)
    points = (diagonal + offsets[:, None]).reshape(1, -1, 2)
    # At each point, the inner products among a, da/dk and da/dl.
    gram = np.empty((len(energy), points.shape[1], 3, 3), complex)
    for part in blocks(len(energy), points.shape[1] * link.n):
        each = points.repeat(len(energy[part]), axis=0)
        columns = echoes.tangents(echoes[part].delay_derivatives(each, 2)).swapaxes(1, 2)
        gram[part] = columns.conj() @ columns.mT
    echo, slopes = slice(0, 1), slice(1, 3)
    gram /= gram[..., echo, echo].real + _NO_ECHO * energy[:, None, None, None]
    along_echo = gram[..., slopes, echo] * gram[..., echo, slopes]
    return np.asarray((gram[..., slopes, slopes] - along_echo).real.mean(axis=1))
