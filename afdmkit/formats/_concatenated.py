"""Several stored arrays, one after another, seen as one."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit.formats._views import Stored


class Concatenated:
    """Arrays of (samples, channels), all of one type, joined along the samples."""

    def __init__(self, parts: Iterable[Stored]) -> None:
        self.parts = tuple(part for part in parts if part.shape[0])
        self.starts = (0, *accumulate(part.shape[0] for part in self.parts))
        self.shape: tuple[int, ...] = (self.starts[-1], *self.parts[0].shape[1:])
        self.dtype: np.dtype[Any] = self.parts[0].dtype

    def take(self, axis: int, start: int, stop: int) -> Array:
        if axis:
            return self.take(0, 0, self.shape[0])[:, start:stop]
        pieces = []
        for index in range(bisect_right(self.starts, start) - 1, len(self.parts)):
            first, end = self.starts[index : index + 2]
            if first >= stop:
                break
            pieces.append(self.parts[index].take(0, max(start - first, 0), min(stop, end) - first))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
