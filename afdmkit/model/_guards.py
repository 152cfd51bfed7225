"""What whole-bin paths do to a frame: where guards belong, and which samples they protect."""

import math
from collections.abc import Iterator

import numpy as np

from afdmkit._arrays import Complex, Mask
from afdmkit.model._ramps import doppler_ramp
from afdmkit.model._waveform import Waveform, whole_doppler


def reach(
    waveform: Waveform, sent: Mask, dopplers: range, delays: range, *, backward: bool = False
) -> Mask:
    """The received samples that the subcarriers in `sent` reach through any of these paths.

    `backward` gives the subcarriers that reach the samples in `sent`.
    """
    # Irregular phases keep the contributions to one sample from cancelling.
    probe = sent * np.exp(2j * np.pi * np.sqrt(np.arange(waveform.n) + 2.5))
    reached = np.zeros(waveform.n, bool)
    for echoes in _echoes(waveform.to_time(probe), dopplers, delays, backward):
        reached |= (np.abs(waveform.from_time(echoes)) > 1e-6).any(axis=0)
    return reached


def embedded_guard(waveform: Waveform, pilots: Mask, k_max: float, l_max: float, k_nu: int) -> Mask:
    """The subcarriers (N,) to keep free of data so that none lands where a pilot can.

    For AFDM these are (l_max + 1)(2 (k_max + k_nu) + 1) - 1 on each side of every pilot.
    """
    waveform.require_cyclic("the embedded pilot's guard")
    spread = whole_doppler(k_max) + k_nu
    paths = range(-spread, spread + 1), range(math.ceil(l_max) + 1)
    return reach(waveform, reach(waveform, pilots, *paths), *paths, backward=True)


def _echoes(frame: Complex, dopplers: range, delays: range, backward: bool) -> Iterator[Complex]:
    ramps = doppler_ramp(np.array(dopplers), len(frame))
    for delay in delays:
        yield (
            np.roll(ramps.conj() * frame, -delay, axis=-1)
            if backward
            else ramps * np.roll(frame, delay)
        )
