"""Signs that frames were found with the wrong settings."""

import math

import numpy as np

from afdmkit._arrays import Array, Complex
from afdmkit.model._echoes import energies
from afdmkit.radio._acquisition import CLEAR_EVIDENCE, SHORTEST_ROW, Find
from afdmkit.radio._correlator import Correlator, Filters
from afdmkit.radio._evidence import SURE, bases_of, repeating
from afdmkit.radio._far_paths import FarPaths
from afdmkit.radio._frames import FAR_PATH, MISTUNED, POOR_FIT, Outbox
from afdmkit.radio._lock import Lock
from afdmkit.radio._pilot import KnownPilot, unit_rows
from afdmkit.radio._samples import Samples
from afdmkit.radio._search import COMPARED_FRAMES, Search, peak_offset
from afdmkit.radio._survey import SURVEY_FRAMES, Fit

SETTINGS = "n, c1, c2, the pilot, prefix and the sample rate"
# The share by which another carrier offset must fit better to be believed.
BETTER_TUNED = 0.04
# The same for an offset past the usual search, where a chirp's aliases fit very nearly as well.
BETTER_CENTRED = 0.015
# The shares that may repeat outside the search box before the offset, and the fit, are doubted.
ALIASED, POORLY_FITTED = 0.008, 0.03
# Offsets times N, which keeps a search of the whole band to about a second.
MAX_BAND_CELLS = 2**17
# A transmitter may send the same data in every frame, so this many times their share may repeat.
REPEATED_DATA = 1.2
# A better offset is sought this many times as far as `auto` looks, in about this many steps.
OFFSET_REACH, OFFSET_STEPS = 3, 32
# Above this evidence one frame is enough to compare offsets, and below it several are added.
AMPLE_EVIDENCE = 3 * SURE
# Another period must recur this often, with this much of the first frame's share.
REPEATS, AS_STRONG = 3, 0.8


class Checks:
    """Examines what is found, and tells `outbox` of each fault once."""

    def __init__(self, pilot: KnownPilot, search: Search, outbox: Outbox) -> None:
        self._pilot, self._search, self._outbox = pilot, search, outbox
        self._far = FarPaths(pilot)
        self.wrong_prefix = self._mistuned = self._examined = False
        self.off_centre = self._band_searched = False

    def examine(self, samples: Samples, find: Find) -> None:
        """Look for a wrong prefix or carrier offset, until a find with no doubt has shown none."""
        if self._examined and (find.recognised or not self._mistuned):
            return
        self._examined = not find.doubt
        if (prefix := _other_prefix(samples, find)) is not None:
            self.wrong_prefix = True
            self._outbox.note(
                "prefix",
                f"The pilot repeats every {self._pilot.link.n + prefix} samples, not every "
                f"prefix + N = {self._pilot.period}. Try prefix = {prefix}, and check the sample "
                "rate.",
            )
        elif not (find.doubt or self._is_off_centre(samples, find) or find.lock.tunable):
            offset = _better_offset(samples, self._search, find)
            self._mistuned = offset is not None
            if offset is not None:
                self._outbox.note(
                    "offset",
                    f"The pilot fits better at a carrier offset near {offset:+.1f} subcarriers "
                    f"than at {find.lock.offset:+.3g}, so results may be wrong. "
                    "Try carrier_offset = auto.",
                )

    def _is_off_centre(self, samples: Samples, find: Find) -> bool:
        """Search the whole band, once, if frames leave something that repeats."""
        if self._band_searched or _repeating(self._pilot, find.frames[:SURVEY_FRAMES])[0] < ALIASED:
            return self.off_centre
        self._band_searched = True
        if (offset := _far_offset(samples, self._search, find)) is not None:
            # With `auto`, an alias still gives nearly the right differences between paths.
            self.off_centre, self._mistuned = True, not find.lock.tunable
            cycles, rate = offset / self._pilot.link.n, self._outbox.units.sample_rate
            shift = f"{cycles * rate:.0f}" if rate else f"{cycles:.4g} times the sample rate"
            self._outbox.note(
                "centre",
                f"The pilot fits best {offset:+.0f} subcarriers off centre, so results may be "
                f"wrong. Try signal_offset={shift} (plus any set now) and carrier_offset=auto.",
            )
        return self.off_centre

    def doubt(self, lock: Lock, frames: Complex) -> str:
        """Why the frames of a lock, of which these are some, may give wrong results."""
        frames, near = frames[:SURVEY_FRAMES], f"Near sample {self._outbox.in_file(lock.start)}"
        if left := _poor_fit(self._pilot, frames):
            self._outbox.note(
                "fit",
                f"{left:.0%} of the power is not the pilot inside the search box, and much of it "
                f"repeats in every frame, so results may be wrong. Check {SETTINGS}; start, "
                "carrier_offset, k_max and l_max; and for a steady tone.",
            )
        if self._mistuned or left:
            return MISTUNED if self._mistuned else POOR_FIT
        if len(lock.paths.clear) > len(lock.inside.clear):
            self._outbox.note(
                "spread",
                f"{near} the paths spread over {np.ptp(lock.paths.delay):.1f} samples and "
                f"{np.ptp(lock.paths.doppler):.1f} subcarriers, more than the prefix and the "
                "search box hold. Check prefix, l_max and k_max.",
            )
            return FAR_PATH
        if distance := self._far.distance(lock, frames):
            self._outbox.note(
                "far",
                f"{near} two paths seem to lie {distance:.0f} samples apart, more than l_max, so "
                "ranges may be wrong. Send with a prefix and an l_max that hold them, or at a "
                "lower sample rate.",
            )
            return FAR_PATH
        return ""


