"""Targets in metres, with the covariance that a bound gives them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from afdmkit import bounds
from afdmkit._arrays import Real
from afdmkit._errors import InputError, unknown
from afdmkit.model import Link, bin_sizes
from afdmkit.model._targets import as_targets

_BOUNDS: dict[str, Callable[[Real, Link], bounds.Bound]] = {
    "mcrb": bounds.mcrb,
    "crb": bounds.crb,
    "crb_known_data": lambda targets, link: bounds.crb_known_data(targets, None, link),
}
# Bounds refuse a point on the edge of the search box, and hardly change this far inside it.
_INSIDE = 1e-3
# With no noise, a covariance would be singular. This is a share of the echoes' power.
_LEAST_NOISE = 1e-12


def measurements(targets: ArrayLike, link: Link, *, bistatic: bool = False) -> Real:
    """Targets (..., P, C) as rows [range, velocity, any angle], (..., P, M).

    The link needs its `sample_rate` and `carrier`.

    >>> link = Link.paper(sample_rate=15.36e6, carrier=50e9)
    >>> measurements([[1, 0, 0.1, 4]], link).round(1)
    array([[39., 18.]])
    """
    columns, units = _columns_and_units(link, bistatic)
    return np.asarray(as_targets(targets, len(link.columns))[..., columns] * units)


def measurement_covariance(
    targets: ArrayLike,
    link: Link,
    bound: str = "mcrb",
    *,
    noise_variance: ArrayLike | None = None,
    bistatic: bool = False,
) -> tuple[Real, tuple[str, ...]]:
    """The covariance (T, P, M, P, M) of the `measurements` of targets (T, P, C), and T flags.

    It is the `bound` that the estimator reaches ("mcrb", "crb" or "crb_known_data"), for all of a
    time's targets together. `noise_variance` (T,) replaces the link's. A row of NaN gives NaN. So
    does a time at which the bound does not hold, and its flag says why.

    >>> link = Link.paper(sample_rate=15.36e6, carrier=50e9)
    >>> covariance, flags = measurement_covariance([[[1, 0, 0.1, 4]]], link)
    >>> np.sqrt(covariance[0, 0, :, 0].diagonal()).round(1)
    array([0.1, 1.3])
    """
    rows = as_targets(targets, len(link.columns))
    if rows.ndim != 3:
        raise InputError(f"expected targets (T, P, {len(link.columns)}), not {rows.shape}.")
    if bound not in _BOUNDS:
        raise unknown("bound", bound, _BOUNDS)
    noise = link.noise_variance if noise_variance is None else noise_variance
    if noise is None or np.shape(noise) not in ((), rows.shape[:1]):
        raise InputError(f"give one noise_variance, or {len(rows)}, or set the link's.")
    columns, units = _columns_and_units(link, bistatic)
    size = len(columns)

    present = np.isfinite(rows.sum(axis=-1))
    inside, unit_noise = _inside(rows, link, np.asarray(noise)), replace(link, noise_variance=1.0)
    covariance = np.full((*present.shape, size, present.shape[1], size), np.nan)
    flags, counts = np.full(len(rows), "", object), present.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        times = np.flatnonzero(counts == count)[:, None]
        slots = present[times[:, 0]].nonzero()[1].reshape(-1, count)
        found = _BOUNDS[bound](inside[times, slots], unit_noise)
        blocks = found.matrix.reshape(-1, count, size + 2, count, size + 2).swapaxes(2, 3)
        scaled = blocks[..., columns, :][..., columns] * np.outer(units, units)
        covariance[times[..., None], slots[..., None], :, slots[:, None]] = scaled
        flags[times[:, 0]] = found.flags
    return covariance, tuple(flags)


def _columns_and_units(link: Link, bistatic: bool) -> tuple[list[int], Real]:
    """Where a target's row holds each part of a measurement, and the size of one unit there."""
    if not (link.sample_rate and link.carrier):
        raise InputError("metres need the link's sample_rate and carrier. Set both.")
    velocity, distance = bin_sizes(link.n, link.sample_rate, link.carrier, bistatic=bistatic)
    size = len(link.columns) - 2
    return [3, 2, 4][:size], np.array([distance, velocity, 1][:size])


def _inside(targets: Real, link: Link, noise_variance: Real) -> Real:
    """The targets inside the search box, with gains in units of the noise's RMS."""
    power = np.nansum(targets[..., :2] ** 2, axis=(1, 2))
    moved = targets.copy()
    with np.errstate(invalid="ignore"):
        moved[..., :2] /= np.sqrt(np.maximum(noise_variance, _LEAST_NOISE * power))[:, None, None]
    limits = [link.doppler_range, link.delay_range, (-link.field_of_view, link.field_of_view)]
    low, high = np.transpose(limits[: targets.shape[-1] - 2])
    moved[..., 2:] = moved[..., 2:].clip(low + _INSIDE, high - _INSIDE)
    return moved
