"""Data alphabets, of unit mean power and Gray labelled."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from afdmkit._arrays import Array, Complex, Real
from afdmkit._errors import InputError, unknown
from afdmkit.model._noise import complex_normal

ConstellationName = Literal["bpsk", "qpsk", "16qam", "64qam", "gaussian"]
_BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "gaussian": 0}


@dataclass(frozen=True)
class Constellation:
    """An alphabet of data symbols, with unit mean power and Gray labels.

    The first half of a symbol's bits picks its real part, and the second half its imaginary part.

    Args:
        name: "bpsk", "qpsk", "16qam" or "64qam". "gaussian" is circular Gaussian data, which has
            no points and carries no bits.

    Examples:
        >>> import numpy as np
        >>> qpsk = Constellation("qpsk")
        >>> qpsk.map(np.array([0, 1, 1, 1])).round(2)
        array([ 0.71-0.71j, -0.71-0.71j])
        >>> qpsk.demap(np.array([0.4 - 0.9j])).tolist()
        [0, 1]
    """

    name: str = "qpsk"

    def __post_init__(self) -> None:
        if self.name not in _BITS:
            raise unknown("constellation", self.name, _BITS)

    @property
    def bits_per_symbol(self) -> int:
        """The bits that one symbol carries, which is 0 for "gaussian"."""
        return _BITS[self.name]

    @property
    def real(self) -> bool:
        """Whether E[x^2] is 1, as for BPSK. For every other alphabet it is 0."""
        return self.name == "bpsk"

    @property
    def points(self) -> Complex:
        """The symbols, indexed by their bits read as a number, first bit highest."""
        if not self.bits_per_symbol:
            raise InputError("gaussian symbols carry no bits. Choose bpsk, qpsk, 16qam or 64qam.")
        return _points(self.bits_per_symbol)

    def map(self, bits: Array) -> Complex:
        """Bits (..., M * bits_per_symbol) to symbols (..., M)."""
        points, width = self.points, self.bits_per_symbol
        bits = np.asarray(bits)
        if bits.shape[-1] % width:
            raise InputError(f"{self.name} takes bits in groups of {width}, got {bits.shape[-1]}.")
        if bits.dtype.kind not in "biu" or bits.min(initial=0) < 0 or bits.max(initial=0) > 1:
            raise InputError("bits must be the integers 0 and 1.")
        if 8 % width == 0:
            # Looking up a byte's symbols at once takes a third of the time.
            symbols = _points_by_byte(width).take(np.packbits(bits), axis=0).reshape(-1)
            return symbols[: bits.size // width].reshape(*bits.shape[:-1], bits.shape[-1] // width)
        groups = bits.reshape(*bits.shape[:-1], bits.shape[-1] // width, width)
        return points.take(np.packbits(groups, axis=-1)[..., 0] >> (8 - width))

    def demap(self, symbols: Array) -> Array:
        """Symbols (..., M) to the bits of the nearest points, (..., M * bits_per_symbol)."""
        labels = self._distances(symbols).argmin(axis=-1)
        return _join_bits(self._label_bits()[labels])

    def log_likelihood_ratios(self, symbols: Array, noise_variance: Array | float) -> Real:
        """ln P(bit = 0) / P(bit = 1) in circular Gaussian noise, (..., M * bits_per_symbol)."""
        variance = np.asarray(noise_variance)
        if (variance <= 0).any():
            raise InputError(f"soft bits need a noise variance above 0, not {variance.min():g}.")
        with np.errstate(invalid="ignore"):
            scores = -self._distances(symbols) / variance[..., None]
            ratios = [
                np.logaddexp.reduce(scores[..., bit == 0], axis=-1)
                - np.logaddexp.reduce(scores[..., bit == 1], axis=-1)
                for bit in self._label_bits().T
            ]
        return _join_bits(np.stack(ratios, axis=-1))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
        """Independent, equally likely symbols from `rng`, in an array of this `shape`."""
        if not self.bits_per_symbol:
            return complex_normal(rng, shape)
        return self.points[rng.integers(len(self.points), size=shape)]

    def _distances(self, symbols: Array) -> Real:
        """The squared distance to every point: (...) to (..., points)."""
        offsets = np.asarray(symbols)[..., None] - self.points
        squared: Real = offsets.real**2 + offsets.imag**2
        return squared

    def _label_bits(self) -> Array:
        """Each point's bits, (points, bits_per_symbol)."""
        labels = np.arange(len(self.points), dtype=np.uint8)
        return np.unpackbits(labels[:, None], axis=1)[:, -self.bits_per_symbol :]


def hard_decisions(symbols: Complex, alphabet: Constellation) -> Complex:
    """The nearest points. A zero is an erased symbol, and stays zero."""
    return np.where(symbols == 0, 0, alphabet.map(alphabet.demap(symbols)))


def _join_bits(values: Array) -> Array:
    """(..., M, bits) to (..., M * bits), for empty batches too."""
    return values.reshape(*values.shape[:-2], math.prod(values.shape[-2:]))


@cache
def _points(bits: int) -> Complex:
    """The square alphabet, or BPSK, of this many bits."""
    side = 2 ** max(bits // 2, 1)
    ranks = np.arange(side)
    levels = np.empty(side)
    gray_labels = ranks ^ (ranks >> 1)
    levels[gray_labels] = side - 1 - 2 * ranks
    points: Complex = levels + 0j if bits == 1 else (levels[:, None] + 1j * levels).ravel()
    points /= np.sqrt(np.mean(np.abs(points) ** 2))
    points.flags.writeable = False
    return points


@cache
def _points_by_byte(bits: int) -> Complex:
    """The symbols that each byte stands for, (256, 8 / bits)."""
    labels = np.arange(256)[:, None] >> np.arange(8 - bits, -1, -bits)
    symbols: Complex = _points(bits)[labels % 2**bits]
    return symbols
