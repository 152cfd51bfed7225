"""What cutting frames on a known grid and cutting them by the pilot have in common."""

import math
from abc import ABC, abstractmethod

import numpy as np

from afdmkit._arrays import Complex, Indices
from afdmkit.radio._frames import Outbox
from afdmkit.radio._noise import NOISE_FRAMES, noise_variance
from afdmkit.radio._pilot import Pilot, energy, unit_rows
from afdmkit.radio._stream import Stream, Waiting
from afdmkit.radio._survey import Paths, Survey

LONGEST_STRETCH = 256
# Frames after which the noise is measured again, by how much the power has changed meanwhile.
NOISE_LIFETIMES = ((16384, 1), (1024, 2), (0, 10))
SETTINGS = "n, c1, c2, the pilot, prefix and the sample rate"


class Cutter(ABC):
    """Cuts a stream into frames for `outbox`. An `offset` of None is taken from the signal."""

    def __init__(self, pilot: Pilot, offset: float | None, outbox: Outbox, survey: Survey) -> None:
        self.pilot, self.offset, self.outbox, self.survey = pilot, offset, outbox, survey
        self._noise = self._power = 0.0
        self._noise_age = self._noise_frames = 0

    @abstractmethod
    def run(self, stream: Stream) -> Waiting[None]:
        """Work through `stream` to its end."""

    def cut(self, stream: Stream, starts: Indices, offset: float) -> Complex:
        """The frames (F, prefix + N) at `starts`, without the carrier offset."""
        return self.pilot.tune(stream.cut(starts, self.pilot.period), starts, offset)

    def emit(self, frames: Complex, starts: Indices, offset: float, paths: Paths | None) -> None:
        """Hand out frames. `paths` are those of the first, if they are known."""
        # After a step of the start, frames have other delays.
        in_step = starts - starts[0] == self.pilot.period * np.arange(len(starts))
        sample = (frames if paths is None else frames[in_step])[:NOISE_FRAMES]
        power = float(energy(sample).mean())
        stale = any(
            self._noise_age >= age and not power / change < self._power < power * change
            for age, change in NOISE_LIFETIMES
        )
        if stale or len(sample) >= 2 * self._noise_frames:
            if paths is None:
                paths = self.survey.paths(sample)
            self._noise = noise_variance(self.pilot, sample, paths)
            self._power, self._noise_age, self._noise_frames = power, 0, len(sample)
        self._noise_age += len(frames)
        self.outbox.add(frames, starts, offset, self._noise)

    def centred(self, offset: float, paths: Paths) -> tuple[float, Paths]:
        """The carrier offset that centres `paths` in the Doppler box, and the paths then."""
        centre = paths.doppler_centre
        # Retuning breaks the phase from frame to frame, so it waits until it matters.
        if self.offset is not None or abs(centre) < 0.05:
            return offset, paths
        return offset - centre, paths.moved(doppler=-centre)

    def lowest_share(self, usual: float) -> float:
        """The share under which a frame differs by more than chance from those with `usual`."""
        body = self.pilot.body
        scatter = 1 / math.sqrt(body.width - body.dimension)
        return max(self.pilot.threshold, 0.99 - (1 - usual) * (1 + 6.5 * scatter))

    def check_fit(self, frames: Complex) -> None:
        """Warn if much of what the pilot does not explain repeats from frame to frame."""
        if len(frames) < 3:
            return
        basis = self.pilot.body.basis
        bodies = unit_rows(frames[:, self.pilot.prefix :])
        rest = bodies - bodies @ basis.conj().T @ basis
        overlaps = np.abs(rest @ rest.conj().T)[np.triu_indices(len(rest), 1)]
        chance = 2 * energy(rest).mean() / math.sqrt(self.pilot.link.n)
        # A transmitter may send the same data in every frame.
        if math.sqrt((overlaps**2).mean()) - chance > 0.03 + 1.2 * (1 - self.pilot.clean_share):
            self.outbox.note(
                "a poor fit",
                f"{energy(rest).mean():.0%} of the power is not the pilot inside the search box, "
                "and much of it repeats in every frame, so results may be wrong. Check "
                f"{SETTINGS}; start, carrier_offset, k_max and l_max; and for a steady tone.",
                once=True,
            )

    def note_no_signal(self, where: str, advice: str = "") -> None:
        if self.offset is not None:
            advice = f" If the radio may be off frequency, try carrier_offset = auto.{advice}"
        self.outbox.note(
            "missing signal", f"No AFDM signal was found in {where}. Check {SETTINGS}.{advice}"
        )

    def note_partial_frame(self, count: int) -> None:
        self.outbox.note(
            "partial frames",
            f"The last {count} samples are less than a frame of {self.pilot.period} "
            "and were left out.",
        )
