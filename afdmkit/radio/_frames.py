"""What a synchroniser hands back."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from afdmkit._arrays import Complex, Indices, Real

NOTES_OF_A_KIND = 5


@dataclass(frozen=True, eq=False)
class Frames:
    """F time frames cut from a stream of samples.

    `samples` (F, prefix + N) have the carrier offset removed. `start` (F,) is the index of each
    frame's first sample among all that were pushed. `carrier_offset` (F,) is in subcarriers.
    `noise_variance` (F,) is per sample, in the recording's own units. `notes` are for the user.
    """

    samples: Complex
    start: Indices
    carrier_offset: Real
    noise_variance: Real
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.start)


class Outbox:
    """Frames and notes that wait to be collected."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._batches: list[Frames] = []
        self._notes: list[str] = []
        self._noted: Counter[str] = Counter()

    def add(self, samples: Complex, start: Indices, offset: float, noise_variance: float) -> None:
        ones = np.ones(len(start))
        self._batches.append(Frames(samples, start, offset * ones, noise_variance * ones))

    def note(self, kind: str, text: str, *, once: bool = False) -> None:
        """Tell the user, unless enough has been said of this `kind`."""
        self._noted[kind] += 1
        if self._noted[kind] <= (1 if once else NOTES_OF_A_KIND):
            self._notes.append(text)
        elif self._noted[kind] == NOTES_OF_A_KIND + 1 and not once:
            self._notes.append(f"{text} Further notes on {kind} are left out.")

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
        )
