"""The matched filter of a burst and an array on a grid over the search box, and its peaks.

Every frame and antenna is matched on a coarse grid of k. FFTs across frames and across antennas
then add them in phase on fine grids of k and sin(angle). The FFT across frames repeats every
N / (N + prefix) in k, and each repeat is read from the coarse k nearest to it. So it is the match
within frames that settles which repeat holds a target.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Indices, Real
from afdmkit._errors import InputError
from afdmkit.model._aperture_echoes import ApertureEchoes
from afdmkit.model._echoes import blocks, energies, pilot_echoes
from afdmkit.model._link import Link, aperture_of, band_of
from afdmkit.model._ramps import Band, doppler_ramp

MAX_GRID_POINTS = 2**27
# Three points to a cell lose at most 4.5% of a peak's height on each axis, and on the coarse one.
_PER_CELL = 3
_GRID_LOSS = 0.82
# Parabolas through a peak's neighbours find at least this much of its height.
_PARABOLA_LOSS = 0.9
# Only noise has more peaks of nearly one height, and then any of the highest will do.
_MOST_PEAKS = 12
_NOT_ZERO = 1e-30


def aperture_peaks(
    frames: Array, echoes: ApertureEchoes, within: float, boxes: Real
) -> tuple[Indices, Real]:
    """The observations (C,) and rough points (C, D) of peaks that may reach `within` of the best.

    `boxes` (2, F, D) holds each observation's lower and upper bounds, which may be equal.
    """
    found = []
    for row, observation in enumerate(frames):
        lower, upper = boxes[:, row]
        grid = _grid(echoes.link, tuple(lower), tuple(upper))
        cells = _peaks(grid.powers(observation, echoes[row : row + 1]), within)
        found.append(np.clip(lower + cells * grid.steps, lower, upper))
    return np.repeat(np.arange(len(found)), [len(points) for points in found]), np.vstack(found)


def check_grid(link: Link) -> None:
    """Refuse a search whose grid would not fit in memory."""
    lower, upper = ApertureEchoes(link, np.zeros(link.n, complex)).box()
    points = np.prod(_PER_CELL * (upper - lower) + 2) * (1 + link.rolloff)
    if points > MAX_GRID_POINTS:
        raise InputError(
            f"searching this burst and array takes a grid of {points:.3g} points, over the limit "
            f"of {MAX_GRID_POINTS:,}. Lower burst, antennas, field_of_view, k_max or l_max."
        )


class _Grid:
    """The points `lower` + i `steps` that cover a box, and the ramps that match them."""

    def __init__(self, link: Link, lower: tuple[float, ...], upper: tuple[float, ...]) -> None:
        self._link, aperture, band = link, aperture_of(link), band_of(link)
        slow_time = ApertureEchoes(link, np.zeros(link.n, complex)).slow_time
        self._lengths = [
            fft.next_fast_len(_PER_CELL * size) for size in (link.burst, link.antennas)
        ]
        period = slow_time[1] if link.burst > 1 else 1
        steps = np.array(
            [
                1 / (self._lengths[0] * period),
                1 / (_PER_CELL * (1 + link.rolloff)),
                1 / (self._lengths[1] * link.antenna_spacing),
            ][: len(lower)]
        )
        self.steps = steps / link.resolution
        sizes = np.ceil(np.subtract(upper, lower) / self.steps - 1e-9).astype(int) + 1
        dopplers, self._delays, *sines = (
            first + step * np.arange(size)
            for first, step, size in zip(lower * link.resolution, steps, sizes, strict=True)
        )
        self._beams = np.arange(sizes[2] if sines else 1) % self._lengths[1]

        # Over the burst, a coarse k must also place a target's delay to an eighth of a sample.
        spacing = 1 / max(_PER_CELL, 4 * aperture.drifts[-1])
        parts = min(math.ceil(len(dopplers) * steps[0] / spacing - 1e-9), len(dopplers))
        self._fine = np.array_split(np.arange(len(dopplers)), parts)
        self._coarse = np.array([dopplers[fine].mean() for fine in self._fine])
        self._unshift = doppler_ramp(-self._coarse, link.n).astype(np.complex64)
        self._undelay = band.response(self._delays).conj().T.astype(np.complex64)
        # This moves the grid's first k and first angle to bin 0 of their FFTs.
        in_burst = np.exp(2j * np.pi * dopplers[0] * slow_time)[:, None]
        across = aperture.steering(sines[0][0] if sines else 0).conj()
        self._origin = (in_burst * across).astype(np.complex64)[..., None]
        self._kept = self._kept_by_window() if link.window else None
        self._unmigrate = lru_cache(maxsize=1)(self._migration)

    def powers(self, observation: Array, echoes: ApertureEchoes) -> Array:
        """|a^H r|^2 / |a|^2 up to a factor: (K, L), or (K, L, angles)."""
        link = self._link
        frames = observation.reshape(link.burst, link.antennas, link.n).astype(np.complex64)
        frames *= self._origin
        matched = (echoes.spectrum.conj() / np.sqrt(echoes.samples * echoes.energy).item()).astype(
            np.complex64
        )
        powers = np.empty((self._fine[-1][-1] + 1, len(self._delays), len(self._beams)), np.float32)
        for part in blocks(len(self._coarse), frames.size, 2**17):
            spectra = fft.fft(frames * self._unshift[part, None, None], overwrite_x=True)
            spectra *= (matched * self._unmigrate(part.start, part.stop))[:, :, None]
            by_delay = np.tensordot(spectra, self._undelay, 1)
            by_doppler = fft.ifft(by_delay, self._lengths[0], axis=1, norm="forward")
            fine = np.concatenate(self._fine[part])
            coarse = np.repeat(np.arange(len(spectra)), [len(one) for one in self._fine[part]])
            cells = by_doppler[coarse, fine % self._lengths[0]].mT
            if link.antennas > 1:
                cells = fft.fft(cells, self._lengths[1]).take(self._beams, axis=-1)
            powers[fine] = cells.real**2 + cells.imag**2
        if self._kept is not None:
            powers /= self._kept[..., None]
        elif link.rolloff:
            powers /= echoes.one_frame.kept(self._delays[:, None])
        return powers if link.antennas > 1 else powers[..., 0]

    def _migration(self, first: int, end: int) -> Array:
        """What undoes the migration of these coarse k, about the middle of the band: (K, B, N)."""
        band = Band(self._link.n, self._link.delay_model)
        drifts = np.outer(self._coarse[first:end], aperture_of(self._link).drifts)
        turns = np.exp(-2j * np.pi / band.n * band_of(self._link).centre * drifts)
        return np.asarray(band.response(-drifts) * turns[..., None], np.complex64)

    def _kept_by_window(self) -> Real:
        """The share (K, L) of the pilot's echo that the window keeps."""
        pilot, kept = pilot_echoes(self._link), []
        for doppler, fine in zip(self._coarse, self._fine, strict=True):
            points = np.stack(np.broadcast_arrays(doppler, self._delays), axis=-1)
            kept += [energies(pilot.at(points[None]))[0] / pilot.energy + 1e-6] * len(fine)
        return np.array(kept)


