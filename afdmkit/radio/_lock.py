"""Where the next frames are expected, and how they are cut."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.model._link import band_of
from afdmkit.radio._evidence import Scores, score
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._samples import Samples
from afdmkit.radio._survey import Paths

# Samples by which the paths may stray before the start takes a step. The part above a half keeps
# it from stepping to and fro.
STRAY = 0.55
# Subcarriers. Retuning breaks the phase from frame to frame, so it waits for this much.
RETUNE = 0.05
# Samples by which a path may overshoot the box, since its delay is known no better.
DELAY_ERROR = 0.1
# A frame at an end of the recording may lie this much further off than others, in samples.
END_STRAY = STRAY + 0.05
# A frame is not delayed by less than this, in samples, which spares most frames two FFTs.
LEAST_SQUEEZE = 0.01
# Samples by which a path may lie outside the prefix before the frame before it does much harm.
LEEWAY = 0.25


@dataclass(frozen=True, eq=False)
class Cut:
    """Frames (F, prefix + N), their `starts` (F,), and how much later the paths come in each."""

    frames: Complex
    starts: Indices
    lateness: Real
    scores: Scores

    def __getitem__(self, chosen: slice) -> "Cut":
        parts = self.frames[chosen], self.starts[chosen], self.lateness[chosen]
        return Cut(*parts, self.scores[chosen])


@dataclass(frozen=True, eq=False)
class Lock:
    """A frame's `start`, and its `paths` as seen from there and at that carrier `offset`.

    In frame m after it, the paths come m `drift` samples later. Starts follow that in whole
    steps, unless the lock is `pinned` to a grid. With `tunable`, the offset is ours to choose.
    """

    pilot: KnownPilot
    start: int
    offset: float
    paths: Paths
    tunable: bool
    drift: float = 0
    pinned: bool = False

    @cached_property
    def inside(self) -> Paths:
        """The paths that the prefix and the search box can hold together."""
        doppler_room = 2 * self.pilot.link.k_max if self.tunable else math.inf
        return self.paths.within(doppler_room, self._room)

    @property
    def spare_prefix(self) -> int:
        """How many samples earlier the frame can be cut with every path still in the box."""
        return math.floor(self._room - float(self.inside.delay.max()) + DELAY_ERROR)

    def at(self, start: int) -> "Lock":
        """The same frame, cut from another `start`."""
        return replace(self, start=start, paths=self.paths.moved(delay=self.start - start))

    def after(self, count: int) -> "Lock":
        """The frame that is `count` frames later."""
        start, paths = self.start + count * self.pilot.period, self.paths
        later = replace(self, start=start, paths=paths.moved(delay=count * self.drift))
        return later.at(start + int(later._steps(np.zeros(1))[0]))

    def placed(self) -> "Lock":
        """Cut with the earliest path near l = 0, and tuned."""
        return self.at(self.start + round(self._lead - self._aim)).tuned()

    def tuned(self) -> "Lock":
        """At the carrier offset that centres the paths in the Doppler box."""
        centre = self.inside.doppler_centre
        if not self.tunable or abs(centre) < RETUNE:
            return self
        return replace(self, offset=self.offset - centre, paths=self.paths.moved(doppler=-centre))

    def cut(self, samples: Samples, count: int, first: int = 0) -> Cut:
        """Cut and test `count` frames, from frame `first` on."""
        period, numbers = self.pilot.period, np.arange(first, first + count)
        grid, drifts = self.start + period * numbers, self.drift * numbers.astype(float)
        starts = grid + self._steps(drifts)
        if not self.pinned:
            # The first and last frames of a recording often fit only a little off the best place.
            moved = starts.clip(samples.begin, max(samples.end - period, samples.begin))
            leads = self._lead + drifts + grid - moved
            fits = np.abs(leads - leads.clip(*self._lead_range)) <= END_STRAY
            starts = np.where(fits, moved, starts)
        frames = self.pilot.tune(samples.cut(starts, period), starts, self.offset)
        lateness = drifts + grid - starts
        scores = score(self.pilot, frames, self.paths, lateness)
        scores.intact[(starts < samples.begin) | (starts + period > samples.end)] = False
        return Cut(frames, starts, lateness, scores)

    def squeezed(self, cut: Cut) -> tuple[Complex, Real]:
        """The frames, delayed by the fractions that keep all paths in the box, and those.

        Behind a pulse, the band's edges are aliased and no phase ramp is a delay, so they stay.
        """
        link, leads = self.pilot.link, self._lead + cut.lateness
        delays = leads.clip(*self._lead_range) - leads
        if self.pinned or link.rolloff or not link.waveform.cyclic:
            delays[:] = 0
        delays[np.abs(delays) <= LEAST_SQUEEZE] = 0
        return delayed(cut.frames, delays, self.pilot), delays

    @property
    def _room(self) -> float:
        return min(self.pilot.link.l_max, self.pilot.prefix)

    @cached_property
    def _lead(self) -> float:
        """The delay of the earliest path."""
        return float(self.inside.delay.min())

    @cached_property
    def _lead_range(self) -> tuple[float, float]:
        """The leads that keep all paths off the box's edges and, nearly, inside the prefix."""
        leeway = min(self.pilot.link.search_margin / 2, LEEWAY)
        slack = self._room - float(np.ptp(self.inside.delay))
        return min(-leeway, slack / 2), max(slack + leeway, slack / 2)

    @property
    def _aim(self) -> float:
        """The lead that whole steps of the start stay near."""
        low, high = self._lead_range
        return min(low + STRAY, (low + high) / 2)

    def _steps(self, drifts: Real) -> Indices:
        """The whole steps of the start that follow `drifts`."""
        if self.pinned:
            return np.zeros(len(drifts), np.int64)
        errors = self._lead + drifts - self._aim
        return np.where(np.abs(errors) > STRAY, errors.round(), 0).astype(np.int64)


def delayed(frames: Complex, delays: Real, pilot: KnownPilot) -> Complex:
    """Time frames (F, prefix + N), each delayed cyclically by a fraction of a sample."""
    if not len(rows := np.flatnonzero(delays)):
        return frames
    link, prefix, frames = pilot.link, pilot.prefix, frames.copy()
    spectra = fft.fft(frames[rows, prefix:]) * band_of(link).response(delays[rows])
    frames[rows] = fft.ifft(spectra, overwrite_x=True).take(np.arange(-prefix, link.n), 1)
    return frames
