"""Samples in, frames out."""

from numbers import Integral, Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex
from afdmkit._errors import InputError
from afdmkit.model import Link
from afdmkit.model._link import one_frame
from afdmkit.radio._bursts import BurstCutter
from afdmkit.radio._checks import SETTINGS
from afdmkit.radio._diagnosis import diagnose, other_period
from afdmkit.radio._excerpt import Excerpt
from afdmkit.radio._frames import (
    DRIFTED,
    FAR_PATH,
    MISTUNED,
    OFF_GRID,
    POOR_FIT,
    Frames,
    Outbox,
    Units,
)
from afdmkit.radio._grid import GivenGrid
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._samples import Samples, Waiting
from afdmkit.radio._tracking import Tracker

# Samples are taken in this many at a time, which bounds the buffer.
PIECE = 2**16
MAX_PREAMBLE = 2**16
# A recording of which good frames fill less than this part may have been misread.
SPARSE = 0.1
# The diagnosis sees only what the resampler has let through.
FILTERED_AWAY = (
    " A signal that is off centre may have been filtered away: leave out oversampling, rolloff "
    "and signal_offset, and the receiver will look for it in the whole band."
)


class Synchroniser:
    """Find the frames in a radio's stream of samples, and cut them out.

    Frames may come alone or in bursts. They are found from the pilot and follow the transmitter's
    clock, with the earliest path near l = 0, so only differences of delays mean anything. The
    result depends neither on the signal's scale nor on how it is split between pushes.

    Args:
        link: What was sent. With several antennas, frames are found on the first and cut from
            all. With a burst, only whole bursts come out, each cut on one grid and tuned by one
            oscillator.
        prefix: The length of each frame's prefix, in samples.
        start: The index of the first frame's first sample. With it, frames lie on that grid and
            delays are absolute; frames that are empty or have left the grid are flagged.
        carrier_offset: How much too high the signal is, in subcarriers. "auto" centres the paths
            in the Doppler box, and then only differences of Dopplers mean anything.
        preamble: Samples (S,) that come before each burst. They help to find a weak pilot.
        preamble_gap: The samples between the preamble's end and the burst.
        sample_rate: The rate of the samples, in Hz.
        carrier: The carrier in Hz. With `start`, it tells moving targets from a drifting clock.
        oversampling: The factor by which the samples were taken down, so that notes can count
            those of the recording.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.model import Link
        >>> from afdmkit.radio import Synchroniser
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
        preamble: ArrayLike | None = None,
        preamble_gap: int = 0,
        sample_rate: float | None = None,
        carrier: float | None = None,
        oversampling: float = 1,
    ) -> None:
        self._pilot = pilot = KnownPilot(one_frame(link), _count("prefix", prefix))
        self._offset = _offset(carrier_offset, link.n)
        rate = None if sample_rate is None else _positive("sample_rate", sample_rate)
        if carrier is not None:
            carrier = _positive("carrier", carrier) * link.n / _positive("sample_rate", sample_rate)
        grid = None if start is None else GivenGrid(pilot, _count("start", start), carrier)
        units = Units(_positive("oversampling", oversampling), rate)
        self._outbox = Outbox(pilot.period if pilot.link is link else 0, units)
        gap = _count("preamble_gap", preamble_gap, MAX_PREAMBLE)
        self._tracker = Tracker(pilot, self._offset, self._outbox, grid, _preamble(preamble), gap)
        self._samples = Samples(0)
        self._work: Waiting[None] | None = None
        self._excerpt = Excerpt(pilot.period)
        self._begin = self._invalid = 0
        self._shape = link.frame_shape[:-1]
        self._bursts = None if pilot.link is link else BurstCutter(link, pilot, self._outbox)

    def push(self, samples: ArrayLike) -> Frames:
        """Take further `samples`, (S,) or (S, antennas), and return the frames that are ready.

        Frames come out up to about 260 frames or 20 ms late.
        """
        values = np.asarray(samples)
        if self._shape and (values.shape[1:] != self._shape or values.dtype.kind not in "iufc"):
            raise InputError(
                f"samples must be numbers with a column for each of {self._shape[0]} antennas, "
                f"not {values.dtype} of shape {values.shape}."
            )
        if not self._shape and (values.ndim != 1 or values.dtype.kind not in "iufc"):
            raise InputError(
                f"samples must be one row of numbers, not {values.dtype} of shape {values.shape}. "
                "Choose one channel, and join I and Q into complex values."
            )
        if self._tracker.delivery.grid_lost and len(values):
            self._outbox.note(
                "the lost grid",
                f"The gap at sample {self._outbox.in_file(self._samples.begin)} has no known "
                "length, so start is lost. Later frames are found from the pilot, and their "
                "delays are not absolute.",
            )
        for first in range(0, len(values), PIECE):
            piece = values[first : first + PIECE].reshape(-1, *self._shape or (1,))
            self._excerpt.offer(self._samples.append(piece[:, 0]))
            self._advance()
            if self._bursts:
                self._bursts.append(piece)
                self._bursts.advance(self._samples.oldest)
        return self._collect()

    def interrupt(self, missing: int | None = None) -> Frames:
        """End this run of samples at a gap, and return its last frames.

        No frame is cut across a gap. A given `start` holds after it if the number of `missing`
        samples is given; otherwise later frames are found from the pilot, and flagged.
        """
        self._end_run(missing)
        return self._collect()

    def flush(self, missing: int | None = None) -> Frames:
        """Like `interrupt`, for the end of a recording: the notes now sum up what happened."""
        had_grid = self._tracker.delivery.grid is not None
        self._end_run(missing)
        self._sum_up(had_grid)
        if self._bursts:
            self._bursts.sum_up()
        return self._collect()

    def _collect(self) -> Frames:
        return (self._bursts or self._outbox).collect()

    def _advance(self) -> None:
        self._work = self._work or self._tracker.run(self._samples)
        next(self._work, None)

    def _end_run(self, missing: int | None) -> None:
        gap = None if missing is None else _count("missing", missing)
        samples, delivery = self._samples, self._tracker.delivery
        samples.closed = True
        self._advance()
        if self._bursts:
            self._bursts.end_run()
        self._invalid += samples.invalid
        self._samples, self._work = Samples(samples.end), None
        self._tracker.skip(gap, samples.end)
        if delivery.grid and gap is not None:
            delivery.grid.skip(gap, samples.end)
        elif delivery.grid:
            delivery.grid, delivery.grid_lost = None, True

    def _sum_up(self, had_grid: bool) -> None:
        outbox, delivery, end = self._outbox, self._tracker.delivery, self._samples.end
        total = outbox.good + outbox.flagged.total() + delivery.blank
        if self._invalid:
            outbox.say(
                f"{self._invalid} samples before sample {outbox.in_file(end)} are NaN or "
                "infinite. Frames that hold one were left out."
            )
        if delivery.blank:
            outbox.say(
                f"{delivery.blank} of {total} frames hold invalid samples or a stretch of zeros, "
                "and were left out."
            )
        found = outbox.good + outbox.flagged[OFF_GRID] + outbox.flagged[DRIFTED]
        found += outbox.flagged[FAR_PATH]
        share = found * self._pilot.period / max(end - self._begin, 1)
        if end > self._begin and (total or not had_grid) and share < SPARSE:
            outbox.say(self._little_found(found, share, total if had_grid else 0))
        outbox.sum_up()
        self._begin, self._invalid, delivery.blank = end, 0, 0
        self._excerpt = Excerpt(self._pilot.period)

    def _little_found(self, found: int, share: float, on_grid: int) -> str:
        outbox, end = self._outbox, self._samples.end
        advice = f"Check {SETTINGS}."
        if found:
            verdict = f"Only {share:.1%} of the recording is good frames, {found} in all."
            advice = f"If it should hold more, check {SETTINGS}."
        elif outbox.flagged[POOR_FIT] or outbox.flagged[MISTUNED]:
            verdict, advice = "No frame can be trusted.", ""
        elif on_grid:
            verdict = f"No AFDM signal was found in {on_grid} of {on_grid} frames."
            advice += " Check start too, or leave it out to have frames found."
        else:
            first, last = outbox.in_file(self._begin), outbox.in_file(end) - 1
            verdict = f"No AFDM signal was found in samples {first} to {last}."
        if not (self._tracker.checks.wrong_prefix or self._tracker.checks.off_centre):
            excerpt = self._excerpt.loudest()
            cause = diagnose(excerpt, self._pilot, self._offset, outbox.units)
            if cause := cause or ("" if found else other_period(excerpt, self._pilot)):
                advice = f"{cause} Check {SETTINGS} if that is not it."
            if not found and outbox.units.oversampling > 1:
                advice += FILTERED_AWAY
        return f"{verdict} {advice}".strip()


def _count(name: str, value: object, limit: int = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) <= limit:
        raise InputError(
            f"{name} must be a whole number of samples, from 0 to {limit:.6g}, not {value!r}."
        )
    return int(value)


def _positive(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def _preamble(value: ArrayLike | None) -> Complex | None:
    if value is None:
        return None
    samples = np.asarray(value)
    numbers = samples.ndim == 1 and samples.dtype.kind in "iufc"
    if not (
        numbers and len(samples) <= MAX_PREAMBLE and np.isfinite(samples).all() and samples.any()
    ):
        raise InputError(
            f"preamble must be one row of up to {MAX_PREAMBLE} finite samples, not all zero."
        )
    return samples.astype(complex)


def _offset(value: object, n: int) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, Real) or not abs(float(value)) <= n / 2:
        raise InputError(
            f"carrier_offset must be 'auto' or from {-n / 2:g} to {n / 2:g} subcarriers, "
            f"not {value!r}."
        )
    return float(value)
