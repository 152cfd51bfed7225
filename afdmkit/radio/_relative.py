"""Results that do not depend on where frames were cut or how the radio was tuned."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Mask, Real
from afdmkit._errors import InputError
from afdmkit.model import Link
from afdmkit.model._echoes import energies
from afdmkit.model._targets import as_targets, gains
from afdmkit.radio._survey import FAINTEST

# The largest of the search box's chance peaks passes this many times their mean power in about
# one frame of 10,000.
CHANCE_PEAK = 16
# With no link to tell how strong chance peaks are, a path needs this much of the strongest's power.
CREDIBLE = 0.01


def relative(
    targets: ArrayLike,
    *,
    delay: bool,
    doppler: bool,
    link: Link | None = None,
    noise_variance: ArrayLike = 0.0,
) -> Real:
    """Measure delays from the earliest path, and Dopplers from the strongest.

    A receiver that shares no clock or oscillator with the transmitter can know only these
    differences. An estimator that is asked for too many targets returns chance peaks, and one of
    those must not shift every delay. So a row counts as the earliest path only if it has 1% of the
    strongest's power; a fainter row before it gets a negative delay.

    Args:
        targets: Rows [Re h, Im h, k, l], shape (..., P, C). Rows of NaN stay so.
        delay: Whether to make the delays relative.
        doppler: Whether to make the Dopplers relative.
        link: If given, the limit of 1% becomes the power that data and noise can give a chance
            peak, and at least 0.1% of the strongest's.
        noise_variance: The noise per sample, as one value or of shape (...).

    Returns:
        The targets, with k and l still in bins.

    Examples:
        >>> from afdmkit.radio import relative
        >>> relative([[0.5, 0, 0.25, 2], [1, 0, -0.5, 6]], delay=True, doppler=True)
        array([[0.5 , 0.  , 0.75, 0.  ],
               [1.  , 0.  , 0.  , 4.  ]])
    """
    rows = as_targets(targets, len(link.columns) if link else 4).copy()
    found = np.asarray(np.isfinite(rows).all(axis=-1))
    power = np.abs(gains(np.where(found[..., None], rows, 0))) ** 2
    if doppler:
        strongest = np.where(found, power, -1).argmax(axis=-1, keepdims=True)
        rows[..., 2] -= np.take_along_axis(np.where(found, rows[..., 2], 0), strongest, axis=-1)
    if delay:
        credible = found & (power >= _least_power(power, link, noise_variance)[..., None])
        earliest = np.where(credible, rows[..., 3], np.inf).min(axis=-1, keepdims=True)
        rows[..., 3] -= np.where(np.isfinite(earliest), earliest, 0)
    return rows


def faint(
    targets: ArrayLike, link: Link, noise_variance: ArrayLike = 0.0, *, known_data: bool = False
) -> Mask:
    """Tell which targets are no stronger than a peak of noise and data can be by chance.

    Args:
        targets: Rows [Re h, Im h, k, l], shape (..., P, C).
        link: The link on which they were found.
        noise_variance: The noise per sample, as one value or of shape (...).
        known_data: Whether the estimator knew the data, which then makes no chance peaks.

    Returns:
        A mask of shape (..., P).

    Examples:
        >>> from afdmkit.model import Link
        >>> from afdmkit.radio import faint
        >>> faint([[1, 0, 0.25, 2], [0.03, 0, 0, 7]], Link.paper())
        array([False,  True])
    """
    power = np.abs(gains(as_targets(targets, len(link.columns)))) ** 2
    chance = _chance_power(np.nan_to_num(power), link, noise_variance, known_data=known_data)
    weak: Mask = power < chance[..., None]
    return weak


def _least_power(power: Real, link: Link | None, noise_variance: ArrayLike) -> Real:
    """The least power (...) of a credible path among those of `power` (..., P)."""
    strongest: Real = power.max(axis=-1)
    if link is None or not link.layout.pilot.any():
        return CREDIBLE * strongest
    chance = _chance_power(power, link, noise_variance, known_data=False)
    least: Real = np.clip(chance, FAINTEST * strongest, strongest)
    return least


def _chance_power(power: Real, link: Link, noise_variance: ArrayLike, *, known_data: bool) -> Real:
    """The power (...) that a chance peak rarely passes, beside paths of `power` (..., P)."""
    noise, total = np.asarray(noise_variance, float), power.sum(axis=-1)
    if noise.shape not in ((), total.shape) or not (noise >= 0).all():
        raise InputError(
            f"noise_variance must be at least 0, and one value or of shape {total.shape}."
        )
    data = link.layout.data_count
    leakage = total * (0 if link.window or known_data else data / link.n)
    known = energies(link.layout.pilot) + data * known_data
    return np.asarray(CHANCE_PEAK * (leakage + noise) / (link.burst * known))
