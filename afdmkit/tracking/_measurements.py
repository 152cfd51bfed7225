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
    """Return targets as a tracker measures them: range, velocity and any angle.

    Args:
        targets: Rows [Re h, Im h, k, l] and any angle, (..., P, 4 or 5).
        link: The link, with its `sample_rate` and `carrier`.
        bistatic: Give the path's length and its rate of growth.

    Returns:
        Rows in metres, metres per second and degrees, (..., P, 2 or 3).

    Examples:
        >>> from afdmkit.model import Link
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
    """Return the covariance of `measurements`, from the bound that their estimator reaches.

    The bound is taken for all of a time's targets together, so close targets are less certain.

    Args:
        targets: The targets at each of T times, (T, P, 4 or 5). An absent one is a row of NaN.
        link: The link, with its `sample_rate` and `carrier`.
        bound: "mcrb" for the `joint` estimator, "crb" for `ml`, or "crb_known_data".
        noise_variance: One value, or one for each time, in place of the link's.
        bistatic: As for `measurements`.

    Returns:
        The covariance (T, P, M, P, M) of the M numbers measured of each target, and T flags. An
        absent target gives NaN. So does a time at which the bound does not hold, and its flag
        says why.

    Examples:
        >>> from afdmkit.model import Link
        >>> link = Link.paper(sample_rate=15.36e6, carrier=50e9)
        >>> covariance, flags = measurement_covariance([[[1, 0, 0.1, 4]]], link)
        >>> (covariance[0, 0, :, 0].diagonal() ** 0.5).round(1)  # In m and m/s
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
    if (np.asarray(noise) < 0).any():
        raise InputError(f"noise_variance must be at least 0, not {np.nanmin(noise):g}.")
    columns, units = _columns_and_units(link, bistatic)
    size, row_size = len(columns), len(link.columns)

    present = np.isfinite(rows.sum(axis=-1))
    inside, unit_noise = _inside(rows, link, np.asarray(noise)), replace(link, noise_variance=1.0)
    covariance = np.full((*present.shape, size, present.shape[1], size), np.nan)
    flags, counts = np.full(len(rows), "", object), present.sum(axis=1)
    # A bound takes scenes with one number of targets, so the times are grouped by that.
    for count in np.unique(counts[counts > 0]).tolist():
        times = np.flatnonzero(counts == count)
        slots = present[times].nonzero()[1].reshape(-1, count)
        found = _BOUNDS[bound](inside[times[:, None], slots], unit_noise)
        by_pair = found.matrix.reshape(-1, count, row_size, count, row_size).swapaxes(2, 3)
        in_metres = by_pair[..., columns, :][..., columns] * np.outer(units, units)
        covariance[times[:, None, None], slots[:, :, None], :, slots[:, None, :]] = in_metres
        flags[times] = found.flags
    return covariance, tuple(flags)


def _columns_and_units(link: Link, bistatic: bool) -> tuple[list[int], Real]:
    """Where a target's row holds each part of a measurement, and the size of one unit there."""
    if not (link.sample_rate and link.carrier):
        raise InputError("metres need the link's sample_rate and carrier. Set both.")
    velocity, distance = bin_sizes(link.n, link.sample_rate, link.carrier, bistatic=bistatic)
    size = len(link.columns) - 2
    columns = [link.columns.index(name) for name in ("delay", "doppler", "angle")[:size]]
    return columns, np.array([distance, velocity, 1][:size])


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
