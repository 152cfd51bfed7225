"""Detection at a constant false alarm rate, and the list of targets that it gives."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from afdmkit._arrays import Array, Indices, Mask, Real
from afdmkit._errors import InputError, unknown
from afdmkit.maps._map import RangeDoppler
from afdmkit.maps._sidelobes import Sidelobes
from afdmkit.maps._windows import main_lobe
from afdmkit.model import MAX_TARGETS
from afdmkit.model._aperture import targets_at
from afdmkit.model._link import aperture_of, band_of

_FEWEST_TRAINING, _MOST_TRAINING = 3, 256
# With the ordered statistic at this share, a quarter of the training cells may hold targets.
_RANK = 0.75
# How far a peak must stand above the sidelobes of those before it. One that the map's edge or the
# clutter notch has cut down was higher than it looks.
_SIDELOBE_MARGIN, _CUT_PEAK_MARGIN = 1.5, 6.0
# Single precision leaves errors of up to this share of the highest cell, which are not like noise.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Cfar:
    """Finds targets in the maps of `mapper`, with a chance `false_alarm` per cell in noise alone.

    A cell's threshold is a multiple of the level in up to `training` cells at the same range,
    spaced along velocity so that their noise is independent. The level is their ordered
    statistic at three quarters ("os"), which other targets hardly raise, or their mean ("ca").

    >>> from afdmkit.model import Link
    >>> link = Link.paper(burst=32)
    >>> mapper = RangeDoppler(link)
    >>> maps = mapper(link.simulate([[1, 0, 0.6, 4.3], [0.1, 0, -0.2, 7]], 32)[1])
    >>> Cfar(mapper).targets(maps, 3)[0, :, 2:].round(1)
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
        """The level that each cell's |z|^2 must pass: (..., K, L) to (..., K, L)."""
        cells = np.asarray(maps)
        if cells.shape[-2:] != self.mapper.shape[-2:] or cells.dtype.kind != "c":
            raise InputError(f"expected complex maps {self.mapper.shape}, not {cells.shape}.")
        powers = abs(cells).astype(float).reshape(-1, *cells.shape[-2:]) ** 2
        levels = np.empty(powers.shape)
        for level, power in zip(levels, powers, strict=True):
            level[:] = self._threshold(power.T[:, self._training_rows]).T
        return levels.reshape(cells.shape)

    def targets(self, maps: ArrayLike, count: int = 16) -> Real:
        """Maps (M, *shape) to rows [Re h, Im h, k, l] and any angle, (M, count, C).

        Each is a peak that passes its threshold and is no sidelobe of a higher one, placed between
        the cells. The strongest come first, and rows of NaN fill the rest.
        """
        cells = np.asarray(maps)
        if cells.shape[1:] != self.mapper.shape or cells.dtype.kind != "c":
            raise InputError(f"expected complex maps, each {self.mapper.shape}; got {cells.shape}.")
        if count not in range(1, 4 * MAX_TARGETS + 1):
            raise InputError(f"count must be from 1 to {4 * MAX_TARGETS}, not {count!r}.")
        targets = np.full((len(cells), count, len(self.mapper.link.columns)), np.nan)
        for rows, one in zip(targets, cells, strict=True):
            if np.isfinite(one).all():
                found = self._targets(one.reshape(-1, *one.shape[-2:]), count)
                rows[: len(found)] = found
        return targets

    def _targets(self, cells: Array, count: int) -> Real:
        """The targets of one map (A, K, L)."""
        beams = abs(cells if len(cells) == 1 else np.tensordot(self._beams, cells, 1))
        heights = beams.max(axis=0)
        rows, columns = _local_maxima(heights)
        beam = beams[:, rows, columns].argmax(axis=0)
        training = beams[beam[:, None], self._training_rows[rows], columns[:, None]]
        floor = np.sqrt(self._threshold(training.astype(float) ** 2)) + _ROUNDING * heights.max()
        passed = np.flatnonzero(heights[rows, columns] > floor)
        passed = passed[np.argsort(-heights[rows, columns][passed], kind="stable")]
        rows, columns, floor = rows[passed], columns[passed], floor[passed]

        cut = self._notch[rows] | (rows % (len(heights) - 1) == 0)
        cut |= columns % (heights.shape[1] - 1) == 0
        targets = self._between_cells(cells, heights, rows, columns)
        peaks, found = heights[rows, columns], list[int]()
        waiting = np.ones(len(rows), bool)
        while waiting.any() and len(found) < count:
            peak = int(waiting.argmax())
            found += [] if cut[peak] else [peak]
            spill = self._sidelobes(*(targets[:, 2:4] - targets[peak, 2:4]).T)
            margin = _CUT_PEAK_MARGIN if cut[peak] else _SIDELOBE_MARGIN
            floor += margin * np.hypot(*targets[peak, :2]) * spill
            waiting &= peaks > floor
            waiting[peak] = False
        return targets[found]

    def _between_cells(self, cells: Array, heights: Array, rows: Indices, columns: Indices) -> Real:
        """Rows (P, C) for the peaks at these cells, from a parabola along each axis."""
        mapper, link = self.mapper, self.mapper.link
        around = np.arange(-1, 2)[:, None]
        # At an edge the neighbour is mirrored, which leaves the peak on its cell.
        mirrored = np.pad(heights, 1, "reflect")
        doppler, doppler_rise = _vertex(mirrored[rows + 1 + around, columns + 1])
        delay, delay_rise = _vertex(mirrored[rows + 1, columns + 1 + around])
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
        return targets_at(gains.mean(axis=0), np.stack(points, axis=-1))

    def _sines_of(self, gains: Array) -> Real:
        """sin(angle) of the best beam for the gains at each antenna: (A, P) to (P,)."""
        sines = self._sines(per_cell=8)
        pattern = abs(aperture_of(self.mapper.link).steering(sines).conj() @ gains)
        best = pattern.argmax(axis=0)
        mirrored = np.pad(pattern, ((1, 1), (0, 0)), "reflect")
        offsets, _ = _vertex(mirrored[best + np.arange(3)[:, None], np.arange(len(best))])
        return np.asarray(sines[best] + offsets * (sines[1] - sines[0]))

    def _sines(self, per_cell: int) -> Real:
        link = self.mapper.link
        edge = math.sin(math.radians(link.field_of_view))
        return np.linspace(-edge, edge, math.ceil(2 * edge * per_cell / link.resolution[2]) + 1)

    def _threshold(self, powers: Real) -> Real:
        """Training cells (..., T) to thresholds (...)."""
        if self.method == "ca":
            return np.asarray(self._factor * powers.mean(axis=-1))
        return np.asarray(self._factor * np.sort(powers, axis=-1)[..., self._rank - 1])

    @cached_property
    def _rank(self) -> int:
        return math.ceil(_RANK * len(self._training_rows[0]))

    @cached_property
    def _factor(self) -> float:
        """The a for which Pfa = (1 + a / T)^-T, or the product of 1 / (1 + a / (T - i)), i < r."""
        total, level = self._training_rows.shape[1], -math.log(self.false_alarm)
        if self.method == "ca":
            return float(total * math.expm1(level / total))
        left = total - np.arange(self._rank)
        most = 2 * total * math.expm1(level / self._rank)
        return float(optimize.brentq(lambda a: np.log1p(a / left).sum() - level, 0, most))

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
    def _training_rows(self) -> Indices:
        """For each row, the nearest that are independent of it and outside the notch, (K, T)."""
        mapper = self.mapper
        repeat, total = mapper.padding * mapper.link.burst, len(mapper.dopplers)
        # Rows a `repeat` apart share their noise in part, so all offsets lie within one repeat.
        # The notch can take two of them.
        turns = np.arange(1, min(repeat // self._spacing, int(self.training) + 3))
        offsets = self._spacing * ((turns + 1) // 2) * (-1) ** turns
        rows = np.arange(total)[:, None] + offsets
        rows += repeat * ((rows < 0).astype(int) - (rows >= total))
        notched = self._notch[rows]
        usable = min(int(self.training), int((~notched).sum(axis=1).min()))
        return np.take_along_axis(rows, notched.argsort(axis=1, kind="stable")[:, :usable], axis=1)

    @cached_property
    def _beams(self) -> Array:
        link = self.mapper.link
        steering = aperture_of(link).steering(self._sines(per_cell=2))
        return (steering.conj() / link.antennas).astype(np.complex64)

    @cached_property
    def _sidelobes(self) -> Sidelobes:
        return Sidelobes(self.mapper)


def _local_maxima(heights: Array) -> tuple[Indices, Indices]:
    """The cells that none of their eight neighbours tops."""
    around = np.pad(heights, 1)
    around = np.maximum(np.maximum(around[:-2], around[2:]), around[1:-1])
    around = np.maximum(np.maximum(around[:, :-2], around[:, 2:]), around[:, 1:-1])
    rows, columns = np.divmod(np.flatnonzero(heights == around), heights.shape[1])
    return rows, columns


def _vertex(heights: Array) -> tuple[Real, Real]:
    """A parabola through the logarithms of (3, P): its offset in cells, and its gain in height."""
    # A neighbour in a null says nothing of the peak's shape.
    before, _, after = np.log(np.maximum(heights / heights[1].astype(float), 0.1))
    offsets = (before - after) / np.minimum(2 * (before + after), -1e-12)
    return offsets, np.exp(offsets * (after - before) / 4)
