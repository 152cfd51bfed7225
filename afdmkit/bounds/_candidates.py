"""The places where one step of a search may end: peaks of its residual, and peaks of noise."""

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit.bounds._steps import FREE
from afdmkit.model import Link
from afdmkit.model._echoes import Echoes, energies, magnitudes, search_box
from afdmkit.search._cores import project
from afdmkit.search._newton import TINY
from afdmkit.search._search import free_peaks, guided_peaks

PEAKS = 10
"""A step's first candidates are this many peaks of its residual, highest first."""

PLACES = 10
"""Its other candidates stand for the peaks of noise, at this many places across the box."""

# A sidelobe under this share of the highest peak wins hardly more often than noise alone.
_LOWEST_PEAK = 0.15
# Grid peaks that lead to within this many bins of each other are one.
_SAME_PEAK = 0.1
_GOLDEN = (np.sqrt(5) - 1) / 2


def noise_peaks(link: Link, prior: str) -> float:
    """How many peaks noise raises in the search box: about one per square bin.

    A peak can also lie on an edge, which adds half a bin to the length of each side.
    """
    lower, upper = search_box(link)
    return float(np.prod((upper - lower + 0.5)[: FREE[prior] - 2]))


def noise_places(link: Link, numbers: Indices) -> Real:
    """Golden lattices (B, PLACES, 2), which cover the box evenly. Each number gives another."""
    # Multiples of an irrational number never repeat.
    shifts = (0.5 + np.sqrt(2) * numbers[:, None]) % 1
    turns = np.arange(PLACES) + shifts
    lower, upper = search_box(link)
    places: Real = lower + (upper - lower) * np.stack([turns * _GOLDEN % 1, turns / PLACES], -1)
    return places


def matched_filters(echoes: Echoes, points: Real) -> Complex:
    """v(k, l) / |v(k, l)|, in time: (B, K, 2) to (B, K, N)."""
    filters = echoes.at(points)
    filters *= 1 / (np.sqrt(energies(filters))[..., None] + TINY)
    return filters


def candidates(
    residual: Complex, scene: Indices, echoes: Echoes, prior: str, known: Real, lattice: Indices
) -> tuple[Real, Real]:
    """Each branch's candidates (B, PEAKS + PLACES, 2), and how many peaks each stands for.

    A branch has a `residual` (B, N), belongs to a `scene` (B,), and takes its places of noise from
    the `lattice` (B,) of that number. A `prior` tells it part of the target `known` (B, 4).
    """
    peaks, is_peak = _distinct(*_peaks(residual, scene, echoes, prior, known), len(residual))
    places = noise_places(echoes.link, lattice)
    searched = FREE[prior] - 2
    places[..., searched:] = known[:, None, 2 + searched :]
    of_noise = np.maximum(noise_peaks(echoes.link, prior) - is_peak.sum(axis=1, keepdims=True), 0)
    copies = np.hstack([is_peak, (of_noise / PLACES).repeat(PLACES, axis=1)])
    return np.hstack([peaks, places]), copies


def ranks(groups: Indices) -> Indices:
    """Each item's place within its group, for sorted group numbers: [4, 4, 7] gives [0, 1, 0]."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _peaks(
    residual: Complex, scene: Indices, echoes: Echoes, prior: str, known: Real
) -> tuple[Indices, Real, Real]:
    """The peaks of |v(k, l)^H r|: their branches (C,), points (C, 2) and heights (C,)."""
    scaled: Array = residual / (magnitudes(residual)[:, None] + TINY)
    if prior != "none":
        branches, points, _ = guided_peaks(scaled, echoes, known, prior, _LOWEST_PEAK)
        filters = matched_filters(echoes, points[:, None])[:, 0]
        return branches, points, abs(np.vecdot(filters, scaled[branches]))
    if not echoes.link.window:
        # Projected together, scenes would change each other's rounding, in single precision.
        by_scene = np.split(scaled, np.flatnonzero(np.diff(scene)) + 1)
        cores, reduced = zip(*(project(frames, echoes) for frames in by_scene), strict=True)
        scaled, echoes = np.concatenate(cores), reduced[0]
    branches, fitted = free_peaks(scaled, echoes, _LOWEST_PEAK)
    return branches, fitted.points[:, 0], fitted.explained


def _distinct(branches: Indices, points: Real, heights: Real, total: int) -> tuple[Real, Real]:
    """Each branch's highest distinct peaks (B, PEAKS, 2), and 1 or 0 for a peak or for padding."""
    order = np.lexsort((-heights, branches))
    branches, points = branches[order], points[order]
    rank = ranks(branches)
    # Twice as many as are wanted leaves room for repeats.
    high = rank < 2 * PEAKS
    table, present = np.zeros((total, 2 * PEAKS, 2)), np.zeros((total, 2 * PEAKS), bool)
    table[branches[high], rank[high]], present[branches[high], rank[high]] = points[high], True

    same = (abs(table[:, :, None] - table[:, None]) < _SAME_PEAK).all(axis=-1)
    present &= ~np.tril(same, -1).any(axis=-1)
    kept = np.arange(total)[:, None], np.argsort(~present, axis=1, kind="stable")[:, :PEAKS]
    return table[kept], present[kept].astype(float)
