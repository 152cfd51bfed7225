"""A batch of scenes, and for each the reason why a bound does not hold there."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.model import Link
from afdmkit.model._link import aperture_of, require_one_frame
from afdmkit.model._targets import as_targets, gains

NOT_FINITE = "not finite: a value is NaN, infinite or too large to compute with."
ZERO_GAIN = "zero gain: a target returns no echo, so its Doppler and delay cannot be measured."
COINCIDENT = "coincident targets: two share one Doppler and delay, so only their sum is measured."
ON_EDGE = (
    "on an edge: a target lies on or outside the edge of the search box, and the bound needs an "
    "interior point. Raise search_margin, k_max or l_max."
)
GRATING_LOBE = (
    "grating lobe: another angle in the field of view gives the antennas the same phases as a "
    "target's. Lower antenna_spacing or field_of_view."
)
OUT_OF_VIEW = (
    "out of view: a target lies on or outside the edge of the field of view, and the bound needs "
    "an interior point. Raise field_of_view."
)
INDEFINITE = "indefinite J: the pseudotrue point is not a minimum of the divergence."
ILL_CONDITIONED = (
    "ill-conditioned: the information matrix is too near singular to leave six digits. Targets "
    "are unresolved, alias each other or miss the window, or the SNR is extreme."
)

LARGEST = 1e50
"""Larger values count as not finite, since the bounds multiply several of them together."""

# Beside a gain this many times larger, a target's information drowns in rounding.
_WIDEST_GAIN_RATIO = 1e8
# Places within this many bins are one, to the precision of a fit.
_SAME_PLACE = 1e-9
# In degrees: an arcsine near 90 keeps only half the digits.
_SAME_ANGLE = 1e-5
# The derivatives of one batch hold about this many samples, 2 MB.
_BATCH_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound on the error covariance of the targets' parameters, for each scene.

    Attributes:
        matrix: The bound, shape (..., C P, C P). It goes target by target, through Re h, Im h,
            Doppler and delay in bins, and any angle in degrees. Leading axes are the targets'.
        flags: One string for each scene. It is empty where the bound holds. Otherwise it gives
            the reason why not, and that scene's matrix is NaN.
        columns: C, which is 4, or 5 for targets with an angle.

    Examples:
        >>> from afdmkit.bounds import mcrb
        >>> from afdmkit.model import Link
        >>> bound = mcrb([[[1, 0, 0.3, 2]], [[0, 0, 0.3, 2]]], Link.paper(n=64, l_max=3))
        >>> bound.matrix.shape, [flag.partition(":")[0] for flag in bound.flags]
        ((2, 4, 4), ['', 'zero gain'])
    """

    matrix: Real
    flags: tuple[str, ...]
    columns: ClassVar[int] = 4


class BoundWithAngles(Bound):
    """A `Bound` on targets whose rows end in an angle."""

    columns = 5


class Scenes:
    """Targets (S, P, C) with one flag each. A scene keeps the first reason that it is given.

    `size` is C P. Bursts and arrays are refused unless the `purpose` serves a `radar`.
    """

    def __init__(
        self, targets: ArrayLike, link: Link, purpose: str, *, radar: bool = False
    ) -> None:
        if not radar:
            require_one_frame(link, purpose, "The CRBs, the MCRB and the LB take any link.")
        self.columns = columns = len(link.columns)
        rows = as_targets(targets, columns)
        if rows.ndim > 3:
            raise InputError(
                f"{purpose} takes targets (P, {columns}) or (S, P, {columns}), not {rows.shape}."
            )
        link.waveform.require_cyclic(purpose)
        if link.noise_variance is None:
            raise InputError(f"{purpose} needs the link's noise_variance. Set it, or snr_db.")
        self.link, self.noise_variance = link, link.noise_variance
        self._leading = rows.shape[:-2]
        rows = rows.reshape(-1, *rows.shape[-2:])
        self.count: int = rows.shape[1]
        self.size = self.count * columns
        self.finite: Mask = np.asarray((np.abs(rows) < LARGEST).all(axis=(1, 2)))
        self.targets: Real = np.where(self.finite[:, None, None], rows, 0)
        self._flags = [""] * len(rows)
        self.flag(~self.finite, NOT_FINITE)
        self._flag_degenerate()
        self.flag_angles(self.targets)

    def __len__(self) -> int:
        return len(self._flags)

    @property
    def flags(self) -> tuple[str, ...]:
        return tuple(self._flags)

    @property
    def sound(self) -> Mask:
        """Which scenes have no flag."""
        return np.array([not flag for flag in self._flags], bool)

    def flag(self, where: Array | np.bool, reason: str) -> None:
        """Flag the scenes that `where` selects, as a mask or by number."""
        for scene in np.arange(len(self))[where]:
            self._flags[scene] = self._flags[scene] or reason

    def flag_angles(self, targets: Real) -> None:
        """Flag the scenes in which the angle of one of `targets` (S, P, C) cannot be measured."""
        if self.link.antennas > 1:
            angles = targets[..., 4]
            outside = np.abs(angles) >= self.link.field_of_view - _SAME_ANGLE
            self.flag(outside.any(axis=1), OUT_OF_VIEW)
            self.flag(self.link.grating_lobes(angles).any(axis=1), GRATING_LOBE)

    def flag_all(self, reason: str | None) -> None:
        """Flag every scene, if there is a reason."""
        self._flags = [flag or reason or "" for flag in self._flags]

    def batches(self, where: Mask) -> Iterator[Indices]:
        """The numbers of these scenes, in groups whose derivatives stay in the cache."""
        numbers = np.flatnonzero(where)
        size = max(_BATCH_VALUES // (self.size * self.link.n * aperture_of(self.link).size), 1)
        for first in range(0, len(numbers), size):
            yield numbers[first : first + size]

    def blank(self, *shape: int) -> Real:
        return np.full((len(self), *shape), np.nan)

    def shaped(self, values: Array) -> Array:
        """Per-scene values (S, ...) with the leading axes that the caller's targets had."""
        return values.reshape(*self._leading, *values.shape[1:])

    def bound(self, matrices: Real) -> Bound:
        """The result for matrices (S, C P, C P), in which flagged scenes become NaN."""
        self.flag(~np.isfinite(matrices).all(axis=(1, 2)), NOT_FINITE)
        matrices[~self.sound] = np.nan
        kind = Bound if self.columns == Bound.columns else BoundWithAngles
        return kind(self.shaped(matrices), self.flags)

    def _flag_degenerate(self) -> None:
        sizes = np.abs(gains(self.targets))
        least = sizes.max(axis=1) / _WIDEST_GAIN_RATIO + 1 / LARGEST
        self.flag(sizes.min(axis=1) <= least, ZERO_GAIN)
        places = self.targets[..., 2:]
        same = np.abs(places[:, :, None] - places[:, None]).max(axis=-1) < _SAME_PLACE
        # Each target is the same as itself.
        self.flag(same.sum(axis=(1, 2)) > self.count, COINCIDENT)


def touches_edge(targets: Real, link: Link, free: int = 4) -> Mask:
    """Whether a scene (..., P, C) leaves the open search box in one of its first `free` columns."""
    low, high = np.transpose([link.doppler_range, link.delay_range])
    places = targets[..., 2:4]
    outside = (places <= low + _SAME_PLACE) | (places >= high - _SAME_PLACE)
    return np.asarray(outside[..., : free - 2].any(axis=(-2, -1)))
