"""The synchroniser's loop: find a frame, follow its paths until a frame fails, and look again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from afdmkit._arrays import Complex
from afdmkit.radio._acquisition import Acquisition, Find
from afdmkit.radio._checks import Checks
from afdmkit.radio._delivery import LONGEST_STRETCH, Delivery
from afdmkit.radio._evidence import SURE, Usual
from afdmkit.radio._frames import Outbox
from afdmkit.radio._grid import GivenGrid
from afdmkit.radio._lock import Cut, Lock
from afdmkit.radio._lookout import Lookout
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._samples import Samples, Waiting
from afdmkit.radio._search import Search
from afdmkit.radio._survey import SURVEY_FRAMES, Survey

# Samples a frame. A faster drift smears the paths over the frames of one survey.
FASTEST_DRIFT = 0.25
# Frames are cut and tested in stretches, and a shorter one than this is nearly all overhead.
SHORTEST_STRETCH = 12
# Each stretch costs as much as a few hundred frames. So after this many frames, stretches go on
# growing while the paths are steady, up to a limit in frames and one in seconds.
SETTLED_FRAMES, STEADY_STRETCH, STEADY_SECONDS = 4096, 1024, 0.02
# The paths are surveyed again when this many frames fit worse than before, or else at doubling
# intervals, up to this many of the longest stretches.
STEADY_FRAMES, UNSURVEYED_STRETCHES = 64, 8
# A pause is this many samples with under this share of the frames' power.
SHORTEST_PAUSE, PAUSE_LEVEL = 24, 0.2
# Standard deviations by which an earlier cut must fit better. Drift harms both cuts alike.
BETTER_CUT = 1.5
# A lone path is the same one as before only while its energy stays within this factor.
SAME_STRENGTH = 1.25
# The drift's estimate has the weight of one in this many of the frames that it has followed.
DRIFT_MEMORY = 4


class _Row(NamedTuple):
    """The frames `followed` in a row, those before its last survey, and any `doubt` about them."""

    followed: int
    surveyed: int
    doubt: str


class Tracker:
    """Cuts samples into frames for `outbox`. An `offset` of None is taken from the signal."""

    def __init__(
        self,
        pilot: KnownPilot,
        offset: float | None,
        outbox: Outbox,
        grid: GivenGrid | None = None,
        preamble: Complex | None = None,
        preamble_gap: int = 0,
    ) -> None:
        self._pilot, self._outbox, tunable = pilot, outbox, offset is None
        self._survey = Survey(pilot, free_doppler=tunable)
        search = Search(pilot, offset, preamble, preamble_gap)
        acquisition = Acquisition(pilot, search, self._survey, tunable=tunable)
        self.checks = Checks(pilot, search, outbox)
        self.delivery = Delivery(pilot, self._survey, outbox, grid, offset or 0.0)
        self._lookout = Lookout(pilot, search, acquisition, self.checks, self.delivery)
        # The last trusted find, with its lock moved on to the frame that failed; and a doubted one.
        self._known: Find | None = None
        self._doubted: Find | None = None
        # Frames for which the clock has been followed, and those since it was last measured.
        self._age = self._unmeasured = 0.0
        self._row: _Row | None = None
        # A sure lock that lasted to the end of its samples, and may go on behind a gap.
        self._cut_off: Lock | None = None

    def run(self, samples: Samples) -> Waiting[None]:
        """Work through one unbroken run of samples."""
        pilot, delivery = self._pilot, self.delivery
        stopped = None
        if find := (yield from self._resumed(samples)):
            stopped = yield from self._follow(samples, find, self._row)
        look = self._lookout.next_find
        while find := (yield from look(samples, stopped, self._known, self._doubted)):
            self.checks.examine(samples, find)
            if self.checks.wrong_prefix:
                continue
            find = self._placed(samples, find, stopped)
            if stopped is not None and abs(find.lock.start - stopped) > pilot.overlap:
                lost, regained = map(self._outbox.in_file, (stopped, find.lock.start))
                self._outbox.tally(
                    "such breaks",
                    f"Lock was lost at sample {lost} and regained at sample {regained}: "
                    "a pause between bursts, or lost samples.",
                )
            delivery.fill(samples, find.lock.start + pilot.overlap)
            stopped = yield from self._follow(samples, find)
        delivery.finish(samples, stopped)
        known = self._known
        if known and known.lock.start == stopped and known.usual.evidence >= SURE:
            lasted = samples.end - stopped < pilot.period + pilot.overlap
            self._cut_off = known.lock if lasted and not delivery.grid else None

    def skip(self, missing: int | None, position: int) -> None:
        """Move a lock that was cut off past the `missing` samples that belong before `position`.

        Finding frames anew costs as much as following thousands, which a live stream cannot spare.
        """
        lock, self._cut_off, period = self._cut_off, None, self._pilot.period
        if lock and missing is not None:
            frames = max(-((lock.start - missing - position + self._pilot.overlap) // period), 0)
            if abs(frames * lock.drift) < self._pilot.overlap:
                later = lock.after(frames)
                self._cut_off = replace(later, start=later.start - missing)
                self._unmeasured += frames

    def _resumed(self, samples: Samples) -> Waiting[Find | None]:
        """The frames behind a gap, if they are where and as the lock before it foretells."""
        lock, known, self._cut_off = self._cut_off, self._known, None
        if lock is None or known is None:
            return None
        yield from samples.wait(lock.start + (SHORTEST_STRETCH + 2) * self._pilot.period)
        cut = lock.cut(samples, SHORTEST_STRETCH)
        if cut.starts[0] < samples.begin:
            lock, cut = lock.after(1), cut[1:]
        if cut.scores.row(known.usual) < len(cut.starts) or not cut.scores.steady(known.usual):
            return None
        return replace(known, lock=lock, frames=cut.frames)

    def _placed(self, samples: Samples, find: Find, stopped: int | None) -> Find:
        """Relate a find to the last one: learn the clock's drift, and pin it to a given grid."""
        known, grid, lock = self._known, self.delivery.grid, find.lock
        follows_on = stopped is not None and abs(lock.start - stopped) <= self._pilot.overlap
        origin = self._origin(find, known) if known and (grid or follows_on) else None
        drift = known.lock.drift if known else 0.0
        if known and origin is not None and abs(origin - known.lock.start) < 0.5:
            drift = self._learnt(drift, origin - known.lock.start)
        self._unmeasured = 0
        lock = replace(lock, drift=drift)
        if grid and find.doubt:
            lock = replace(lock.at(grid.nearest(lock.start)), pinned=True)
        elif grid:
            if known and stopped is not None:
                grid.creep(0, known.lock, max(lock.start - stopped, 0) // self._pilot.period)
            paused = stopped is None or find.after_preamble or self._paused(samples, stopped, find)
            lock = grid.pin(lock, origin, find.usual.evidence, paused=paused)
        return replace(find, lock=lock)

    def _origin(self, find: Find, known: Find) -> float | None:
        """The start from which a find's paths have the delays of the `known`, if they are those."""
        paths = known.lock.paths.moved(doppler=find.lock.offset - known.lock.offset)
        # One path alone is told from another only by its Doppler and its strength.
        change = find.usual.energy / known.usual.energy
        if len(paths.clear) == 1 and not 1 / SAME_STRENGTH < change < SAME_STRENGTH:
            return None
        later = self._survey.displacement(find.frames[:SURVEY_FRAMES], paths, find.lock.paths)
        return None if later is None else find.lock.start + later

    def _paused(self, samples: Samples, stopped: int, find: Find) -> bool:
        """Whether a pause precedes a find. Lost samples leave under two frames, and no silence."""
        length = find.lock.start - stopped
        if not SHORTEST_PAUSE <= length < 2 * self._pilot.period:
            return length > SHORTEST_PAUSE
        power = np.nan_to_num(np.abs(samples.read(stopped, length)) ** 2)
        quietest = ndimage.uniform_filter1d(power, SHORTEST_PAUSE).min()
        return bool(quietest < PAUSE_LEVEL * np.mean(np.abs(find.frames) ** 2))

    def _follow(self, samples: Samples, find: Find, row: _Row | None = None) -> Waiting[int]:
        """Hand out a find's frames, and those after them until one fails. Return its start.

        The find may carry on a `row` that a gap has cut off.
        """
        period, lock, usual = self._pilot.period, find.lock, find.usual
        proven = len(find.frames)
        followed, surveyed, doubt = row or _Row(
            0, 0, find.doubt or self._first_doubt(samples, find)
        )
        longest = LONGEST_STRETCH
        limit = min(self._outbox.units.frames_in(STEADY_SECONDS, period), STEADY_STRETCH)
        while True:
            # Stretches grow, so that a short burst costs little and the drift is learnt early.
            count = min(max(followed, SHORTEST_STRETCH, proven), longest)
            samples.release(lock.start - 2 * period)
            yield from samples.wait(lock.start + (count + 2) * period + count)
            # Near the end of the samples, one frame that fails is enough to end the row.
            held = (samples.end - lock.start) // (period - 1) + 2
            cut = lock.cut(samples, min(count, max(held, proven + 1)))
            good = proven + (0 if find.doubt or proven == count else cut.scores[proven:].row(usual))
            self.delivery.hand_out(lock, cut[:good], doubt)
            # A weak row may end a stretch on a few poor frames and still go on.
            goes_on = good == count or (usual.evidence < SURE and good > count // 2)
            earlier, lock, proven, followed = lock, lock.after(good), 0, followed + good
            self._age, self._unmeasured = self._age + good, self._unmeasured + good
            if self.delivery.grid and not find.doubt:
                self.delivery.grid.creep(good * lock.drift, lock, good)
            if not goes_on:
                break
            scores = cut.scores[:good]
            if surveyed == followed - good:
                usual = scores[:STEADY_FRAMES].usual
            due = followed - surveyed >= min(surveyed, UNSURVEYED_STRETCHES * longest)
            steady = scores[-STEADY_FRAMES:].steady(usual)
            settled = steady and followed >= SETTLED_FRAMES and usual.evidence >= SURE
            longest = max(min(2 * longest, limit) * settled, LONGEST_STRETCH)
            if due or not steady:
                latest, surveyed = cut[:good][-SURVEY_FRAMES:], followed
                usual = scores[-STEADY_FRAMES:].usual
                lock = self._updated(earlier, latest, good)
                doubt = self.checks.doubt(lock, latest.frames)
        if not find.doubt and usual.evidence >= SURE:
            lock = self._cut_short(samples, lock, usual, doubt)
        self._row = _Row(followed, surveyed, doubt)
        if find.doubt:
            self._doubted = find
        else:
            self._known, self._doubted = replace(find, lock=lock, usual=usual), None
        return lock.start

    def _first_doubt(self, samples: Samples, find: Find) -> str:
        lock, frames = find.lock, find.frames
        if lock.pinned:
            # A grid may have moved the lock since its frames were cut.
            frames = lock.cut(samples, min(len(frames), SURVEY_FRAMES)).frames
        return self.checks.doubt(lock, frames)

    def _cut_short(self, samples: Samples, lock: Lock, usual: Usual, doubt: str) -> Lock:
        """Hand out a failed frame if an earlier cut passes. Return the lock on the next frame.

        A new scene with shorter delays overlaps the end of the last frame of the old one.
        """
        if lock.pinned or lock.spare_prefix < 1:
            return lock
        if lock.start - lock.spare_prefix + self._pilot.period > samples.end:
            return lock
        early = replace(lock.at(lock.start - lock.spare_prefix), pinned=True)
        cut = early.cut(samples, 1)
        if not cut.scores.row(usual):
            return lock
        if lock.cut(samples, 1).scores.misfit(usual)[0] < cut.scores.misfit(usual)[0] + BETTER_CUT:
            return lock
        self.delivery.hand_out(early, cut, doubt)
        return lock.after(1)

    def _updated(self, lock: Lock, latest: Cut, count: int) -> Lock:
        """The lock `count` frames on, with the paths and the drift that the `latest` ones show."""
        steady = latest.lateness - latest.lateness[-1]
        same_cut = np.abs(steady) < 0.5
        frames, lateness = latest.frames[same_cut], float(latest.lateness[same_cut].mean())
        expected = lock.paths.moved(delay=lateness)
        found = self._survey.paths(frames, expected)
        if not len(found):
            return lock.after(count)
        error = self._survey.lateness(frames, expected)
        later = replace(lock, paths=found.moved(delay=-lateness)).after(count)
        if self.delivery.grid:
            self.delivery.grid.creep(error, lock, 0)
        self._unmeasured -= len(frames) / 2
        drift = self._learnt(lock.drift, error)
        self._unmeasured = len(frames) / 2
        return replace(later, drift=drift).tuned()

    def _learnt(self, drift: float, error: float) -> float:
        """The drift, once the paths have come `error` later than it foretold."""
        memory = min(self._age, LONGEST_STRETCH) / DRIFT_MEMORY
        drift += error / max(self._unmeasured + memory, 1)
        return float(np.clip(drift, -FASTEST_DRIFT, FASTEST_DRIFT))
