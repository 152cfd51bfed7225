"""One unbroken run of samples, read by position.

Its readers are generators that yield while they wait for samples. They ask for fixed spans, so
what they compute cannot depend on how the samples arrived.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afdmkit._arrays import Array, Complex, Indices

Result = TypeVar("Result")
Waiting = Generator[None, None, Result]

# Sums of squares of larger values would overflow.
LARGEST = 1e140
# A new buffer has room for this many times what it must hold, so that little is copied twice.
_HEADROOM = 3


class Samples:
    """Samples `begin` to `end`. Invalid samples read as NaN, and those outside as zeros."""

    def __init__(self, begin: int) -> None:
        self.begin = self.end = begin
        self.closed = False
        self.invalid = 0
        self._held: Complex = np.empty(0, complex)
        self._held_from = begin
        # Samples are only ever written into the buffer's unused `_room`, so reads can be views.
        self._buffer, self._room = self._held, 0

    @property
    def oldest(self) -> int:
        """The first sample that has not been released."""
        return self._held_from

    def append(self, samples: Array) -> Complex:
        """Add samples, and return them as they will be read."""
        values = self._extend(len(samples))
        with np.errstate(invalid="ignore", over="ignore"):
            values[:] = samples
            parts = values.view(float)
            size = parts @ parts
        if not size < LARGEST**2:
            invalid = ~(np.abs(parts) < LARGEST).reshape(-1, 2).all(axis=1)
            values[invalid] = np.nan
            self.invalid += int(invalid.sum())
        self.end += len(values)
        return values

    def wait(self, end: int) -> Waiting[None]:
        """Return when every sample before `end` has arrived, or no more will."""
        while self.end < end and not self.closed:
            yield

    def release(self, position: int) -> None:
        """Forget the samples before `position`."""
        count = min(max(position - self._held_from, 0), len(self._held))
        self._held = self._held[count:]
        self._held_from += count

    def read(self, first: int, count: int) -> Complex:
        """`count` samples from `first` on. Do not write to them."""
        index = first - self._held_from
        inside = self._held[max(index, 0) : max(index + count, 0)]
        if len(inside) == count:
            return inside
        before = min(max(-index, 0), count)
        return np.pad(inside, (before, count - before - len(inside)))

    def cut(self, starts: Indices, width: int) -> Complex:
        """The samples (F, width) from each of `starts` (F,). Do not write to them."""
        first = int(starts.min())
        span = self.read(first, int(starts.max()) - first + width)
        if (np.diff(starts) == width).all():
            return span.reshape(-1, width)
        return sliding_window_view(span, width)[starts - first]

    def _extend(self, count: int) -> Complex:
        """Lengthen the held samples by `count`, and return the new part."""
        old, new = len(self._held), len(self._held) + count
        if count > self._room:
            self._buffer = np.empty(_HEADROOM * new, complex)
            self._buffer[:old], self._room = self._held, len(self._buffer) - old
        self._room -= count
        end = len(self._buffer) - self._room
        self._held = self._buffer[end - new : end]
        return self._held[old:]
