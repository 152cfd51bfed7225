"""Detection at a constant false alarm rate, and the list of targets that it gives."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Indices, Mask, Real
from afdmkit._errors import InputError, unknown
from afdmkit.maps._map import RangeDoppler
from afdmkit.maps._peaks import passing_peaks, thresholds, vertices
from afdmkit.maps._sidelobes import Sidelobes
from afdmkit.maps._windows import main_lobe
from afdmkit.model import MAX_TARGETS
from afdmkit.model._aperture import targets_at
from afdmkit.model._link import aperture_of, band_of

# The ordered statistic needs three cells, and past a few hundred no more is gained.
_FEWEST_TRAINING, _MOST_TRAINING = 3, 256
# With the ordered statistic at this share, a quarter of the training cells may hold targets.
_RANK = 0.75
# How far a peak must stand above the sidelobes of those before it. One that the map's edge or the
# clutter notch has cut down was higher than it looks.
_SIDELOBE_MARGIN, _CUT_PEAK_MARGIN = 1.5, 6.0
# Single precision leaves errors of up to this share of the highest cell, which are not like noise.
_ROUNDING = 1e-6
# Beams in a resolution cell of angle: a few to find the peaks, and more to place each.
_SEARCH_BEAMS, _PLACING_BEAMS = 2, 8


@dataclass(frozen=True)
class Cfar:
    """Finds the targets in range-Doppler maps, at a constant false alarm rate (CFAR).

    A cell is detected if its power passes a multiple of the noise level around it:

        |z|^2 > a level

    The level comes from training cells at the same range, which are spaced along velocity so that
    their noise is independent. The factor a is the one that gives the rate `false_alarm`.

    Args:
        mapper: What makes the maps.
        false_alarm: The chance that noise alone passes the threshold in one cell.
        method: "os" takes the level from the training cell that ranks at three quarters (the
            ordered statistic), which other targets hardly raise. "ca" takes the cells' average.
        training: The most training cells to use, from 3 to 256. A short burst has fewer.

    Examples:
        >>> from afdmkit.maps import RangeDoppler
        >>> from afdmkit.model import Link
        >>> link = Link.paper(n=64, k_nu=1, pilot_length=1, burst=32)
        >>> mapper = RangeDoppler(link)
        >>> maps = mapper(link.simulate([[1, 0, 0.6, 4.3], [0.1, 0, -0.2, 7]], 32)[1])
        >>> Cfar(mapper).targets(maps, 3)[0, :, 2:].round(1)  # Doppler and delay, in bins
        array([[ 0.6,  4.3],
               [-0.2,  7. ],
               [ nan,  nan]])
    """

    mapper: RangeDoppler
    false_alarm: float = 1e-6
    _: KW_ONLY
    method: Literal["os", "ca"] = "os"
    training: int = 32

    def __post_init__(self) -> None:
        if self.method not in ("os", "ca"):
            raise unknown("CFAR method", self.method, ["os", "ca"])
        if not 1e-30 <= self.false_alarm <= 0.5:
            raise InputError(
                f"false_alarm is a probability per cell from 1e-30 to 0.5, not {self.false_alarm}."
            )
        if self.training not in range(_FEWEST_TRAINING, _MOST_TRAINING + 1):
            raise InputError(
                f"training must be a whole number from {_FEWEST_TRAINING} to {_MOST_TRAINING}, "
                f"not {self.training!r}."
            )
        if self._training_rows.shape[1] < _FEWEST_TRAINING:
            raise InputError(
                f"a burst of {self.mapper.link.burst} frames leaves CFAR fewer than "
                f"{_FEWEST_TRAINING} independent cells to measure the noise in. Raise burst, to 32 "
                "say, or set doppler_window to none."
            )

    def thresholds(self, maps: ArrayLike) -> Real:
        """The level that each cell's |z|^2 must pass: (..., K, L) to (..., K, L).

        A map that holds NaN gives NaN.
        """
        cells = np.asarray(maps)
        if cells.shape[-2:] != self.mapper.shape[-2:] or cells.dtype.kind != "c":
            raise InputError(f"expected complex maps {self.mapper.shape}, not {cells.shape}.")
        heights = abs(cells).astype(np.float32, order="C").reshape(-1, *cells.shape[-2:])
        spoilt = ~np.isfinite(heights).all(axis=(1, 2))
        heights[spoilt] = 0
        levels = thresholds(heights, self._training_rows, self._rank, self._factor)
        levels[spoilt] = np.nan
        return levels.reshape(cells.shape)

    def targets(self, maps: ArrayLike, count: int = 16) -> Real:
        """Return each map's targets, strongest first.

        A target is a peak that passes its threshold and is no sidelobe of a higher one. It is
        placed between the cells.

        Args:
            maps: Maps from the `mapper`, (M, *mapper.shape).
            count: The most targets to list for a map.

        Returns:
            Rows [Re h, Im h, k, l] and any angle, (M, count, 4 or 5). Rows of NaN fill the rest.
        """
        cells = np.asarray(maps)
        if cells.shape[1:] != self.mapper.shape or cells.dtype.kind != "c":
            raise InputError(f"expected complex maps, each {self.mapper.shape}; got {cells.shape}.")
        if count not in range(1, 4 * MAX_TARGETS + 1):
            raise InputError(f"count must be from 1 to {4 * MAX_TARGETS}, not {count!r}.")
        targets = np.full((len(cells), count, len(self.mapper.link.columns)), np.nan)
        for rows, one in zip(targets, cells, strict=True):
            found = self._targets(one.reshape(-1, *one.shape[-2:]), int(count))
            rows[: len(found)] = found
        return targets

    def _targets(self, cells: Array, count: int) -> Real:
        """Up to `count` targets of one map (A, K, L), or none if it holds NaN."""
        beams = abs(cells if len(cells) == 1 else np.tensordot(self._beams, cells, 1))
        beams = np.ascontiguousarray(beams, np.float32)
        heights = beams.max(axis=0)
        highest = heights.max()
        if not math.isfinite(highest):
            return np.empty((0, len(self.mapper.link.columns)))
        rule = self._training_rows, self._rank, self._factor
        rows, columns, floors = passing_peaks(beams, heights, *rule)
        peaks = heights[rows, columns]
        order = (-peaks).argsort(kind="stable")
        rows, columns = rows[order], columns[order]
        margins = (peaks - floors)[order] - _ROUNDING * highest

        gains, points = self._between_cells(cells, heights, rows, columns)
        whole = self._whole[rows, columns]
        spills = abs(gains) * np.where(whole, _SIDELOBE_MARGIN, _CUT_PEAK_MARGIN)
        own = self._sidelobes.own_peaks(points[:, :2], spills, margins, count, whole)
        return targets_at(gains[own], points[own])

    def _between_cells(
        self, cells: Array, heights: Array, rows: Indices, columns: Indices
    ) -> tuple[Array, Real]:
        """The gains (P,) and points (P, 2 or 3) of these peaks, from a parabola along each axis."""
        mapper, link = self.mapper, self.mapper.link
        doppler, doppler_rise = vertices(heights, rows, columns)
        delay, delay_rise = vertices(heights.T.copy(), columns, rows)
        doppler *= mapper.dopplers[1] - mapper.dopplers[0]
        delay /= mapper.padding
        points = [mapper.dopplers[rows] + doppler, mapper.delays[columns] + delay]
        # The phase turns with k by the burst's middle, and with l by the band's.
        middle = ((link.burst - 1) * link.period + 1) / 2
        turns = doppler * middle + delay * band_of(link).centre / link.n
        gains = cells[:, rows, columns] * doppler_rise * delay_rise * np.exp(2j * np.pi * turns)
        if link.antennas > 1:
            points.append(self._sines_of(gains))
            gains *= aperture_of(link).steering(points[-1]).T.conj()
        return gains.sum(axis=0) / link.antennas, np.array(points).T

    def _sines_of(self, gains: Array) -> Real:
        """sin(angle) of the best beam for the gains at each antenna: (A, P) to (P,)."""
        sines = self._sines(_PLACING_BEAMS)
        pattern = abs(aperture_of(self.mapper.link).steering(sines).conj() @ gains).astype(
            np.float32
        )
        best = pattern.argmax(axis=0)
        offsets, _ = vertices(pattern, best, np.arange(len(best)))
        return np.asarray(sines[best] + offsets * (sines[1] - sines[0]))

    def _sines(self, per_cell: int) -> Real:
        """An even grid of sin(angle) over the field of view."""
        link = self.mapper.link
        edge = math.sin(math.radians(link.field_of_view))
        return np.linspace(-edge, edge, math.ceil(2 * edge * per_cell / link.resolution[2]) + 1)

    @cached_property
    def _rank(self) -> int:
        """Which training cell gives the level, from 1 at the lowest. 0 stands for their mean."""
        return math.ceil(_RANK * self._training_rows.shape[1]) if self.method == "os" else 0

    @cached_property
    def _factor(self) -> float:
        """The a that gives `false_alarm`, for T training cells and the rank r.

        Pfa = (1 + a / T)^-T                                 for the average
        Pfa = product over i < r of  1 / (1 + a / (T - i))   for the ordered statistic
        """
        total, level = self._training_rows.shape[1], -math.log(self.false_alarm)
        if self.method == "ca":
            return float(total * math.expm1(level / total))
        left = total - np.arange(self._rank)
        most = 2 * total * math.expm1(level / self._rank)
        return float(scipy.optimize.brentq(lambda a: np.log1p(a / left).sum() - level, 0, most))

    @cached_property
    def _spacing(self) -> int:
        """The rows from a peak to its first null."""
        return main_lobe(self.mapper.doppler_window) * self.mapper.padding

    @cached_property
    def _notch(self) -> Mask:
        """The rows (K,) that clutter removal lowers: near standstill, and near each blind speed."""
        mapper = self.mapper
        repeat, total = mapper.padding * mapper.link.burst, len(mapper.dopplers)
        from_still = (np.arange(total) - total // 2 + repeat // 2) % repeat - repeat // 2
        return np.asarray((abs(from_still) < self._spacing) & mapper.remove_clutter)

    @cached_property
    def _whole(self) -> Mask:
        """The cells (K, L) where a peak is seen whole: not on the map's edge, nor in the notch."""
        whole = np.zeros(self.mapper.shape[-2:], bool)
        whole[1:-1, 1:-1] = ~self._notch[1:-1, None]
        return whole

    @cached_property
    def _training_rows(self) -> Indices:
        """For each row, the nearest that are independent of it and outside the notch, (K, T)."""
        mapper = self.mapper
        repeat, total = mapper.padding * mapper.link.burst, len(mapper.dopplers)
        # Rows a `repeat` apart share their noise in part, so all offsets lie within one repeat.
        # The notch can take two of them.
        places = np.arange(1, min(repeat // self._spacing, int(self.training) + 3))
        offsets = self._spacing * ((places + 1) // 2) * (-1) ** places  # -1, 1, -2, 2, ...
        rows = np.arange(total)[:, None] + offsets
        rows[rows < 0] += repeat
        rows[rows >= total] -= repeat
        notched = self._notch[rows]
        usable = min(int(self.training), int((~notched).sum(axis=1).min()))
        return np.take_along_axis(rows, notched.argsort(axis=1, kind="stable")[:, :usable], axis=1)

    @cached_property
    def _beams(self) -> Array:
        """The weights (beams, A) that turn the antennas' maps into those of beams."""
        link = self.mapper.link
        steering = aperture_of(link).steering(self._sines(_SEARCH_BEAMS))
        return (steering.conj() / link.antennas).astype(np.complex64)

    @cached_property
    def _sidelobes(self) -> Sidelobes:
        return Sidelobes(self.mapper)
