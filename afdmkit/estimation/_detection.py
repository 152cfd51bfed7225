"""The threshold that tells one more target from noise."""

import math
from functools import lru_cache
from numbers import Real as RealNumber

import numpy as np
from scipy.optimize import brentq

from afdmkit._errors import InputError
from afdmkit.model._echoes import pilot_echoes, search_box
from afdmkit.model._link import Link


def check_false_alarm(false_alarm: object) -> None:
    """Refuse a rate that `detection_share` cannot deliver."""
    if false_alarm is None:
        return
    if not isinstance(false_alarm, RealNumber) or not 1e-100 <= float(false_alarm) <= 0.5:
        raise InputError(
            f"false_alarm is a probability per frame from 1e-100 to 0.5, not {false_alarm!r}."
        )


def detection_share(link: Link, false_alarm: float, found: int) -> float:
    """The share of a residual's energy that noise's best peak takes with this probability.

    At one point, the share t of M white samples is exceeded with probability e^-u, where
    u = -(M - 1) ln(1 - t). Over the box, the expected Euler characteristic of the region above t
    is e^-u (1 + edge sqrt(u / pi) + area (2u - 1) / (2 pi)), which counts the peaks there.
    """
    edge, area = _box_size(link)

    def excess(u: float) -> float:
        peaks = 1 + edge * math.sqrt(u / math.pi) + area * (2 * u - 1) / (2 * math.pi)
        return math.log(peaks) - u - math.log(-math.log1p(-false_alarm))

    level = brentq(excess, 0.5, 300) if excess(0.5) > 0 else -math.log(false_alarm)
    # Each fitted target has used four real degrees of freedom.
    samples = int(link.observed.sum()) - 2 * found
    return -math.expm1(-level / max(samples - 1, 1))


@lru_cache(maxsize=64)
def _box_size(link: Link) -> tuple[float, float]:
    """Half the perimeter and the area of the box, measured by how fast the echo turns."""
    lower, upper = search_box(link)
    echoes = pilot_echoes(link)
    # With a pulse, the echo turns faster between two samples than on one.
    fractions = np.arange(8) / 8 if link.rolloff else np.zeros(1)
    points = np.linspace(lower, upper, 7) + np.outer(fractions, [0, 1])[:, None]
    points = points.reshape(-1, 1, 2)
    columns = echoes.tangents(echoes.delay_derivatives(points, 2))[:, :, 0]
    gram = columns.conj() @ columns.mT
    gram /= gram[:, :1, :1].real + 1e-12 * echoes.energy
    metric = (gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:]).real.mean(axis=0)
    metric *= np.outer(upper - lower, upper - lower)
    return np.sqrt(np.abs(metric.diagonal())).sum(), math.sqrt(abs(np.linalg.det(metric)))
