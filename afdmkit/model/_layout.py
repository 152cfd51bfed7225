"""Which subcarriers of a frame hold pilots, data and guards."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Indices, Mask
from afdmkit._errors import InputError
from afdmkit.model._constellation import Constellation


@dataclass(frozen=True, eq=False)
class Layout:
    """Which subcarriers of a frame hold pilots, which hold data, and which stay empty.

        x = pilot + data        equation (5) of the paper

    `Layout.place` builds the usual ones. Layouts with equal contents are equal and hash alike.

    Args:
        pilot: The pilot symbols at their sent amplitude, and zeros elsewhere, (N,).
        data: True at the subcarriers with a data symbol of unit power, (N,). They may hold a pilot
            too.
        constellation: The data's alphabet.

    Examples:
        >>> import numpy as np
        >>> layout = Layout.place(8, [1], power_db=20, guard=1)
        >>> layout.frame(np.array([1, 2, 3, 4, 5])).real
        array([10.,  0.,  1.,  2.,  3.,  4.,  5.,  0.])
    """

    pilot: Complex = field(repr=False)
    data: Mask = field(repr=False)
    constellation: Constellation = field(default_factory=Constellation)

    def __post_init__(self) -> None:
        for name, dtype in (("pilot", complex), ("data", bool)):
            values = np.array(getattr(self, name), dtype)
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        if self.pilot.ndim != 1 or self.pilot.shape != self.data.shape:
            shapes = f"{self.pilot.shape} and {self.data.shape}"
            raise InputError(f"pilot and data must both have shape (N,), not {shapes}.")
        if not np.isfinite(self.pilot).all():
            raise InputError("pilot values must be finite; these hold NaN or infinity.")

    @classmethod
    def place(
        cls,
        n: int,
        values: ArrayLike,
        indices: ArrayLike | None = None,
        *,
        power_db: float = 30,
        guard: int = 0,
        superimposed: bool = False,
        constellation: str = "qpsk",
    ) -> "Layout":
        """Return a layout with these pilots and their guards, and data everywhere else.

        Args:
            n: N, the number of subcarriers.
            values: The pilot symbols, such as `zadoff_chu(3)`.
            indices: Their subcarriers. By default, pilot m sits at m * floor(N / pilots).
            power_db: The power of a pilot value of size 1, over a data symbol's.
            guard: The subcarriers that stay empty on each side of every pilot, cyclically.
            superimposed: Whether the pilots share their subcarriers with data.
            constellation: The name of the data's alphabet.
        """
        symbols = np.asarray(values, complex)
        if symbols.ndim != 1 or len(symbols) > n:
            raise InputError(f"a pilot is a list of at most n = {n} values, not {symbols.shape}.")
        if not 0 <= guard <= n:
            raise InputError(f"guard must be from 0 to n = {n}, not {guard}.")
        if not -300 <= power_db <= 300:
            raise InputError(f"the pilot's power must be from -300 to 300 dB, not {power_db}.")
        places = _places(n, len(symbols), indices)
        pilot = np.zeros(n, complex)
        with np.errstate(invalid="ignore", over="ignore"):
            pilot[places] = symbols * 10 ** (power_db / 20)
        data = np.ones(n, bool)
        for offset in range(-guard, guard + 1):
            data[(places + offset) % n] = False
        data[places] = superimposed
        return cls(pilot, data, Constellation(constellation))

    @property
    def n(self) -> int:
        """N, the number of subcarriers."""
        return len(self.pilot)

    @cached_property
    def data_count(self) -> int:
        """The data symbols in a frame."""
        return int(self.data.sum())

    def frame(self, symbols: Array) -> Complex:
        """Data symbols (..., data_count) to frames x (..., N), with the pilot added."""
        if symbols.shape[-1] != self.data_count:
            raise InputError(
                f"this layout holds {self.data_count} data symbols, not {symbols.shape[-1]}."
            )
        if not self.data_count:
            return np.tile(self.pilot, (*symbols.shape[:-1], 1))
        # Gathering whole rows is several times faster than assigning through a mask.
        sources, empty, pilots = self._places
        frames: Complex = np.asarray(symbols, complex).take(sources, axis=-1)
        frames[..., empty] = 0
        frames[..., pilots] += self.pilot[pilots]
        return frames

    @cached_property
    def _places(self) -> tuple[Indices, Indices, Indices]:
        """Each subcarrier's data symbol, the subcarriers with none, and those with a pilot."""
        return self.data.cumsum() - 1, np.flatnonzero(~self.data), np.flatnonzero(self.pilot)

    @cached_property
    def _contents(self) -> tuple[bytes, bytes, Constellation]:
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        return (self.pilot + 0).tobytes(), self.data.tobytes(), self.constellation

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self._contents)


def zadoff_chu(length: int, root: int | None = None) -> Complex:
    """Return a Zadoff-Chu sequence, which is the paper's pilot. Every value has size 1.

        value m = exp(-j pi u m (m + length mod 2) / length)

    Args:
        length: The number of values.
        root: u, which must share no factor with `length`. The default is the paper's, length - 1.

    Examples:
        >>> import numpy as np
        >>> np.angle(zadoff_chu(3), deg=True).round().tolist()
        [0.0, 120.0, 0.0]
    """
    if length < 0:
        raise InputError(f"a pilot's length must be at least 0, not {length}.")
    root = length - 1 if root is None else root
    if length > 1 and math.gcd(root, length) != 1:
        raise InputError(
            f"root {root} shares a factor with length {length}, so it gives no Zadoff-Chu "
            f"sequence. Choose a coprime root, such as {length - 1}."
        )
    half_turns = [-root * m * (m + length % 2) % (2 * length) for m in range(length)]
    values: Complex = np.exp(1j * np.pi * np.array(half_turns) / max(length, 1))
    return values


def _places(n: int, length: int, indices: ArrayLike | None) -> Indices:
    if indices is None:
        return np.arange(length) * (n // max(length, 1))
    places = np.asarray(indices)
    if places.shape != (length,):
        raise InputError(f"{length} pilot values need {length} indices, not {places.size}.")
    if length and (places.dtype.kind not in "iu" or places.min() < 0 or places.max() >= n):
        raise InputError(f"pilot indices must be whole numbers from 0 to {n - 1}.")
    if len(np.unique(places)) < length:
        raise InputError("pilot indices must be distinct.")
    return places.astype(np.int64)
