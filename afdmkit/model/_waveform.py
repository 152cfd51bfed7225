"""Waveforms: a unitary transform between symbols and time, and a prefix rule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex
from afdmkit._errors import InputError

MAX_SUBCARRIERS = 65536


@dataclass(frozen=True)
class Waveform(ABC):
    """A unitary transform A on frames of `n` symbols. Subclass it as a frozen dataclass.

    Every method acts on the last axis of its array.
    """

    n: int

    def __post_init__(self) -> None:
        if not 2 <= self.n <= MAX_SUBCARRIERS:
            raise InputError(f"n must be from 2 to {MAX_SUBCARRIERS}, not {self.n}.")

    @abstractmethod
    def to_time(self, symbols: Array) -> Complex:
        """s = A^H x, with no prefix: (..., N) to (..., N)."""

    @abstractmethod
    def from_time(self, samples: Array) -> Complex:
        """y = A r, with no prefix: (..., N) to (..., N)."""

    def prefix_phase(self, length: int) -> Complex:
        """The factors that turn the last `length` samples into the prefix; ones if cyclic."""
        return np.ones(length, complex)

    def overlap_warning(self, k_max: float, l_max: float, k_nu: int) -> str | None:
        """Why paths in this range of Doppler and delay overlap after demodulation, if they do."""
        return None

    def modulate(self, symbols: Array, prefix: int = 0) -> Complex:
        """Symbols (..., N) to time frames (..., prefix + N)."""
        _require_width(symbols, self.n, "symbols")
        if not 0 <= prefix <= self.n:
            raise InputError(f"prefix must be from 0 to n = {self.n}, not {prefix}.")
        body = self.to_time(symbols)
        head = body[..., self.n - prefix :] * self._longest_prefix[self.n - prefix :]
        return np.concatenate([head, body], axis=-1)

    def demodulate(self, samples: Array, prefix: int = 0) -> Complex:
        """Time frames (..., prefix + N) to symbols (..., N)."""
        _require_width(samples, prefix + self.n, "samples")
        return self.from_time(samples[..., prefix:])

    @cached_property
    def _longest_prefix(self) -> Complex:
        return self.prefix_phase(self.n)

    @cached_property
    def cyclic(self) -> bool:
        """Whether the prefix is a plain copy, so that a delay is a cyclic shift."""
        return bool(np.abs(self._longest_prefix - 1).max() < 1e-13 * self.n**2 + 1e-12)

    def require_cyclic(self, purpose: str) -> None:
        """Refuse `purpose` unless the prefix is cyclic."""
        if not self.cyclic:
            raise InputError(
                f"{purpose} needs a cyclic prefix, which {self} does not give. "
                "For AFDM, choose an even N and a c1 for which 2 N c1 is a whole number."
            )


@dataclass(frozen=True)
class Afdm(Waveform):
    """AFDM: A = L(c2) F L(c1), with L(c) = diag(exp(-j 2 pi c n^2)), and a chirp-periodic prefix.

    >>> Afdm.for_doppler(256, k_max=1, k_nu=4).c1 * 512
    11.0
    """

    c1: float
    c2: float = math.pi

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (math.isfinite(self.c1) and math.isfinite(self.c2)):
            raise InputError(f"c1 and c2 must be finite, not {self.c1} and {self.c2}.")

    def __str__(self) -> str:
        return f"AFDM with N = {self.n} and c1 = {self.c1:.10g}"

    @classmethod
    def for_doppler(cls, n: int, k_max: float, k_nu: int, c2: float = math.pi) -> "Afdm":
        """The paper's choice, c1 = (2 (k_max + k_nu) + 1) / (2N), with k_max in whole bins."""
        return cls(n, (2 * (whole_doppler(k_max) + k_nu) + 1) / (2 * max(n, 1)), c2)

    def to_time(self, symbols: Array) -> Complex:
        first, second = self._chirps
        samples: Complex = fft.ifft(symbols * second.conj(), norm="forward", overwrite_x=True)
        samples *= first.conj()
        return samples

    def from_time(self, samples: Array) -> Complex:
        first, second = self._chirps
        symbols: Complex = fft.fft(samples * first, overwrite_x=True)
        symbols *= second
        return symbols

    def prefix_phase(self, length: int) -> Complex:
        return _turns(self.c1, [self.n**2 + 2 * self.n * m for m in range(-length, 0)])

    def overlap_warning(self, k_max: float, l_max: float, k_nu: int) -> str | None:
        spacing = abs(2 * self.n * self.c1)
        width = 2 * (whole_doppler(k_max) + k_nu) + 1
        last = math.ceil(l_max)
        if last > 0 and spacing < width - 1e-9:
            return (
                f"{self} cannot separate the paths: delays land {spacing:g} subcarriers apart and "
                f"Doppler spreads each over {width}. Raise c1 to {width / (2 * self.n):.10g}."
            )
        if last * spacing + width > self.n:
            return (
                f"{self} cannot separate the paths: delays 0 to {last} span "
                f"{last * spacing + width:g} subcarriers and wrap around. "
                "Raise n, or lower l_max, k_max or k_nu."
            )
        return None

    @cached_property
    def _chirps(self) -> tuple[Complex, Complex]:
        """The diagonals of L(c1) and L(c2). The second holds the DFT's scale, to save a pass."""
        squares = [m * m for m in range(self.n)]
        return _turns(self.c1, squares), _turns(self.c2, squares) / math.sqrt(self.n)