_grid = lru_cache(maxsize=4)(_Grid)


def _peaks(powers: Array, within: float) -> Real:
    """The local maxima (C, D), in fractions of grid steps, that may reach `within` of the top."""
    high = np.flatnonzero(powers >= (within * _GRID_LOSS) ** 2 * powers.max())
    places = np.column_stack(np.unravel_index(high, powers.shape))
    last, nudges = np.subtract(powers.shape, 1), np.eye(powers.ndim, dtype=int)
    below, above = (
        np.log(powers[tuple(np.clip(places[:, None] + side * nudges, 0, last).T)].T + _NOT_ZERO)
        for side in (-1, 1)
    )
    here = np.log(powers.ravel()[high, None] + _NOT_ZERO)
    tops = (here >= np.maximum(below, above)).all(axis=1)
    slope, bend = (above - below)[tops] / 2, (2 * here - above - below)[tops] + _NOT_ZERO
    places = places[tops]
    fractions = np.where((places > 0) & (places < last), slope / bend, 0)
    heights = here[tops, 0] + (slope * fractions).sum(axis=1) / 2
    order = np.argsort(-heights, kind="stable")[:_MOST_PEAKS]
    order = order[heights[order] >= heights[order[0]] + 2 * math.log(within * _PARABOLA_LOSS)]
    return np.asarray((places + fractions)[order], float)
