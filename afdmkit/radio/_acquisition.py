"""From a sighting to a lock: survey the paths at each likely start, and test them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from afdmkit._arrays import Complex
from afdmkit.radio._evidence import ONE_MISFIT, SURE, Usual
from afdmkit.radio._frames import DAMAGED
from afdmkit.radio._lock import Lock
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._samples import Samples
from afdmkit.radio._search import Guess, Search, Sighting
from afdmkit.radio._survey import NO_PATHS, PATH_FALSE_ALARM, SURVEY_FRAMES, Paths, Survey

# For a start that a preamble or a grid foretells, of which there are few.
FORETOLD_FALSE_ALARM = 1e-5
# Evidence by which a start that is not foretold must beat one that is.
FORETOLD_BONUS = 8.0
# Evidence at which one frame shows its paths; below it, a row of frames is surveyed.
CLEAR_EVIDENCE = 40.0
# Evidence that each path takes from noise by choosing its place.
PATH_COST = 8.0
# The least part of a clean frame's share that one frame, and each of a row, must have. Signals
# that are not white, such as another preamble, pass tests that were set for noise.
LEAST_ALONE, LEAST_IN_A_ROW = 0.25, 0.05
# Fewer frames than this cannot vouch for one another.
SHORTEST_ROW = 3
# Two paths whose delays are closer than this, in samples, count as sharing one.
SAME_DELAY = 0.5


@dataclass(frozen=True, eq=False)
class Find:
    """A `lock`, and the `frames` from there on that have passed the test.

    `merit` is their evidence beyond chance. A `doubt` is the reason to flag them.
    """

    lock: Lock
    frames: Complex
    usual: Usual
    merit: float
    doubt: str = ""
    recognised: bool = False
    after_preamble: bool = False


class Acquisition:
    def __init__(self, pilot: KnownPilot, search: Search, survey: Survey, *, tunable: bool) -> None:
        self._pilot, self._search, self._survey, self._tunable = pilot, search, survey, tunable

    def find(
        self,
        samples: Samples,
        sighting: Sighting,
        floor: int,
        known: Find | None,
        doubted: Find | None,
        expected: Guess | None,
    ) -> Find | None:
        """The frames at a sighting, none of which starts before `floor`.

        The paths of the last `known` find are tried first, and then those of one that was
        `doubted`. Then new paths are sought, beginning where a preamble or the `expected` grid
        puts a frame.
        """
        first = max(sighting.first, floor)
        for earlier in filter(None, (known, doubted)):
            if find := self._recognise(samples, first, earlier):
                return find
        usual = known.usual if known else None
        finds = []
        for guess in self._guesses(samples, first, sighting, expected):
            find = self._discover(samples, guess, floor)
            if find is None:
                continue
            as_usual = usual is not None and self._leaves(samples, find, usual)
            suspect = self._unsteady(find.lock) or (usual and not as_usual)
            if len(find.frames) < SHORTEST_ROW and suspect:
                find = replace(find, doubt=DAMAGED)
            finds.append(find)
            # A foretold start may be a shifted copy of the true one, which only a ranking shows.
            if find.usual.evidence > SURE and (as_usual or not guess.foretold):
                break
        return max(finds, key=lambda find: find.merit, default=None)

    def _guesses(
        self, samples: Samples, first: int, sighting: Sighting, expected: Guess | None
    ) -> Iterator[Guess]:
        if sighting.after_preamble:
            yield sighting.after_preamble
        if expected and -self._pilot.overlap <= expected.start - first < self._search.reach:
            yield expected
        yield from self._search.guesses(samples, first)

    def _recognise(self, samples: Samples, first: int, known: Find) -> Find | None:
        """A frame with the paths of a `known` one, which leave no more than they did."""
        if known.usual.evidence < SURE:
            return None
        start, fraction = self._search.recognise(samples, first, known.lock)
        paths = known.lock.paths.moved(delay=fraction)
        lock = replace(known.lock, start=start, paths=paths, pinned=False).placed()
        cut = lock.cut(samples, 1)
        # The fraction is still rough, so this only spares a survey that cannot succeed.
        if cut.scores.evidence[0] < SURE / 2 or cut.scores.misfit(known.usual)[0] > 2 * ONE_MISFIT:
            return None
        if not cut.scores.row(known.usual) or self._search.is_shifted_copy(
            samples, lock, 1, retune=False
        ):
            return None
        surveyed = self._surveyed(lock, cut.frames, cut.lateness[0])
        if surveyed is None or self._unsteady(surveyed) > self._unsteady(lock):
            surveyed = lock
        find = self._passed(samples, surveyed, 1)
        return find and replace(find, recognised=True)

    def _discover(self, samples: Samples, guess: Guess, floor: int) -> Find | None:
        """The frames at a guess, by their own evidence."""
        pilot = self._pilot
        starts = guess.start + pilot.period * np.arange(SURVEY_FRAMES)
        frames = pilot.tune(samples.cut(starts, pilot.period), starts, guess.offset)
        plausible = pilot.plausible(frames)
        false_alarm = FORETOLD_FALSE_ALARM if guess.foretold else PATH_FALSE_ALARM
        paths = self._survey.paths(frames[:1], NO_PATHS, false_alarm) if plausible[0] else NO_PATHS
        lock = Lock(pilot, guess.start, guess.offset, paths, self._tunable)
        if len(paths) and lock.placed().cut(samples, 1).scores.evidence[0] > CLEAR_EVIDENCE:
            find = self._strong(samples, lock.placed())
        elif plausible.any():
            paths = self._survey.paths(frames[plausible], NO_PATHS, false_alarm)
            find = self._weak(samples, replace(lock, paths=paths)) if len(paths) else None
        else:
            return None
        if find is None or find.lock.start < floor or not self._stands_out(find, false_alarm):
            return None
        retune = self._tunable and not guess.foretold
        if self._search.is_shifted_copy(samples, find.lock, len(find.frames), retune=retune):
            return None
        return replace(find, merit=find.merit + FORETOLD_BONUS * guess.foretold)

    def _strong(self, samples: Samples, rough: Lock) -> Find | None:
        """The first frame, and those that follow with the same paths."""
        # The first survey saw the edges of other frames; this one has the frame in place.
        cut = rough.cut(samples, 1)
        lock = self._surveyed(rough, cut.frames, cut.lateness[0]) if cut.scores.intact[0] else None
        if lock is None:
            return None
        cut = lock.cut(samples, SURVEY_FRAMES)
        others = cut[1 : 1 + cut.scores[1:].row(cut.scores[:1].usual)]
        # Enough paths fit even a broken frame, so it is judged by the paths of the others.
        if len(others.starts) and (row := self._surveyed(lock, others.frames, others.lateness[0])):
            scores = row.cut(samples, 1 + len(others.starts)).scores
            if count := scores.row(scores[1:].usual):
                return self._passed(samples, row, count)
        return None if self._pilot.is_stump(cut.frames[0]) else self._passed(samples, lock, 1)

    def _weak(self, samples: Samples, rough: Lock) -> Find | None:
        """The row of frames around the clearest of the first few."""
        lock = rough.placed()
        scores = lock.cut(samples, SURVEY_FRAMES).scores
        clearest = int(scores.evidence[: SURVEY_FRAMES // 2].argmax())
        usual = scores[scores.evidence >= np.median(scores.evidence)].usual
        before = scores[clearest::-1].row(usual)
        if not before:
            return None
        first = clearest + 1 - before
        count = scores[first:].row(usual)
        if count == 1 and self._pilot.is_stump(lock.cut(samples, 1, first).frames[0]):
            return None
        return self._passed(samples, lock.after(first), count) if count else None

    def _surveyed(self, lock: Lock, frames: Complex, lateness: float) -> Lock | None:
        paths = self._survey.paths(frames, lock.paths.moved(delay=lateness))
        return replace(lock, paths=paths.moved(delay=-lateness)).placed() if len(paths) else None

    def _passed(self, samples: Samples, lock: Lock, count: int) -> Find | None:
        cut = lock.cut(samples, count)
        if not cut.scores.intact.all():
            return None
        paths = len(lock.paths)
        merit = float(cut.scores.evidence.sum()) - paths * (count + PATH_COST)
        return Find(lock.at(int(cut.starts[0])), cut.frames, cut.scores.usual, merit)

    def _stands_out(self, find: Find, false_alarm: float) -> bool:
        count, paths = len(find.frames), len(find.lock.paths)
        evidence = find.merit + paths * (count + PATH_COST)
        least = LEAST_ALONE if count < SHORTEST_ROW else LEAST_IN_A_ROW
        least *= 1 - self._pilot.data_share
        share = 1 - find.usual.residual / find.usual.energy
        return bool(evidence > special.gammainccinv(count * paths, false_alarm) and share > least)

    def _leaves(self, samples: Samples, find: Find, usual: Usual) -> bool:
        """Whether the first frame's paths leave no more than the `usual` residual."""
        return bool(find.lock.cut(samples, 1).scores.misfit(usual)[0] < ONE_MISFIT)

    @staticmethod
    def _unsteady(lock: Lock) -> bool:
        """Whether two paths share a delay, which is how a survey fits a gain that jumps."""
        clear: Paths = lock.paths.clear
        return bool((np.diff(np.sort(clear.delay)) < SAME_DELAY).any())
