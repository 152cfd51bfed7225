"""What whole-bin paths do to a frame: where guards belong, and which samples they protect."""

import math
from collections.abc import Iterator

import numpy as np

from afdmkit._arrays import Complex, Mask
from afdmkit.model._ramps import doppler_ramp
from afdmkit.model._waveform import Waveform, whole_doppler

# A whole-bin path gives a sample either a symbol of size 1, or rounding errors far below this.
_ROUNDING = 1e-6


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
        reached |= (np.abs(waveform.from_time(echoes)) > _ROUNDING).any(axis=0)
    return reached


def embedded_guard(waveform: Waveform, pilots: Mask, k_max: float, l_max: float, k_nu: int) -> Mask:
    """Return the subcarriers to keep free of data, so that no data's echo lands on a pilot's.

    For AFDM these are (l_max + 1)(2 (k_max + k_nu) + 1) - 1 on each side of every pilot.

    Args:
        waveform: The waveform, which must have a cyclic prefix.
        pilots: True at the pilots' subcarriers, (N,).
        k_max: The largest Doppler shift, in bins.
        l_max: The largest delay, in samples.
        k_nu: Further Doppler bins on each side, for the leakage of a fractional shift.

    Returns:
        True at the guards and at the pilots themselves, (N,).

    Examples:
        >>> import numpy as np
        >>> from afdmkit.model import Afdm
        >>> waveform, pilots = Afdm.for_doppler(32, k_max=1, k_nu=0), np.arange(32) == 16
        >>> np.flatnonzero(embedded_guard(waveform, pilots, k_max=1, l_max=1, k_nu=0)).tolist()
        [11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21]
    """
    waveform.require_cyclic("the embedded pilot's guard")
    spread = whole_doppler(k_max) + k_nu
    paths = range(-spread, spread + 1), range(math.ceil(l_max) + 1)
    return reach(waveform, reach(waveform, pilots, *paths), *paths, backward=True)


def _echoes(frame: Complex, dopplers: range, delays: range, backward: bool) -> Iterator[Complex]:
    """For each delay, D(k) P(l) s at all the Dopplers, or with `backward` the adjoint's."""
    ramps = doppler_ramp(np.array(dopplers), len(frame))
    for delay in delays:
        yield (
            np.roll(ramps.conj() * frame, -delay, axis=-1)
            if backward
            else ramps * np.roll(frame, delay)
        )
