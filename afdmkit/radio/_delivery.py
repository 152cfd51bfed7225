"""Handing out frames: those that were found, and the empty places of a given grid."""

import numpy as np

from afdmkit._arrays import Array, Complex, Indices
from afdmkit.radio._frames import DAMAGED, NO_SIGNAL, OFF_GRID, Outbox, flags_of
from afdmkit.radio._grid import GivenGrid
from afdmkit.radio._lock import Cut, Lock
from afdmkit.radio._noise import NOISE_FRAMES, NoiseMeter
from afdmkit.radio._pilot import FRAME_FALSE_ALARM, KnownPilot
from afdmkit.radio._samples import Samples
from afdmkit.radio._survey import Survey

# Frames are handed out at most this many at a time, until a steady lock allows more.
LONGEST_STRETCH = 256


class Delivery:
    """Puts frames in `outbox`, with their noise level and flags. `offset` is the latest tuning."""

    def __init__(
        self,
        pilot: KnownPilot,
        survey: Survey,
        outbox: Outbox,
        grid: GivenGrid | None,
        offset: float,
    ) -> None:
        self._pilot, self._survey, self._outbox = pilot, survey, outbox
        self.grid, self.offset = grid, offset
        self.grid_lost = False
        self.blank = 0
        self._noise = NoiseMeter(pilot, outbox.units)
        self._locked = False

    def hand_out(self, lock: Lock, cut: Cut, doubt: str) -> None:
        """Frames that have passed the test. A `doubt` flags them all."""
        if not len(cut.starts):
            return
        self.offset, self._locked = lock.offset, True
        flags = flags_of(doubt or OFF_GRID * self.grid_lost, len(cut.starts))
        if self.grid:
            self.grid.next = int(cut.starts[-1]) + self._pilot.period
            flags = flags if doubt else self.grid.flags(lock, cut.lateness)
        frames, delays = lock.squeezed(cut)
        lateness = cut.lateness + delays
        # After a step of the start, frames have other delays.
        alike = frames[:NOISE_FRAMES][np.abs(lateness[:NOISE_FRAMES] - lateness[0]) < 0.5]
        if self._noise.due(alike, len(frames), trusted=doubt != DAMAGED):
            paths = lock.inside.moved(delay=lateness[0])
            self._noise.measure(alike, paths, trusted=doubt != DAMAGED)
        self._outbox.add(frames, cut.starts, lock.offset, self._noise.variance, flags, delays)

    def fill(self, samples: Samples, end: int, *, whole_stretches: bool = False) -> None:
        """The frames of a given grid that are over by `end` and were not found."""
        period = self._pilot.period
        least = LONGEST_STRETCH if whole_stretches else 1
        while self.grid and min(end, samples.end) - self.grid.next >= least * period:
            starts = self.grid.take(min(end, samples.end), LONGEST_STRETCH)
            frames = self._pilot.tune(samples.cut(starts, period), starts, self.offset)
            intact = self._pilot.intact(frames)
            self.blank += int((~intact).sum())
            if intact.any():
                self._hand_out_unfound(frames[intact], starts[intact])

    def finish(self, samples: Samples, stopped: int | None) -> None:
        """At the end of a run of samples, whose last frame found ended at `stopped`."""
        outbox, pilot = self._outbox, self._pilot
        self.fill(samples, samples.end)
        if self.grid:
            stopped = self.grid.next
            if samples.begin < samples.end < stopped - pilot.period and not self._locked:
                outbox.note(
                    "start",
                    f"The samples end at {outbox.in_file(samples.end)}, before the next frame "
                    f"starts at {outbox.in_file(stopped)}.",
                )
        left = 0 if stopped is None else samples.end - stopped
        if left >= pilot.period:
            first, last = outbox.in_file(samples.end - left), outbox.in_file(samples.end) - 1
            outbox.tally("such ends", f"No frame was found from sample {first} to {last}.")
        elif left > (0 if self.grid else pilot.overlap):
            outbox.tally(
                "partial frames",
                f"The last {outbox.in_file(left)} samples are less than a frame of "
                f"{outbox.in_file(pilot.period)} and were left out.",
            )

    def _hand_out_unfound(self, frames: Complex, starts: Indices) -> None:
        flags = self._why_unfound(frames)
        trusted = not flags[0]
        if self._noise.due(frames, len(frames), trusted=trusted):
            paths = self._survey.paths(frames[:NOISE_FRAMES])
            self._noise.measure(frames, paths, trusted=trusted)
        self._outbox.add(frames, starts, self.offset, self._noise.variance, flags)

    def _why_unfound(self, frames: Complex) -> Array:
        pilot = self._pilot
        shares = pilot.share(frames)
        faint = shares <= pilot.threshold
        # A pilot that is too weak to be found at all still shows in many frames together.
        together = not self._locked and faint.all() and len(frames) >= NOISE_FRAMES
        if together and shares.mean() > pilot.body.threshold(FRAME_FALSE_ALARM, len(frames)):
            return flags_of("", len(frames))
        return np.where(faint, NO_SIGNAL, DAMAGED).astype(object)
