"""Waiting for the next frames: watch the samples, and follow up each sighting."""

from dataclasses import dataclass, replace

from afdmkit.radio._acquisition import Acquisition, Find
from afdmkit.radio._checks import Checks
from afdmkit.radio._delivery import Delivery
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._samples import Samples, Waiting
from afdmkit.radio._search import Guess, Search
from afdmkit.radio._survey import SURVEY_FRAMES

# Frames before a find that are tested too, since the watch can miss the first of a weak row.
LOOK_BACK = 2 * SURVEY_FRAMES
# After this many sightings in a row have come to nothing, weaker ones are passed over for a while.
FUTILE_SIGHTINGS = 8
# The bar then rises this far over the last of them, and sinks by this factor in each quiet stride.
RAISED_BAR, SINKING_BAR = 1.2, 0.95


@dataclass
class Lookout:
    pilot: KnownPilot
    search: Search
    acquisition: Acquisition
    checks: Checks
    delivery: Delivery

    def next_find(
        self, samples: Samples, stopped: int | None, known: Find | None, doubted: Find | None
    ) -> Waiting[Find | None]:
        """The next frames after those that `stopped`, or None at the end of the samples.

        The paths of the last `known` and `doubted` finds are tried first. A frame that may be
        damaged gives way to a good one that overlaps it.
        """
        pilot, search, grid = self.pilot, self.search, self.delivery.grid
        floor = grid.next if grid else samples.begin if stopped is None else stopped
        floor -= pilot.overlap
        if samples.closed and samples.end - floor < pilot.period:
            return None
        position, futile, bar = floor, 0, 1.0
        held: Find | None = None
        while True:
            floor = max(floor, position - (LOOK_BACK + 1) * pilot.period)
            if not held:
                self.delivery.fill(samples, floor, whole_stretches=True)
            keep = min(floor, grid.next if grid else floor) - 2 * pilot.period
            while samples.end < position + search.lookahead and not samples.closed:
                samples.release(keep)
                yield
            samples.release(keep)
            if position + pilot.period // 2 > samples.end:
                return held
            sighting = None if self.checks.wrong_prefix else search.watch(samples, position, bar)
            clear_of_held = held.lock.start + pilot.period - pilot.overlap if held else 0
            if held and (sighting is None or sighting.first >= clear_of_held):
                return held
            if sighting is None:
                position, bar = position + search.stride, max(SINKING_BAR * bar, 1)
                continue
            if sighting.after_preamble:
                floor = max(floor, sighting.first)
            expected = self._expected(max(sighting.first, floor), stopped)
            find = self.acquisition.find(samples, sighting, floor, known, doubted, expected)
            if held and find and find.lock.start >= clear_of_held:
                return held
            if find and not find.doubt:
                find = replace(find, after_preamble=sighting.after_preamble is not None)
                return self._extended_back(samples, find, floor)
            if find and (not grid or grid.holds(find.lock.at(grid.nearest(find.lock.start)))):
                held = held or find
            position = max(sighting.first, position) + search.reach // 2
            if (futile := futile + 1) >= FUTILE_SIGHTINGS:
                bar = max(bar, RAISED_BAR * sighting.level)

    def _expected(self, first: int, stopped: int | None) -> Guess | None:
        """The frame from about `first` on that the grid, or else the last lock, foretells."""
        grid, pilot = self.delivery.grid, self.pilot
        if grid:
            start = grid.nearest(first - pilot.overlap + pilot.period / 2)
            return Guess(start, self.delivery.offset, True)
        return None if stopped is None else Guess(stopped, self.delivery.offset, True)

    def _extended_back(self, samples: Samples, find: Find, floor: int) -> Find:
        room = min((find.lock.start - floor) // self.pilot.period, LOOK_BACK)
        if room < 1:
            return find
        before = find.lock.cut(samples, room, -room)
        count = before.scores[::-1].row(find.usual)
        if not count:
            return find
        lock = find.lock.after(-count)
        return replace(find, lock=lock, frames=lock.cut(samples, count + len(find.frames)).frames)
