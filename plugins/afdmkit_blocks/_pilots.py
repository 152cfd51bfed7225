"""The stock pilots."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit import InputError, Pilot, Stream, param
from afdmkit.formats import read_table
from afdmkit.model import zadoff_chu
from afdmkit_blocks._general import complex_values


class ZadoffChu(Pilot):
    """Use a Zadoff-Chu sequence as the pilot, as the paper does.

        p[m] = exp(-j pi root m (m + length mod 2) / length),  m = 0, ..., length - 1

    Examples:
        >>> from afdmkit import facts
        >>> from afdmkit_blocks import Afdm, ZadoffChu
        >>> waveform = Afdm(n=8, l_max=1, k_nu=0).describe()
        >>> abs(facts.PILOT.of(ZadoffChu(length=2, power_db=20).describe(waveform))).round(6)
        array([10.,  0.,  0.,  0., 10.,  0.,  0.,  0.])
    """

    root: int | Literal["auto"] = param(
        "auto", "The sequence's root, which must be coprime with the length; auto is length - 1."
    )

    def values(self) -> ArrayLike:
        return zadoff_chu(self.length, None if self.root == "auto" else self.root)


class Single(Pilot):
    """Use one pilot symbol, of value 1. With guard = "embedded" it is the classic embedded pilot.

    Examples:
        >>> from afdmkit import facts
        >>> from afdmkit_blocks import Afdm, Single
        >>> layout = Single(guard=2).describe(Afdm(n=8, l_max=1, k_nu=0).describe())
        >>> facts.DATA.of(layout).astype(int)  # The guard lies around subcarrier 0.
        array([0, 0, 0, 1, 1, 1, 0, 0])
    """

    def values(self) -> ArrayLike:
        return [1]


class Psk(Pilot):
    """Use pseudo-random points on the unit circle as the pilot, the same in every frame.

        p[m] = exp(j 2 pi i[m] / order),  with each i[m] drawn from 0, ..., order - 1

    Examples:
        >>> from afdmkit_blocks import Psk
        >>> Psk(length=4, order=2, seed=1).values().real
        array([ 1., -1., -1., -1.])
    """

    order: int = param(
        4, "The number of points on the circle: 2 for BPSK, 4 for QPSK.", ge=2, le=2**16
    )
    seed: int = param(0, "Chooses the sequence, whatever the run's seed is.", ge=0)

    def values(self) -> ArrayLike:
        steps = np.random.default_rng(self.seed).integers(self.order, size=self.length)
        return np.exp(2j * np.pi * steps / self.order)


class NoPilot(Pilot):
    """Put data on every subcarrier, for a receiver that is told the channel.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, NoPilot
        >>> link_of(NoPilot().describe(Afdm(n=256).describe())).layout.data_count
        256
    """

    length: int = param(0, "There are no pilot symbols.", ge=0, le=0)

    def values(self) -> ArrayLike:
        return []


class Given(Pilot):
    """Use your own pilot symbols, or those that `afdmkit design` saved.

    Give them unit mean power, so that `power_db` is their power. A file's `index` column says which
    subcarrier each one takes.

    Examples:
        >>> from afdmkit import facts
        >>> from afdmkit_blocks import Afdm, Given
        >>> pilot = Given(symbols=[1, [0, 1]], indices=[0, 3], power_db=0)
        >>> facts.PILOT.of(pilot.describe(Afdm(n=4, k_max=0, l_max=1, k_nu=0).describe()))
        array([1.+0.j, 0.+0.j, 0.+0.j, 0.+1.j])
    """

    symbols: list[float | list[float]] | str = param(
        help="The symbols: numbers, [re, im] pairs, or a CSV file with re, im and perhaps index.",
        path=True,
    )

    _values: ArrayLike
    _positions: ArrayLike | None = None

    def describe(self, waveform: Stream) -> Stream:
        if isinstance(self.symbols, str):
            self._read(Path(self.symbols))
        else:
            self._values = complex_values(self.symbols, "each of the symbols")
        return super().describe(waveform)

    def values(self) -> ArrayLike:
        return self._values

    def positions(self) -> ArrayLike | None:
        return self._positions

    def _read(self, path: Path) -> None:
        table = read_table(path, numeric=("index", "re", "im"), warn=self.warn)
        if not {"re", "im"} <= table.keys() <= {"index", "re", "im"}:
            raise InputError(
                f"{path} needs the columns re, im and perhaps index; it has {', '.join(table)}."
            )
        self._values = table["re"] + 1j * table["im"]
        if "index" in table:
            if (table["index"] % 1).any():
                raise InputError(f"{path}: each index must be a whole number.")
            # An index out of range stays out of range, and cannot overflow an integer.
            self._positions = table["index"].clip(-1, 2**31).astype(int)
