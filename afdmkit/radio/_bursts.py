"""Frames that were found on one antenna, cut again on all of them and in whole bursts.

The synchroniser follows the clock and the carrier from frame to frame, and each of its corrections
would break the phase of a burst. So a whole burst is cut and tuned as its first frame was.
"""

from dataclasses import fields

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit.estimation import joint
from afdmkit.model import Link
from afdmkit.model._echoes import pilot_echoes
from afdmkit.radio._frames import Frames, Outbox
from afdmkit.radio._lock import delayed
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._samples import Samples

# The phase is checked in the first frames of the first burst, and then once in so many frames.
_CHECKED_FRAMES, _CHECK_EVERY = 32, 2**14
_CHECKED_PATHS = 3
# The two Dopplers disagree when this many standard errors, and this many subcarriers, part them.
_DEVIATIONS, _LEAST_DISAGREEMENT = 6, 0.03
# With fewer frames than this, their spread says little, and the standard error is widened.
_FEW_FRAMES = 6
_PHASE_STEPS = 1024


class BurstCutter:
    """Turns the frames that arrive in `found` into those of `link`, which it then hands out."""

    def __init__(self, link: Link, pilot: KnownPilot, found: Outbox) -> None:
        self._link, self._pilot, self._found = link, pilot, found
        self._channels = [Samples(0) for _ in range(link.antennas)]
        self._waiting, self._done = found.collect(), list[Frames]()
        self._left_out = self._unchecked = 0

    def append(self, samples: Array) -> None:
        """Take further samples, (S, antennas)."""
        for channel, values in zip(self._channels, samples.T, strict=True):
            channel.append(values)

    def advance(self, oldest: int) -> None:
        """Cut the bursts that are complete. No frame still to be found starts before `oldest`."""
        frames = _joined([self._waiting, self._found.collect()])
        burst, period, end = self._link.burst, self._pilot.period, self._channels[0].end
        breaks = np.flatnonzero(np.abs(np.diff(frames.start) - period) > 1) + 1
        *ended, last = np.split(np.arange(len(frames)), breaks)
        whole = len(last) // burst * burst
        if whole and frames.start[last[whole - burst]] + burst * period > end and self._open:
            whole -= burst
        self._left_out += sum(len(run) % burst for run in ended)
        rows = np.concatenate([*(run[: len(run) // burst * burst] for run in ended), last[:whole]])
        self._done.append(self._cut(frames, rows))
        self._waiting = _rows(frames, last[whole:])
        for channel in self._channels:
            channel.release(self._waiting.start.min(initial=oldest))

    def end_run(self) -> None:
        """No burst reaches across the end of a run of samples."""
        end, self._channels[0].closed = self._channels[0].end, True
        self.advance(end)
        self._left_out += len(self._waiting)
        self._waiting = _rows(self._waiting, np.arange(0))
        self._channels = [Samples(end) for _ in self._channels]

    def sum_up(self) -> None:
        if self._left_out:
            self._found.say(
                f"{self._left_out} frames were left out, since they did not fill a burst of "
                f"{self._link.burst} frames in a row."
            )
        self._left_out = 0

    def collect(self) -> Frames:
        self.advance(self._channels[0].oldest)
        done, self._done = self._done, []
        return _joined([*done, self._cut(self._found.collect(), np.arange(0))])

    @property
    def _open(self) -> bool:
        return not self._channels[0].closed

    def _cut(self, frames: Frames, rows: Indices) -> Frames:
        """The bursts that these `rows` of the frames make up, with the frames' notes."""
        link, pilot, period = self._link, self._pilot, self._pilot.period
        firsts = rows[:: link.burst].repeat(link.burst)
        starts = frames.start[firsts] + period * (np.arange(len(rows)) % link.burst)
        offsets, delays = frames.carrier_offset[firsts], frames.delay[firsts]
        samples = np.empty((len(rows), link.antennas, period), complex)
        for offset in np.unique(offsets):
            tuned = offsets == offset
            for antenna, channel in enumerate(self._channels):
                cut = pilot.tune(channel.cut(starts[tuned], period), starts[tuned], offset)
                samples[tuned, antenna] = delayed(cut, delays[tuned], pilot)
        chosen = _rows(frames, rows)
        if link.burst > 1:
            self._check_phase(samples[:, 0], starts, chosen.flags)
        samples = samples if link.antennas > 1 else samples[:, 0]
        return Frames(
            samples, starts, offsets, chosen.noise_variance, frames.notes, chosen.flags, delays
        )

    def _check_phase(self, frames: Complex, starts: Indices, flags: Array) -> None:
        burst, link = self._link.burst, self._pilot.link
        for first in range(0, len(frames), burst):
            rows = slice(first, first + min(burst, _CHECKED_FRAMES))
            self._unchecked -= burst
            if self._unchecked > 0 or any(flags[rows]) or not np.isfinite(frames[rows]).all():
                continue
            self._unchecked = _CHECK_EVERY
            bodies = frames[rows, self._pilot.prefix :]
            if dopplers := _disagreement(bodies, link, self._pilot.period / link.n):
                self._found.note(
                    "broken phase",
                    f"In the burst at sample {self._found.in_file(int(starts[first]))}, the "
                    f"strongest path has a Doppler of {dopplers[0]:.3f} subcarriers within "
                    f"frames, but {dopplers[1]:.3f} from frame to frame. The phase is probably "
                    "not continuous, and then results over bursts are wrong. Set burst = 1.",
                )


def _disagreement(frames: Complex, link: Link, period: float) -> tuple[float, float] | None:
    """The strongest path's Doppler within time frames (B, N) and across them, if they differ."""
    found = joint(link.waveform.from_time(frames), link, min(_CHECKED_PATHS, link.n // 2)).targets
    if not np.isfinite(found).all():
        return None
    strongest = found[0, np.hypot(found[0, :, 0], found[0, :, 1]).argmax(), 2:]
    nearest = np.abs(found[..., 2:] - strongest).max(axis=-1).argmin(axis=1)
    points: Real = found[np.arange(len(found)), nearest, 2:]
    within = points.mean(axis=0)
    gains = frames @ pilot_echoes(link).at(within[None, None])[0, 0].conj()
    turns = np.abs(np.fft.ifft(gains, _PHASE_STEPS)).argmax() / _PHASE_STEPS
    excess = ((turns - within[0] * period + 0.5) % 1 - 0.5) / period
    error = points[:, 0].std(ddof=1) / np.sqrt(len(points)) * (1 + (_FEW_FRAMES / len(points)) ** 2)
    if abs(excess) < max(_DEVIATIONS * error, _LEAST_DISAGREEMENT):
        return None
    return float(within[0]), float(within[0] + excess)


_ARRAYS = [field.name for field in fields(Frames) if field.name != "notes"]


def _rows(frames: Frames, rows: Indices) -> Frames:
    return Frames(**{name: getattr(frames, name)[rows] for name in _ARRAYS})


def _joined(parts: list[Frames]) -> Frames:
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
    return Frames(**arrays, notes=tuple(note for part in parts for note in part.notes))
