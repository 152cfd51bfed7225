"""Stored arrays seen another way. Each converts only the slice that is taken."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from afdmkit._arrays import Array
from afdmkit.formats._samples import join, to_samples


class Stored(Protocol):
    """An array in a file, in its stored type and in the shape that its author sees."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def take(self, axis: int, start: int, stop: int) -> Array:
        """The non-empty slice `start:stop` along `axis`."""


@dataclass(frozen=True, eq=False)
class InMemory:
    array: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    def take(self, axis: int, start: int, stop: int) -> Array:
        return self.array[(slice(None),) * axis + (slice(start, stop),)]


@dataclass(frozen=True)
class Converted:
    """`convert(*parts)`, value by value, for parts of one shape."""

    convert: Callable[..., Array]
    parts: tuple[Stored, ...]
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def take(self, axis: int, start: int, stop: int) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.convert(*(part.take(axis, start, stop) for part in self.parts))


@dataclass(frozen=True)
class Transposed:
    stored: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape[::-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.dtype

    def take(self, axis: int, start: int, stop: int) -> Array:
        return self.stored.take(len(self.shape) - 1 - axis, start, stop).T


def joined(real: Stored, imag: Stored) -> Stored:
    """Separate I and Q as one complex array."""
    return Converted(_join_samples, (real, imag), np.dtype(complex))


def _join_samples(real: Array, imag: Array) -> Array:
    return join(to_samples(real), to_samples(imag))
