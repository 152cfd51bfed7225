"""Estimates in single precision, which are made on the frames' cores wherever that is safe."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from afdmkit._arrays import Array, Real
from afdmkit._errors import unknown
from afdmkit.estimation._frames import Estimates, UsableFrames, estimate
from afdmkit.estimation._greedy import Solution
from afdmkit.model._aperture_echoes import observed_pilot
from afdmkit.model._echoes import Echoes, energies
from afdmkit.model._link import Link
from afdmkit.search._cores import fits_in_cores, project_symbols
from afdmkit.search._search import BATCH_SIZE

Precision = Literal["double", "single"]

Method = Callable[[Array, Echoes, Real], Solution]
"""Finds the targets in time frames or in cores, given the frames' energies (F,)."""

# Under this share of the strongest echo, a core's error could decide a tie that is not `TIED`.
_WEAKEST = 0.015
# Cores take a third of the memory of samples, and so little time that overheads count for more.
# So their batches are longer, up to this many echoes for each frame of a usual batch.
_CORE_ECHOES = 12
# Frames within this factor of 1 keep every power that matters in the range of single precision.
_SAFE_SCALE = 1e9


def check_precision(precision: str) -> None:
    if precision not in get_args(Precision):
        raise unknown("precision", precision, get_args(Precision))


def estimate_from_pilot(
    frames: Array, link: Link, count: int, method: Method, precision: Precision, doubt: str | None
) -> Estimates:
    """`estimate` by a `method` that fits the pilot's echoes.

    In single precision, the few frames that cores cannot vouch for are solved again in double.
    """
    echoes, again = observed_pilot(link), np.zeros(len(frames), bool)

    def on_samples(batch: UsableFrames) -> tuple[Real, Array]:
        samples = batch.samples(link)
        targets, flags, _ = method(samples, echoes, energies(samples))
        return targets, flags

    def on_cores(batch: UsableFrames) -> tuple[Real, Array]:
        symbols, sizes = _in_single(batch)
        targets, flags, delicate = method(*project_symbols(symbols, link), energies(symbols))
        targets[..., :2] /= sizes[:, None, None]
        powers = np.ascontiguousarray((targets[..., 0] ** 2 + targets[..., 1] ** 2).T)
        weak = np.fmin.reduce(powers) < _WEAKEST**2 * np.fmax.reduce(powers)
        again[batch.rows] = delicate | weak
        return targets, flags

    if precision == "double" or not fits_in_cores(link):
        return estimate(frames, link, count, on_samples, doubt=doubt)
    size = BATCH_SIZE * max(_CORE_ECHOES // max(count, 3), 1)
    quick = estimate(frames, link, count, on_cores, doubt=doubt, batch_size=size)
    if not again.any():
        return quick
    exact = estimate(frames[again], link, count, on_samples, doubt=doubt)
    flags = np.array(quick.flags, object)
    quick.targets[again], flags[again] = exact.targets, exact.flags
    return Estimates(quick.targets, tuple(flags))


def _in_single(batch: UsableFrames) -> tuple[Array, Real]:
    """The frames in single precision, and the size (F,) of each. Only extreme ones are scaled."""
    with np.errstate(over="ignore"):
        symbols = batch.frames.astype(np.complex64)
    extreme = (batch.scale > _SAFE_SCALE) | (batch.scale < 1 / _SAFE_SCALE)
    symbols[extreme] = batch[np.flatnonzero(extreme)].symbols
    return symbols, np.where(extreme, 1, batch.scale)
