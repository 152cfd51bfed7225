"""Where frames might start.

A cheap watch for any one path, or for the preamble, runs over every sample. Where it sees
something, the starts nearby are ranked. A chirp matches its own shifted copies nearly as well as
itself, so the ranking fits all paths at once: those that are known, or the whole search box.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from afdmkit._arrays import Array, Complex, Real
from afdmkit.radio._correlator import Correlator, Filters
from afdmkit.radio._evidence import SURE, bases_of
from afdmkit.radio._lock import Lock
from afdmkit.radio._pilot import KnownPilot, half_bins, unit_rows
from afdmkit.radio._samples import Samples
from afdmkit.radio._survey import SURVEY_FRAMES

# For each start and Doppler. A false sighting costs only the time to test it.
WATCH_FALSE_ALARM = 1e-8
# Subcarriers. A path midway between two steps loses 2 dB.
WATCH_STEP = 0.75
# A window that a frame only partly fills has a smaller share. One with this much of the best
# nearby is at most 0.7 frames early, so that frame starts within REACH, and the next does not.
NEAR_PEAK, REACH = 0.3, 0.8
# The least share of its strongest path at which a preamble is believed.
PREAMBLE_SHARE = 0.15
# Known paths are tried at this many fractions of a sample.
FRACTIONS = 8
# This many of the strongest paths are enough to recognise a scene, and keep the filters few.
RECOGNISED_PATHS = 6
# Two starts are compared over at most this many frames, which is enough to average out the data.
COMPARED_FRAMES = 3
# Shares that differ by less than this are equal, as far as the filters' model can tell.
SAME_SHARE = 0.01
# A frame fits the box as well from this many samples past its start.
LATE_START = 2
# Subcarriers from the best carrier offset within which others may belong to the same peak.
PLATEAU = 2


class Guess(NamedTuple):
    """A frame start and carrier offset. It is `foretold` if more than the pilot speaks for it."""

    start: int
    offset: float
    foretold: bool = False


@dataclass(frozen=True)
class Sighting:
    """A frame may start from `first` on. `level` is the watch's peak over its threshold."""

    first: int
    level: float
    after_preamble: Guess | None = None


def peak_offset(offsets: Real, shares: Real) -> float:
    """The middle of the carrier offsets (C,) near the best whose `shares` (C,) are as high.

    The search box fits equally well over its whole width in Doppler, so its peak is a plateau.
    """
    near = np.abs(offsets - offsets[shares.argmax()]) < PLATEAU
    return float(offsets[near & (shares > shares.max() - SAME_SHARE)].mean())


