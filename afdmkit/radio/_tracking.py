"""Cutting frames whose start is not known: lock on to the pilot and follow it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit.model._channel import delay_ramp
from afdmkit.radio._cutter import LONGEST_STRETCH, Cutter
from afdmkit.radio._frames import Outbox
from afdmkit.radio._pilot import Pilot, energy
from afdmkit.radio._search import Search, Sighting
from afdmkit.radio._stream import Stream, Waiting
from afdmkit.radio._survey import NO_PATHS, SURVEY_FRAMES, Paths, Survey

# Samples a frame. A faster drift smears the paths over the frames of one survey.
FASTEST_DRIFT = 0.25
SHORTEST_STRETCH = 12


@dataclass
class Lock:
    """The next frame: its `start`, and its `paths` as seen from there and at that `offset`."""

    start: int
    offset: float
    paths: Paths
    drift: float = 0
    age: int = 0


class Tracker(Cutter):
    """Cuts frames so that every path lies inside the search box, the earliest near l = 0."""

    def __init__(self, pilot: Pilot, offset: float | None, outbox: Outbox) -> None:
        survey = Survey(pilot, free_delay=True, free_doppler=offset is None)
        super().__init__(pilot, offset, outbox, survey)
        self._search = Search(pilot, offset, outbox)
        self._usual_share = pilot.clean_share
        # How far a frame placed for new paths can reach into the one before it.
        self._overlap = math.ceil(pilot.link.l_max) + 2

    def run(self, stream: Stream) -> Waiting[None]:
        period = self.pilot.period
        self._search.resume(stream.begin - self._overlap)
        stopped = None
        while sighting := (yield from self._search.next(stream)):
            lock = self._acquire(stream, sighting)
            if lock is None:
                continue
            if stopped is not None and abs(lock.start - stopped) > self._overlap:
                self.outbox.note(
                    "lost lock",
                    f"Lock was lost at sample {stopped} and regained at sample {lock.start}.",
                )
            yield from self._follow(stream, lock)
            stopped = lock.start
            self._search.resume(stopped - self._overlap)
        if stopped is None:
            if stream.end > stream.begin:
                where = f"samples {stream.begin} to {stream.end - 1}"
                self.note_no_signal(
                    where, " A pilot with under a quarter of the power needs start."
                )
        elif stream.end - stopped >= period:
            self.outbox.note(
                "the end", f"No frame was found from sample {stopped} to {stream.end - 1}."
            )
        elif stream.end - stopped > self._overlap:
            self.note_partial_frame(stream.end - stopped)

    def _acquire(self, stream: Stream, sighting: Sighting) -> Lock | None:
        """A lock on the first whole frame of a sighting, if it has one."""
        pilot = self.pilot
        lock = Lock(sighting.start, sighting.offset, NO_PATHS)
        # The first survey sees the edges of other frames; the second has the frames in place.
        for _ in range(2):
            starts = lock.start + pilot.period * np.arange(SURVEY_FRAMES)
            frames = self.cut(stream, starts, lock.offset)
            shares = self._candidates(frames)
            present = shares > max(pilot.threshold, self._most_of(shares.max()))
            if not present.any():
                return None
            found = self.survey.paths(frames[present], lock.paths)
            if not len(found):
                return None
            self._adopt(lock, found)
            lock.paths, lock.start = self._stepped(lock, round(self._lead(lock) - self._aim(lock)))
        frames, _, _ = self._place(stream, lock, SURVEY_FRAMES)
        shares = self._candidates(frames)
        present = shares > pilot.threshold
        # One or two frames may be the stumps of a signal, and are no measure of themselves.
        usual = self._usual_share
        if present.sum() > 2:
            usual = float(np.median(shares[present]))
        whole = present & (shares > min(self._most_of(usual), self.lowest_share(usual)))
        # Later frames had too little say in the sighting. The search will come to them.
        if not whole[:2].any():
            return None
        self._usual_share = float(np.median(shares[whole]))
        self.check_fit(frames[whole])
        self._check_spread(lock, found)
        lock.start += pilot.period * int(whole.argmax())
        return lock

    def _candidates(self, frames: Complex) -> Real:
        """The shares of frames; zero for those that are cut short or far fainter than the rest."""
        power = np.nan_to_num(energy(frames))
        shares = self.pilot.share(frames) * (power > power.max() / 100)
        return np.where(self.pilot.stumps(frames, shares > self.pilot.threshold), 0, shares)

    def _follow(self, stream: Stream, lock: Lock) -> Waiting[None]:
        """Hand out frames until one does not fit; `lock.start` is then that frame's."""
        period = self.pilot.period
        surveyed = (SURVEY_FRAMES - 1) / 2
        while True:
            # Short stretches come first, while the drift is still unknown.
            count = min(max(lock.age, SHORTEST_STRETCH), LONGEST_STRETCH)
            stream.release(lock.start - SURVEY_FRAMES * period)
            yield from stream.wait(lock.start + (count + 2) * period)
            frames, starts, leads = self._place(stream, lock, count + 1)
            shares = self.pilot.share(frames)
            fits = shares > self.lowest_share(self._usual_share)
            fits[1:] &= ~self.pilot.stumps(frames, fits)[1:]
            fits[0] |= lock.age == 0
            shares, fits = shares[:count], fits[:count]
            good = count if fits.all() else int(fits.argmin())
            if good:
                paths = lock.paths.moved(delay=leads[0] - self._lead(lock))
                self.emit(frames[:good], starts[:good], lock.offset, paths)
            if good < count:
                lock.start = max(int(starts[good]), lock.start + good * period - period // 4)
                return
            self._usual_share = float(np.median(shares[-2 * SURVEY_FRAMES :]))
            lock.age += count
            lock.start += count * period
            lock.paths = lock.paths.moved(delay=count * lock.drift)
            lock.paths, lock.start = self._stepped(lock, int(self._slips(lock, np.zeros(1))[0]))
            middle = lock.age - (SURVEY_FRAMES + 1) / 2
            self._update(stream, lock, middle - surveyed)
            surveyed = middle

    def _update(self, stream: Stream, lock: Lock, elapsed: float) -> None:
        """Survey the frames just before `lock.start`, `elapsed` frames after the last survey."""
        back = np.arange(-SURVEY_FRAMES, 0)
        frames = self.cut(stream, lock.start + self.pilot.period * back, lock.offset)
        frames = frames[self.pilot.share(frames) > self.pilot.threshold]
        if not len(frames):
            return
        expected = lock.paths.moved(delay=back.mean() * lock.drift)
        followed = self.survey.follow(frames, expected)
        found = self.survey.paths(frames, followed)
        if not len(found):
            return
        # Only paths that kept their power tell of the clock; the others may be new ones.
        weights = np.minimum(expected.power, followed.power)
        error = weights @ (followed.delay - expected.delay) / expected.power.sum()
        drift = lock.drift + error / (elapsed + min(lock.age, LONGEST_STRETCH) / 4)
        lock.drift = float(np.clip(drift, -FASTEST_DRIFT, FASTEST_DRIFT))
        self._adopt(lock, found.moved(delay=-back.mean() * lock.drift))
        self._check_spread(lock, found)

    def _adopt(self, lock: Lock, found: Paths) -> None:
        link = self.pilot.link
        room = min(link.l_max, self.pilot.prefix)
        lock.paths = found.within(2 * link.k_max if self.offset is None else math.inf, room)
        lock.offset, lock.paths = self.centred(lock.offset, lock.paths)

    def _check_spread(self, lock: Lock, found: Paths) -> None:
        if found.power.sum() - lock.paths.power.sum() > 0.02 * found.power.sum():
            self.outbox.note(
                "the spread of paths",
                f"Near sample {lock.start} the paths spread over {np.ptp(found.delay):.1f} samples "
                f"and {np.ptp(found.doppler):.1f} subcarriers, more than the prefix and the search "
                "box hold. The weaker ones are left outside. Check prefix, l_max and k_max.",
                once=True,
            )

    def _place(self, stream: Stream, lock: Lock, count: int) -> tuple[Complex, Indices, Real]:
        """The next frames, their starts and the delay of the earliest path in each.

        Frames that reach beyond the stream are zeros.
        """
        period = self.pilot.period
        drifts = lock.drift * np.arange(count)
        grid = lock.start + period * np.arange(count)
        wanted = grid + self._slips(lock, drifts)
        # The first and last frames of a recording often fit only a little off the best place.
        starts = np.clip(wanted, stream.begin, max(stream.end - period, stream.begin))
        leads = self._lead(lock) + drifts + grid - starts
        allowed = leads.clip(*self._lead_range(lock))
        outside = (starts != wanted) & (np.abs(leads - allowed) > 0.6)
        outside |= starts + period > stream.end
        starts = np.where(outside, wanted, starts)
        frames = self.cut(stream, starts, lock.offset)
        frames[outside] = 0
        late = np.flatnonzero((np.abs(leads - allowed) > 0.01) & ~outside)
        if len(late) and self.pilot.link.waveform.cyclic:
            frames[late] = self._delayed(frames[late], (allowed - leads)[late])
        return frames, starts, allowed

    def _delayed(self, frames: Complex, delays: Real) -> Complex:
        """Frames (F, prefix + N) delayed cyclically by fractions (F,) of a sample."""
        link, prefix = self.pilot.link, self.pilot.prefix
        spectra = fft.fft(frames[:, prefix:]) * delay_ramp(delays, link.n, link.delay_model)
        moved: Complex = fft.ifft(spectra, overwrite_x=True).take(np.arange(-prefix, link.n), 1)
        moved[np.isnan(frames[:, :prefix]).any(axis=1)] = np.nan
        return moved

    def _lead(self, lock: Lock) -> float:
        """The delay of the earliest path."""
        return float(lock.paths.delay.min())

    def _lead_range(self, lock: Lock) -> tuple[float, float]:
        """The leads that keep all paths off the box's edges and, nearly, inside the prefix."""
        link = self.pilot.link
        leeway = min(link.search_margin / 2, 0.25)
        slack = min(link.l_max, self.pilot.prefix) - float(np.ptp(lock.paths.delay))
        return min(-leeway, slack / 2), max(slack + leeway, slack / 2)

    def _aim(self, lock: Lock) -> float:
        """The lead that whole steps of the start stay within half a sample of."""
        low, high = self._lead_range(lock)
        return min(low + 0.5, (low + high) / 2)

    def _slips(self, lock: Lock, drifts: Array) -> Indices:
        """Whole steps of the start that follow `drifts`. A dead band stops it from dithering."""
        errors = self._lead(lock) + drifts - self._aim(lock)
        return np.where(np.abs(errors - 0.03) > 0.55, errors.round(), 0).astype(np.int64)

    def _stepped(self, lock: Lock, step: int) -> tuple[Paths, int]:
        return lock.paths.moved(delay=-step), lock.start + step

    def _most_of(self, share: float) -> float:
        """The share of a frame that holds four fifths of the pilot of one with `share`."""
        return share - (share - self.pilot.body.noise_share) / 5