def _poor_fit(pilot: KnownPilot, frames: Complex) -> float:
    """The share that the search box leaves of frames (F, prefix + N), if much of it repeats.

    It is 0 otherwise: data and noise differ from frame to frame.
    """
    repeated, left = _repeating(pilot, frames)
    data_share = 1 - pilot.unguarded.clean_share
    return left if repeated > POORLY_FITTED + REPEATED_DATA * data_share else 0


def _repeating(pilot: KnownPilot, frames: Complex) -> tuple[float, float]:
    """The shares outside the search box: what repeats from frame to frame, and all of it."""
    if len(frames) < SHORTEST_ROW:
        return 0, 0
    pilot = pilot.unguarded
    basis = pilot.body.basis
    bodies = unit_rows(frames[:, pilot.prefix :]).astype(np.complex64)
    rest: Array = bodies - bodies @ basis.conj().T @ basis
    return repeating(rest), float(energies(rest).mean())


def _far_offset(samples: Samples, search: Search, find: Find) -> float | None:
    """An offset that fits clearly better than any that `auto` would try."""
    lock, pilot = find.lock, find.lock.pilot
    reach = min(pilot.link.n, MAX_BAND_CELLS // pilot.link.n) // 2
    usual = np.append(search.all_offsets, lock.offset)
    offsets = np.append(usual, np.arange(-reach, reach))
    # The first frame may be a stump, and one frame's data can favour an alias.
    first, count = lock.start + pilot.period // 2, min(len(find.frames), SURVEY_FRAMES) - 1
    shares = search.box_shares(samples, first, count * pilot.period, offsets)
    shares = shares.reshape(len(offsets), count, -1).mean(axis=1).max(axis=1)
    own = shares[: len(usual)].max()
    if shares.max() < own + max(BETTER_CENTRED, pilot.chance(own, count)):
        return None
    return float(offsets[shares.argmax()])


def _better_offset(samples: Samples, search: Search, find: Find) -> float | None:
    """A carrier offset that fits clearly better. At a wrong one, chirps match at a wrong time."""
    lock, period = find.lock, find.lock.pilot.period
    reach = math.floor(OFFSET_REACH * lock.pilot.offset_range)
    further = np.arange(-reach, reach + 1, 1 + reach // OFFSET_STEPS)
    tried = np.union1d(search.all_offsets, further)
    offsets = np.append(lock.offset, tried)
    count = 1 if find.usual.evidence > AMPLE_EVIDENCE else min(len(find.frames), COMPARED_FRAMES)
    shares = search.box_shares(samples, lock.start - period // 2, count * period, offsets)
    own, *others = shares.reshape(len(offsets), count, period).mean(axis=1).max(axis=1)
    best = np.array(others) - lock.pilot.handicap(tried)
    if best.max() < own + max(BETTER_TUNED, lock.pilot.chance(own, count)):
        return None
    return peak_offset(tried, best)


def _other_prefix(samples: Samples, find: Find) -> int | None:
    """The prefix that the frames have, if it is not the pilot's.

    They then repeat at another period, and no pause between them explains it.
    """
    lock, pilot = find.lock, find.lock.pilot
    n, repeats = pilot.link.n, np.arange(1, REPEATS + 1)
    basis = bases_of(pilot.unguarded, lock.paths, np.zeros(1))[0]
    windows = Correlator(samples, lock.start + pilot.prefix, 2 * n * REPEATS + 1, n)
    shares = windows.shares(Filters(basis), lock.offset / n, len(basis))[0]
    periods = np.arange(n, 2 * n + 1)
    recurring = shares[np.outer(repeats, periods)].min(axis=0)
    prefix = int(recurring.argmax())
    least = max(AS_STRONG * shares[0], CLEAR_EVIDENCE / n)
    if recurring.max() < least or recurring[pilot.prefix] > AS_STRONG * recurring.max():
        return None
    if prefix < pilot.prefix:
        return prefix
    starts = lock.start + pilot.prefix - prefix + (prefix + n) * repeats
    longer = KnownPilot(pilot.link, prefix, use_guards=False)
    frames = longer.tune(samples.cut(starts, longer.period), starts, lock.offset)
    gains = Fit(longer, frames[:, prefix:], lock.paths.doppler, lock.paths.delay).gains
    shifts = longer.shift(lock.paths.doppler)
    shifts /= shifts[:, prefix, None]
    extra = longer.delayed(lock.paths.delay, first=prefix - pilot.prefix)
    with_pause = gains @ (shifts * extra)
    with_prefix = gains @ (shifts * longer.delayed(lock.paths.delay))
    left, left_by_pause = (energies(frames - sent).sum() for sent in (with_prefix, with_pause))
    return prefix if frames.size * math.log(left_by_pause / left) > CLEAR_EVIDENCE / 2 else None
