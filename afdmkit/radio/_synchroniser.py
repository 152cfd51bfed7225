"""Samples in, frames out."""

from numbers import Integral, Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._errors import InputError
from afdmkit.model import Link
from afdmkit.radio._frames import Frames, Outbox
from afdmkit.radio._grid import Grid
from afdmkit.radio._pilot import Pilot
from afdmkit.radio._stream import Stream, Waiting
from afdmkit.radio._tracking import Tracker

PIECE = 2**16


class Synchroniser:
    """Cuts a stream of samples into the time frames of `link`, sent with `prefix`.

    With `start`, the index of the first frame's first sample, frames lie on that grid and delays
    are absolute. Without it, frames are found from the pilot and follow the transmitter's clock,
    with the earliest path near l = 0; only differences of delays mean anything then.

    `carrier_offset` is in subcarriers, positive if the signal is too high in frequency. "auto"
    centres the paths in the Doppler box; only differences of Dopplers mean anything then.

    The result depends neither on the signal's scale nor on how it is split between pushes.

    >>> link = Link.paper(delay_model="centered")
    >>> _, received = link.simulate([[1, 0, 0.3, 0]], frames=3)
    >>> samples = np.append(np.zeros(100), link.waveform.modulate(received, 10))
    >>> synchroniser = Synchroniser(link, 10)
    >>> np.append(synchroniser.push(samples).start, synchroniser.flush().start)
    array([100, 366, 632])
    """

    def __init__(
        self,
        link: Link,
        prefix: int,
        *,
        start: int | None = None,
        carrier_offset: float | Literal["auto"] = 0.0,
    ) -> None:
        pilot = Pilot(link, _count("prefix", prefix))
        offset = _offset(carrier_offset, link.n)
        self._outbox = Outbox(pilot.period)
        self._cutter = (
            Tracker(pilot, offset, self._outbox)
            if start is None
            else Grid(pilot, offset, self._outbox, _count("start", start))
        )
        self._stream = Stream(0)
        self._work: Waiting[None] | None = None
        self._grid_lost = False

    def push(self, samples: ArrayLike) -> Frames:
        """Take further samples (S,). Frames come out up to about 260 frames late."""
        values = np.asarray(samples)
        if values.ndim != 1 or values.dtype.kind not in "iufc":
            raise InputError(
                f"samples must be one row of numbers, not {values.dtype} of shape {values.shape}. "
                "Choose one channel, and join I and Q into complex values."
            )
        if self._grid_lost and len(values):
            self._outbox.note(
                "the lost grid",
                f"The gap at sample {self._stream.begin} has no known length, so start is lost. "
                "Later frames are found from the pilot, and their delays are not absolute.",
                once=True,
            )
        for first in range(0, len(values), PIECE):
            self._stream.append(values[first : first + PIECE])
            self._advance()
        return self._outbox.collect()

    def flush(self, missing: int | None = None) -> Frames:
        """End this run of samples, at the end of a recording or at a gap, and return the rest.

        No frame is cut across the end of a run. A given `start` holds for later runs if the
        number of `missing` samples is given; otherwise their frames are found from the pilot.
        """
        gap = None if missing is None else _count("missing", missing)
        stream = self._stream
        stream.closed = True
        self._advance()
        if stream.invalid:
            self._outbox.note(
                "invalid samples",
                f"{stream.invalid} samples before sample {stream.end} are NaN or infinite. "
                "Frames that hold one were left out.",
            )
        self._stream, self._work = Stream(stream.end), None
        cutter = self._cutter
        if isinstance(cutter, Grid) and gap is not None:
            cutter.skip(gap, stream.end)
        elif isinstance(cutter, Grid):
            self._cutter = Tracker(cutter.pilot, cutter.offset, self._outbox)
            self._grid_lost = True
        return self._outbox.collect()

    def _advance(self) -> None:
        self._work = self._work or self._cutter.run(self._stream)
        next(self._work, None)


def _count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) < 2**62:
        raise InputError(f"{name} must be a whole number of samples, at least 0, not {value!r}.")
    return int(value)


def _offset(value: object, n: int) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, Real) or not abs(float(value)) <= n / 2:
        raise InputError(
            f"carrier_offset must be 'auto' or from {-n / 2:g} to {n / 2:g} subcarriers, "
            f"not {value!r}."
        )
    return float(value)
