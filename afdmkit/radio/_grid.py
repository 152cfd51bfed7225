"""The grid of frames that a known start gives, and whether the frames still lie on it."""

import math
from dataclasses import replace

import numpy as np

from afdmkit._arrays import Array, Indices, Real
from afdmkit.radio._frames import DRIFTED, OFF_GRID, flags_of
from afdmkit.radio._lock import Lock
from afdmkit.radio._pilot import KnownPilot

# Samples by which the paths of strong frames may be off before the frames are flagged.
TOLERANCE = 0.1
# Samples a sample by which delays may change with no Doppler to show for it.
CREEP = 5e-7
# A delay's error is under this many samples over the root of its frame's evidence.
DELAY_SCATTER = 1.5
# Samples by which a surveyed path may lie outside the box, and still be inside it in truth.
BOX_SLACK = 0.25


class GivenGrid:
    """Frames every prefix + N samples; `next` is the start of the first that is not handed out.

    A `carrier`, in subcarriers, says how fast a Doppler k lets a delay change: by k / carrier.
    """

    def __init__(self, pilot: KnownPilot, start: int, carrier: float | None) -> None:
        self._pilot, self.next, self._carrier = pilot, start, carrier or math.inf
        self._tolerance = TOLERANCE
        # How far the paths have jumped, and crept, and between which limits motion explains that.
        self._jumped = self._crept = 0.0
        self._explained = np.zeros(2)
        self._borrowed = self._unknown = False

    def skip(self, missing: int, position: int) -> None:
        """Keep the grid although `missing` samples are absent before `position`."""
        self.next -= missing
        if self.next < position:
            self.next = position + (self.next - position) % self._pilot.period

    def nearest(self, position: float) -> int:
        period = self._pilot.period
        return self.next + period * round((position - self.next) / period)

    def take(self, end: int, most: int) -> Indices:
        """The starts of up to `most` further frames that are over by `end`."""
        count = min(max((end - self.next) // self._pilot.period, 0), most)
        starts = self.next + self._pilot.period * np.arange(count)
        self.next += self._pilot.period * count
        return starts

    def pin(self, lock: Lock, origin: float | None, evidence: float, *, paused: bool) -> Lock:
        """The lock on the grid, or on the place that the grid must move to.

        `origin` is the start from which the paths have the delays they last had, if they are the
        same paths. After a pause, a burst may begin anywhere and such paths keep their delays.
        With no pause, samples were lost, and what follows is flagged.
        """
        self._tolerance = TOLERANCE + DELAY_SCATTER / math.sqrt(evidence)
        start = self.nearest(lock.start if origin is None else origin)
        if origin is None:
            if not self.holds(lock.at(start)):
                start, self._unknown = lock.start, True
        elif abs(origin - start) <= self._tolerance:
            self._crept += origin - start
        else:
            self._jumped += origin - start
            if paused or not self.holds(lock.at(start)):
                step = round(self._jumped)
                start, self._jumped, self._borrowed = start + step, self._jumped - step, not paused
        self._unknown |= not self.holds(lock.at(start))
        return replace(lock.at(start), pinned=True)

    def creep(self, amount: float, lock: Lock, frames: int) -> None:
        """Note that the paths have come `amount` later over some `frames`."""
        self._crept += amount
        self._explained += frames * self._pace(lock)

    def flags(self, lock: Lock, lateness: Real) -> Array:
        """The flags (F,) of the next frames, in which the paths come `lateness` (F,) later."""
        flags = flags_of("", len(lateness))
        low, high = self._explained[:, None] + np.outer(self._pace(lock), np.arange(len(lateness)))
        crept = self._crept + lateness
        flags[np.abs(crept - crept.clip(low, high)) > self._tolerance] = DRIFTED
        if self._borrowed or self._unknown or abs(self._jumped) > self._tolerance:
            flags[:] = OFF_GRID
        return flags

    def _pace(self, lock: Lock) -> Real:
        """The least and the most (2,) that motion adds to the paths' delay in a frame."""
        rate = float(np.average(lock.paths.doppler, weights=lock.paths.power)) / self._carrier
        period = self._pilot.period
        return np.array([period * (min(rate, 0) - CREEP), period * (max(rate, 0) + CREEP)])

    def holds(self, lock: Lock) -> bool:
        """Whether the strongest path is inside the search box, and no clear one is before it."""
        low, high = self._pilot.link.delay_range
        strongest, earliest = lock.paths.strongest(1).delay[0], lock.paths.clear.delay.min()
        return bool(low - BOX_SLACK < earliest and strongest < high + BOX_SLACK)
