"""Signs that frames were found with the wrong settings."""

import math

import numpy as np

from afdmkit._arrays import Complex
from afdmkit.model._echoes import energies
from afdmkit.radio._acquisition import Find
from afdmkit.radio._correlator import Correlator, Filters
from afdmkit.radio._evidence import bases_of
from afdmkit.radio._pilot import KnownPilot, unit_rows
from afdmkit.radio._samples import Samples
from afdmkit.radio._search import Search
from afdmkit.radio._survey import Fit

SETTINGS = "n, c1, c2, the pilot, prefix and the sample rate"
# The share by which another carrier offset must fit better to be believed.
BETTER_TUNED = 0.04


def poor_fit(pilot: KnownPilot, frames: Complex) -> float:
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


def better_offset(samples: Samples, search: Search, find: Find) -> float | None:
    """A carrier offset that fits clearly better. At a wrong one, chirps match at a wrong time."""
    lock, period = find.lock, find.lock.pilot.period
    offsets = np.append(lock.offset, search.all_offsets)
    count = min(len(find.frames), 3)
    shares = search.box_shares(samples, lock.start - period // 2, count * period, offsets)
    own, *others = shares.reshape(len(offsets), count, period).mean(axis=1).max(axis=1)
    best = np.array(others)
    if best.max() < own + max(BETTER_TUNED, lock.pilot.chance(own, count)):
        return None
    return float(search.all_offsets[best > best.max() - 0.01].mean())


def other_prefix(samples: Samples, find: Find) -> int | None:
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
    if recurring.max() < 0.8 * shares[0] or recurring[pilot.prefix] > 0.8 * recurring.max():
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
    filled = energies(frames - with_prefix).sum() < energies(frames - with_pause).sum()
    return prefix if filled else None
