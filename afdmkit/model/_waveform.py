"""Waveforms: a unitary transform between symbols and time, and a prefix rule."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, unbuffered
from afdmkit._errors import InputError

MAX_SUBCARRIERS = 65536
# A prefix's phases hold c1 N^2, so a c1 that is off by rounding moves them by up to this times N^2.
_RATE_ROUNDING = 1e-13
# A k_max within this share of a whole number is that number: Table I gives 1.0007 for 1.
_NEARLY_WHOLE = 0.01


@dataclass(frozen=True)
class Waveform(ABC):
    """The base of all waveforms: a unitary transform A between `n` symbols and `n` samples.

        s = A^H x        equation (1) of the paper
        y = A r          equation (2)

    To add a waveform, subclass it as a frozen dataclass with `to_time` and `from_time`. Every
    method acts on the last axis of its array.

    Args:
        n: N, the symbols in a frame, from 2 to 65,536.

    Examples:
        >>> import numpy as np
        >>> class SingleCarrier(Waveform):
        ...     def to_time(self, symbols): return symbols
        ...     def from_time(self, samples): return samples
        >>> SingleCarrier(4).modulate(np.array([1, 2, 3, 4]), prefix=2).real
        array([3., 4., 1., 2., 3., 4.])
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
        """Symbols (..., N) to time frames (..., prefix + N), which start with their `prefix`."""
        _require_width(symbols, self.n, "symbols")
        if not 0 <= prefix <= self.n:
            raise InputError(f"prefix must be from 0 to n = {self.n}, not {prefix}.")
        body = self.to_time(symbols)
        head = body[..., self.n - prefix :] * self._longest_prefix[self.n - prefix :]
        return np.concatenate([head, body], axis=-1)

    def demodulate(self, samples: Array, prefix: int = 0) -> Complex:
        """Time frames (..., prefix + N) to symbols (..., N). The `prefix` is dropped."""
        _require_width(samples, prefix + self.n, "samples")
        return self.from_time(samples[..., prefix:])

    @cached_property
    def _longest_prefix(self) -> Complex:
        return self.prefix_phase(self.n)

    @cached_property
    def cyclic(self) -> bool:
        """Whether the prefix is a plain copy, so that a delay is a cyclic shift."""
        return bool(np.abs(self._longest_prefix - 1).max() < _RATE_ROUNDING * (self.n**2 + 10))

    def require_cyclic(self, purpose: str) -> None:
        """Refuse `purpose` unless the prefix is cyclic."""
        if not self.cyclic:
            raise InputError(
                f"{purpose} needs a cyclic prefix, which {self} does not give. "
                "For AFDM, choose an even N and a c1 for which 2 N c1 is a whole number."
            )


@dataclass(frozen=True)
class Afdm(Waveform):
    """Affine frequency division multiplexing, whose subcarriers are chirps.

        A = L(c2) F L(c1),    L(c) = diag(exp(-j 2 pi c m^2))    equations (1) and (2) of the paper

    A is the discrete affine Fourier transform (DAFT), and F is the unitary DFT. After demodulation,
    a path of delay l and Doppler k has moved each symbol by 2 N c1 l + k places. The prefix is
    chirp-periodic, which is a plain cyclic prefix if N is even and 2 N c1 is a whole number.

    Args:
        n: N, the number of subcarriers.
        c1: The chirp rate in time. `for_doppler` chooses it as the paper does.
        c2: The chirp rate over the symbols, which only turns each one's phase.

    Examples:
        >>> import numpy as np
        >>> waveform = Afdm(16, c1=3 / 32)
        >>> delayed = np.roll(waveform.modulate(np.eye(16)[8]), 1)
        >>> int(abs(waveform.demodulate(delayed)).argmax())  # From place 8, by 2 N c1 = 3
        5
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
        """Return the AFDM whose paths at different delays do not overlap, as in the paper.

            c1 = (2 (k_max + k_nu) + 1) / (2 N)

        Args:
            n: N, the number of subcarriers.
            k_max: The largest Doppler shift in bins. It is rounded up to a whole number, unless it
                is within 1% of one.
            k_nu: Further bins on each side, for the leakage of a fractional Doppler shift.
            c2: The second chirp rate.

        Examples:
            >>> Afdm.for_doppler(256, k_max=1, k_nu=4).c1 * 512
            11.0
        """
        return cls(n, (2 * (whole_doppler(k_max) + k_nu) + 1) / (2 * max(n, 1)), c2)

    def to_time(self, symbols: Array) -> Complex:
        """s = L(c1)^H F^H L(c2)^H x, equation (1) of the paper: (..., N) to (..., N)."""
        first, second = self._chirps
        with unbuffered():
            samples: Complex = fft.ifft(symbols * second.conj(), norm="forward", overwrite_x=True)
            samples *= first.conj()
        return samples

    def from_time(self, samples: Array) -> Complex:
        """y = L(c2) F L(c1) r, equation (2) of the paper: (..., N) to (..., N)."""
        first, second = self._chirps
        with unbuffered():
            symbols: Complex = fft.fft(samples * first, overwrite_x=True)
            symbols *= second
        return symbols

    def prefix_phase(self, length: int) -> Complex:
        """exp(-j 2 pi c1 (N^2 + 2 N m)) for the prefix's samples m = -`length` to -1."""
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


def whole_doppler(k_max: float) -> int:
    """k_max rounded up, unless it is nearly a whole number."""
    if not 0 <= k_max < math.inf:
        raise InputError(f"k_max must be finite and at least 0, not {k_max}.")
    nearest = round(k_max)
    return nearest if abs(k_max - nearest) <= _NEARLY_WHOLE * nearest else math.ceil(k_max)


def _turns(rate: float, counts: list[int]) -> Complex:
    """exp(-j 2 pi rate count) for each count.

    Whole turns are taken out in integers, as floats would lose 8 digits at N = 4096.
    """
    numerator, denominator = float(rate).as_integer_ratio()
    fractions = [numerator * count % denominator / denominator for count in counts]
    phases: Complex = np.exp(-2j * np.pi * np.array(fractions))
    return phases


def _require_width(frames: Array, width: int, what: str) -> None:
    if np.shape(frames)[-1:] != (width,):
        raise InputError(f"expected frames of {width} {what}, got shape {np.shape(frames)}.")
