"""Signs that frames were found with the wrong settings."""

import math

import numpy as np

from afdmkit._arrays import Complex
from afdmkit.model._echoes import energies
from afdmkit.radio._acquisition import CLEAR_EVIDENCE, Find
from afdmkit.radio._correlator import Correlator, Filters
from afdmkit.radio._evidence import SURE, bases_of
from afdmkit.radio._frames import MISTUNED, POOR_FIT, Outbox
from afdmkit.radio._lock import Lock
from afdmkit.radio._pilot import KnownPilot, unit_rows
from afdmkit.radio._samples import Samples
from afdmkit.radio._search import Search
from afdmkit.radio._survey import SURVEY_FRAMES, Fit

SETTINGS = "n, c1, c2, the pilot, prefix and the sample rate"
# The share by which another carrier offset must fit better to be believed.
BETTER_TUNED = 0.04


class Checks:
    """Examines what is found, and tells `outbox` of each fault once."""

    def __init__(self, pilot: KnownPilot, search: Search, outbox: Outbox) -> None:
        self._pilot, self._search, self._outbox = pilot, search, outbox
        self.wrong_prefix = self._mistuned = self._examined = False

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
        elif not (find.lock.tunable or find.doubt):
            offset = _better_offset(samples, self._search, find)
            self._mistuned = offset is not None
            if offset is not None:
                self._outbox.note(
                    "offset",
                    f"The pilot fits better at a carrier offset near {offset:+.1f} subcarriers "
                    f"than at {find.lock.offset:+.3g}, so results may be wrong. "
                    "Try carrier_offset = auto.",
                )

    def doubt(self, lock: Lock, frames: Complex) -> str:
        """Why the frames of a lock, of which these are some, may give wrong results."""
        if left := _poor_fit(self._pilot, frames[:SURVEY_FRAMES]):
            self._outbox.note(
                "fit",
                f"{left:.0%} of the power is not the pilot inside the search box, and much of it "
                f"repeats in every frame, so results may be wrong. Check {SETTINGS}; start, "
                "carrier_offset, k_max and l_max; and for a steady tone.",
            )
        elif len(lock.paths.clear) > len(lock.inside.clear):
            self._outbox.note(
                "spread",
                f"Near sample {self._outbox.in_file(lock.start)} the paths spread over "
                f"{np.ptp(lock.paths.delay):.1f} samples and {np.ptp(lock.paths.doppler):.1f} "
                "subcarriers, more than the prefix and the search box hold. The weaker ones are "
                "left outside. Check prefix, l_max and k_max.",
            )
        return MISTUNED if self._mistuned else POOR_FIT if left else ""


def _poor_fit(pilot: KnownPilot, frames: Complex) -> float:
    """The share that the search box leaves of frames (F, prefix + N), if much of it repeats.

    It is 0 otherwise: data and noise differ from frame to frame.
    """
    if len(frames) < 3:
        return 0
    pilot = pilot.unguarded
    basis = pilot.body.basis
    bodies = unit_rows(frames[:, pilot.prefix :]).astype(np.complex64)
    rest = bodies - bodies @ basis.conj().T @ basis
    overlaps = np.abs(rest @ rest.conj().T)[~np.eye(len(rest), dtype=bool)]
    left = float(energies(rest).mean())
    repeated = math.sqrt((overlaps**2).mean()) - 2 * left / math.sqrt(pilot.link.n)
    # A transmitter may send the same data in every frame.
    return left if repeated > 0.03 + 1.2 * (1 - pilot.clean_share) else 0


def _better_offset(samples: Samples, search: Search, find: Find) -> float | None:
    """A carrier offset that fits clearly better. At a wrong one, chirps match at a wrong time."""
    lock, period = find.lock, find.lock.pilot.period
    reach = math.floor(3 * lock.pilot.offset_range)
    tried = np.union1d(search.all_offsets, np.arange(-reach, reach + 1)[:: 1 + reach // 32])
    offsets = np.append(lock.offset, tried)
    count = 1 if find.usual.evidence > 3 * SURE else min(len(find.frames), 3)
    shares = search.box_shares(samples, lock.start - period // 2, count * period, offsets)
    own, *others = shares.reshape(len(offsets), count, period).mean(axis=1).max(axis=1)
    best = np.array(others) - lock.pilot.handicap(tried)
    if best.max() < own + max(BETTER_TUNED, lock.pilot.chance(own, count)):
        return None
    return float(
        tried[(best > best.max() - 0.01) & (np.abs(tried - tried[best.argmax()]) < 2)].mean()
    )


def _other_prefix(samples: Samples, find: Find) -> int | None:
    """The prefix that the frames have, if it is not the pilot's.

    They then repeat at another period, and no pause between them explains it.
    """
    lock, pilot = find.lock, find.lock.pilot
    n, repeats = pilot.link.n, 3
    basis = bases_of(pilot.unguarded, lock.paths, np.zeros(1))[0]
    windows = Correlator(samples, lock.start + pilot.prefix, 2 * n * repeats + 1, n)
    shares = windows.shares(Filters(basis), lock.offset / n, len(basis))[0]
    periods = np.arange(n, 2 * n + 1)
    recurring = shares[np.outer(np.arange(1, repeats + 1), periods)].min(axis=0)
    prefix = int(recurring.argmax())
    least = max(0.8 * shares[0], CLEAR_EVIDENCE / n)
    if recurring.max() < least or recurring[pilot.prefix] > 0.8 * recurring.max():
        return None
    if prefix < pilot.prefix:
        return prefix
    starts = lock.start + pilot.prefix - prefix + (prefix + n) * np.arange(1, repeats + 1)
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