@dataclass(frozen=True)
class Ofdm(Waveform):
    """OFDM: A = F, the unitary DFT, with a cyclic prefix."""

    def to_time(self, symbols: Array) -> Complex:
        return np.asarray(fft.ifft(np.asarray(symbols, complex), norm="ortho"))

    def from_time(self, samples: Array) -> Complex:
        return np.asarray(fft.fft(np.asarray(samples, complex), norm="ortho"))


@dataclass(frozen=True)
class Ocdm(Waveform):
    """OCDM: the discrete Fresnel transform, which is AFDM's with c1 = c2 = 1 / (2N). N is even."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n % 2:
            raise InputError(f"OCDM needs an even n for its cyclic prefix, not {self.n}.")

    def to_time(self, symbols: Array) -> Complex:
        return self._chirped.to_time(symbols)

    def from_time(self, samples: Array) -> Complex:
        return self._chirped.from_time(samples)

    @cached_property
    def _chirped(self) -> Afdm:
        return Afdm(self.n, 0.5 / self.n, 0.5 / self.n)


@dataclass(frozen=True)
class Otfs(Waveform):
    """OTFS with rectangular pulses and one cyclic prefix per frame.

    Symbol number `d * delay_bins + m` sits at Doppler bin d and delay bin m.
    """

    delay_bins: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delay_bins < 1 or self.n % self.delay_bins:
            raise InputError(f"delay_bins must divide n = {self.n}; {self.delay_bins} does not.")

    def to_time(self, symbols: Array) -> Complex:
        return np.reshape(fft.ifft(self._grid(symbols), axis=-2, norm="ortho"), symbols.shape)

    def from_time(self, samples: Array) -> Complex:
        return np.reshape(fft.fft(self._grid(samples), axis=-2, norm="ortho"), samples.shape)

    def overlap_warning(self, k_max: float, l_max: float, k_nu: int) -> str | None:
        doppler_bins = self.n // self.delay_bins
        if l_max < self.delay_bins and 2 * whole_doppler(k_max) < doppler_bins:
            return None
        return (
            f"an OTFS grid of {self.delay_bins} delay by {doppler_bins} Doppler bins cannot "
            f"separate paths up to l_max = {l_max:g} and k_max = {k_max:g}. Change delay_bins or n."
        )

    def _grid(self, frames: Array) -> Complex:
        shape = (*frames.shape[:-1], self.n // self.delay_bins, self.delay_bins)
        return np.asarray(frames, complex).reshape(shape)


def whole_doppler(k_max: float) -> int:
    """k_max rounded up, except within 1% of a whole number: Table I gives 1.0007 for 1."""
    if not 0 <= k_max < math.inf:
        raise InputError(f"k_max must be finite and at least 0, not {k_max}.")
    nearest = round(k_max)
    return nearest if abs(k_max - nearest) <= 0.01 * nearest else math.ceil(k_max)


def _turns(rate: float, counts: list[int]) -> Complex:
    """exp(-j 2 pi rate count). Whole turns go in integers: floats lose 8 digits at N = 4096."""
    numerator, denominator = float(rate).as_integer_ratio()
    fractions = [numerator * count % denominator / denominator for count in counts]
    phases: Complex = np.exp(-2j * np.pi * np.array(fractions))
    return phases


def _require_width(frames: Array, width: int, what: str) -> None:
    if np.shape(frames)[-1:] != (width,):
        raise InputError(f"expected frames of {width} {what}, got shape {np.shape(frames)}.")
