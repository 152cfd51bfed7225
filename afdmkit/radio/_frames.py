"""What a synchroniser hands back."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from afdmkit._arrays import Array, Complex, Indices, Real

NO_SIGNAL = "no signal was found in the frame"
DAMAGED = "the frame is not one whole frame; samples were lost in it, or something else overlaps it"
POOR_FIT = "much of the signal is not the pilot inside the search box"
FAR_PATH = "a path lies outside the search box, and can show as a false target inside it"
MISTUNED = "the pilot fits better at another carrier offset"
OFF_GRID = "the frame is off the grid that start gives, so its delays may all be shifted"
DRIFTED = (
    "all paths have moved together, as when two clocks differ; "
    "without start, the receiver follows the clock"
)


def flags_of(reason: str, count: int) -> Array:
    """The same flag for `count` frames."""
    flags = np.empty(count, object)
    flags.fill(reason)
    return flags


@dataclass(frozen=True, eq=False)
class Frames:
    """The F time frames that a `Synchroniser` has cut from a stream of samples.

    Attributes:
        samples: The frames with the carrier offset removed, shape (F, prefix + N), or
            (F, antennas, prefix + N).
        start: The index of each frame's first sample among all that were pushed, shape (F,).
        carrier_offset: What was removed from each frame, in subcarriers.
        noise_variance: The noise per sample of each frame, in the recording's own units.
        notes: Sentences for the user.
        flags: For each frame, "" if it is good, and otherwise the reason not to trust it.
        delay: The fraction of a sample by which each frame was delayed, to fit its paths into
            the search box.

    Examples:
        >>> from afdmkit.model import Link
        >>> from afdmkit.radio import Synchroniser
        >>> link = Link.paper()
        >>> _, received = link.simulate([[1, 0, 0.3, 0]], frames=3)
        >>> synchroniser = Synchroniser(link, 10, start=0)
        >>> _ = synchroniser.push(link.waveform.modulate(received, 10).ravel())
        >>> frames = synchroniser.flush()
        >>> frames.samples.shape, frames.start
        ((3, 266), array([  0, 266, 532]))
    """

    samples: Complex
    start: Indices
    carrier_offset: Real
    noise_variance: Real
    notes: tuple[str, ...] = ()
    flags: Array = field(default_factory=lambda: np.empty(0, object))
    delay: Real = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not len(self.flags):
            object.__setattr__(self, "flags", flags_of("", len(self)))
        if not len(self.delay):
            object.__setattr__(self, "delay", np.zeros(len(self)))

    def __len__(self) -> int:
        return len(self.start)


@dataclass(frozen=True)
class Units:
    """The recording has `oversampling` samples to each of ours, which come at `sample_rate` Hz."""

    oversampling: float = 1
    sample_rate: float | None = None

    def frames_in(self, seconds: float, period: int) -> int:
        """How many frames of `period` samples last that long, or 0 if the rate is unknown."""
        return int(seconds * (self.sample_rate or 0) / period)


class Outbox:
    """Frames and notes that wait to be collected. Notes count the recording's own samples.

    It keeps `width` samples of each frame: all, or none if they will be cut again.
    """

    def __init__(self, width: int, units: Units) -> None:
        self.units = units
        self.good = 0
        self.flagged: Counter[str] = Counter()
        self._width = width
        self._batches: list[Frames] = []
        self._notes: list[str] = []
        self._noted: set[str] = set()
        self._tallies: dict[str, tuple[str, int]] = {}

    def in_file(self, samples: int) -> int:
        return round(samples * self.units.oversampling)

    def add(
        self,
        samples: Complex,
        start: Indices,
        offset: float,
        noise_variance: float,
        flags: Array,
        delay: Real | float = 0,
    ) -> None:
        samples, ones = samples[:, : self._width], np.ones(len(start))
        reasons = flags[flags != ""]
        self.good += len(flags) - len(reasons)
        self.flagged.update(reasons)
        self._batches.append(
            Frames(samples, start, offset * ones, noise_variance * ones, (), flags, delay * ones)
        )

    def say(self, text: str) -> None:
        self._notes.append(text)

    def note(self, kind: str, text: str) -> None:
        """Tell the user now, unless something of this `kind` has been said."""
        if kind not in self._noted:
            self._noted.add(kind)
            self._notes.append(text)

    def tally(self, kind: str, text: str) -> None:
        """Count an event that may recur. `sum_up` tells of the first, and how many there were."""
        first, count = self._tallies.get(kind, (text, 0))
        self._tallies[kind] = first, count + 1

    def sum_up(self) -> None:
        for kind, (text, count) in self._tallies.items():
            self._notes.append(text + f" In all there were {count} {kind}." * (count > 1))
        self._tallies, self.good, self.flagged = {}, 0, Counter()

    def collect(self) -> Frames:
        none = np.empty(0)
        empty = Frames(np.empty((0, self._width), complex), none.astype(np.int64), none, none)
        batches, notes = [empty, *self._batches], tuple(self._notes)
        self._batches, self._notes = [], []
        return Frames(
            np.concatenate([batch.samples for batch in batches]),
            np.concatenate([batch.start for batch in batches]),
            np.concatenate([batch.carrier_offset for batch in batches]),
            np.concatenate([batch.noise_variance for batch in batches]),
            notes,
            np.concatenate([batch.flags for batch in batches]),
            np.concatenate([batch.delay for batch in batches]),
        )