class Search:
    """Looks for `pilot`, and for a `preamble` that ends `gap` samples before a frame.

    An `offset` of None is sought too.
    """

    def __init__(
        self, pilot: KnownPilot, offset: float | None, preamble: Complex | None = None, gap: int = 0
    ) -> None:
        self._pilot, self._offset, self._preamble, self._gap = pilot, offset, preamble, gap
        # One path's mean share of one window, and of a row of them, that noise rarely exceeds.
        frames = np.array([1, SURVEY_FRAMES])
        self._alone, self._together = special.betainccinv(
            frames, frames * pilot.width, WATCH_FALSE_ALARM
        )
        self.stride = SURVEY_FRAMES * pilot.period
        self.reach = math.ceil(REACH * pilot.period) + self._box_width
        self.lookahead = 2 * self.stride + 4 * pilot.period
        if preamble is not None:
            self.lookahead += 2 * len(preamble) + gap

    def watch(self, samples: Samples, position: int, bar: float = 1) -> Sighting | None:
        """The first thing in the `stride` from `position` whose level passes `bar`."""
        period = self._pilot.period
        windows = self._windows(samples, position, self.stride + period)
        if windows.silent:
            return None
        shares = self._path_shares(windows)
        best = shares.max(axis=0)
        level = best / self._alone
        hits = np.flatnonzero(level[: self.stride] > bar)
        if len(hits):
            ahead = ndimage.maximum_filter1d(best, period, origin=-(period // 2), mode="nearest")
            hits = hits[best[hits] >= NEAR_PEAK * ahead[hits]]
        until = int(hits[0]) + self._box_width if len(hits) else self.stride
        if guess := self._after_preamble(samples, position, until):
            return Sighting(guess.start - self._gap - self._box_width, 0, guess)
        if len(hits):
            first = int(hits[0])
            return Sighting(position + first - self._box_width, level[first : first + period].max())
        frames = shares[:, : self.stride].reshape(len(shares), SURVEY_FRAMES, period)
        folded = frames.mean(axis=1) / self._together
        if folded.max() <= bar:
            return None
        row, column = np.unravel_index(folded.argmax(), folded.shape)
        clearest = int(column + period * frames[row, :, column].argmax())
        return Sighting(position + clearest - self.reach // 2, float(folded.max()))

    def best_path_share(self, values: Complex) -> float:
        """The largest share that one path has in any window of some samples (S,)."""
        samples = Samples(0)
        samples.append(values)
        # Few different sizes let the filters' spectra be used again.
        count = self._pilot.period * max(len(values) // self._pilot.period - 1, 1)
        return float(self._path_shares(self._windows(samples, 0, count)).max())

    def recognise(self, samples: Samples, first: int, known: Lock) -> tuple[int, float]:
        """The start from `first` on, and the fraction, at which the `known` paths fit best."""
        pilot, paths = self._pilot, known.paths.strongest(RECOGNISED_PATHS)
        fractions = np.arange(FRACTIONS) / FRACTIONS - 0.5
        bases = bases_of(pilot, paths, fractions).reshape(-1, pilot.link.n)
        windows = self._windows(samples, first, self.reach)
        shares = windows.shares(self._behind_prefix(bases), known.offset / pilot.link.n, len(paths))
        row, column = np.unravel_index(shares.argmax(), shares.shape)
        return first + int(column), float(fractions[row])

    def guesses(self, samples: Samples, first: int) -> Iterator[Guess]:
        """The best starts from `first` on: for one frame, and then for a row of weak ones."""
        pilot, period = self._pilot, self._pilot.period
        offsets = self.all_offsets if self._offset is None else np.array([self._offset])
        yield self._best(self.box_shares(samples, first, self.reach, offsets), first, offsets)
        count = SURVEY_FRAMES * period
        yield self._best(
            self._folded(self.box_shares(samples, first, count, offsets)), first, offsets
        )
        # One path gathers less noise than the box, and so shows the weakest pilots best.
        shares = self._folded(self._path_shares(self._windows(samples, first, count)))
        reach = pilot.offset_range
        offsets = np.clip(-self._dopplers, -reach, reach) if self._offset is None else offsets
        yield self._best(shares, first, np.broadcast_to(offsets, len(shares)))

    def box_shares(
        self, samples: Samples, first: int, count: int, offsets: Real, *, full: bool = True
    ) -> Real:
        """The search box's share (C, count) of the windows from `first` on, at `offsets` (C,).

        The box fits part of a frame next to silence well. `full` takes that advantage away.
        """
        margin = self._pilot.period // 2 if full else 0
        windows = self._windows(samples, first - margin, count + 2 * margin)
        size, cycles = len(self._box.templates), offsets / self._pilot.link.n
        shares = np.concatenate([windows.shares(self._box, each, size) for each in cycles])
        return (shares * windows.fullness)[:, margin:-margin] if full else shares

    def is_shifted_copy(self, samples: Samples, lock: Lock, count: int, *, retune: bool) -> bool:
        """Whether `count` frames fit clearly better from another start, even one out of reach.

        With `retune`, other carrier offsets are tried too.
        """
        pilot, half = self._pilot, self._pilot.period // 2
        # The first of a row may be a stump.
        first = lock.start + pilot.period * (count > 1) - half
        count = min(max(count - 1, 1), COMPARED_FRAMES)
        offsets = np.append(lock.offset, self.all_offsets if retune else [])
        shares = self.box_shares(samples, first, count * pilot.period, offsets, full=False)
        folded = self._folded(shares)
        own_starts = slice(max(half - self._box_width, 0), half + LATE_START + 1)
        own = folded[np.abs(offsets - lock.offset) < 1, own_starts].max()
        return bool(folded.max() > own + SAME_SHARE + pilot.chance(own, count))

    @cached_property
    def all_offsets(self) -> Real:
        return half_bins(-self._pilot.offset_range, self._pilot.offset_range)

    def _best(self, shares: Real, first: int, offsets: Real) -> Guess:
        ranked = shares * (1 - self._pilot.handicap(offsets)[:, None])
        row, column = np.unravel_index(ranked.argmax(), ranked.shape)
        return Guess(first + int(column), float(offsets[row]))

    def _folded(self, shares: Real) -> Real:
        folded: Real = shares.reshape(len(shares), -1, self._pilot.period).mean(axis=1)
        return folded

    def _after_preamble(self, samples: Samples, position: int, until: int) -> Guess | None:
        """The frame behind the first preamble that starts within `until` samples of `position`."""
        if self._preamble is None:
            return None
        length, tuning = len(self._preamble), self._offset or 0.0
        windows = Correlator(samples, position, self.stride + self._box_width + length, length)
        shares = windows.shares(self._preambles, tuning / self._pilot.link.n) * windows.fullness
        least = max(PREAMBLE_SHARE, 1 - WATCH_FALSE_ALARM ** (1 / max(length - 1, 1)))
        hits = np.flatnonzero(shares[:, :until].max(axis=0) > least)
        if not len(hits):
            return None
        # A preamble of repeats also matches when it is a repeat early.
        near = shares[:, hits[0] : hits[0] + length]
        row, column = np.unravel_index(near.argmax(), near.shape)
        start = position + int(hits[0] + column) + length + self._gap
        return Guess(start, -self._dopplers[row] if self._offset is None else tuning, True)

    def _windows(self, samples: Samples, first: int, count: int) -> Correlator:
        return Correlator(samples, first, count, self._pilot.period, self._guard_window)

    def _path_shares(self, windows: Correlator) -> Real:
        """One path's share (Dopplers, count) of each window."""
        shares = windows.shares(self._paths, (self._offset or 0) / self._pilot.link.n)
        best: Real = shares.reshape(len(self._dopplers), -1, windows.count).max(axis=1)
        return best

    def _behind_prefix(self, templates: Array) -> Filters:
        return Filters(np.pad(templates, ((0, 0), (self._pilot.prefix, 0))))

    @property
    def _box_width(self) -> int:
        return math.ceil(self._pilot.link.l_max) + 2

    @cached_property
    def _dopplers(self) -> Real:
        reach = self._pilot.link.k_max + (self._pilot.offset_range if self._offset is None else 0)
        return np.linspace(-reach, reach, math.ceil(2 * reach / WATCH_STEP) + 1)

    @cached_property
    def _paths(self) -> Filters:
        pilot = self._pilot
        # A path half a sample off loses 4 dB, which only a strong pilot can spare.
        weak = pilot.width * (1 - pilot.data_share) < 2 * SURE
        echoes = pilot.echoes(self._dopplers[:, None], np.array([0, 0.5] if weak else [0]))
        return self._behind_prefix(unit_rows(echoes).reshape(-1, pilot.link.n))

    @cached_property
    def _box(self) -> Filters:
        pilot = self._pilot
        if pilot.window is None:
            return Filters(pilot.whole.basis)
        return self._behind_prefix(pilot.body.basis)

    @cached_property
    def _guard_window(self) -> Filters | None:
        window, link = self._pilot.window, self._pilot.link
        if window is None:
            return None
        symbols = np.flatnonzero(window)[:, None] == np.arange(link.n)
        return self._behind_prefix(link.waveform.to_time(symbols.astype(complex)))

    @cached_property
    def _preambles(self) -> Filters:
        assert self._preamble is not None
        turns = np.outer(self._dopplers, np.arange(len(self._preamble))) / self._pilot.link.n
        return Filters(unit_rows(self._preamble * np.exp(-2j * np.pi * turns)))
