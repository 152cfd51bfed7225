"""The stock pilots."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit import InputError, Pilot, Stream, param
from afdmkit.formats import read_table
from afdmkit.model import zadoff_chu


class ZadoffChu(Pilot):
    """The paper's pilot: exp(-j pi root m (m + length mod 2) / length)."""

    root: int | Literal["auto"] = param("auto", "Coprime with the length; auto is length - 1.")

    def values(self) -> ArrayLike:
        return zadoff_chu(self.length, None if self.root == "auto" else self.root)


class Single(Pilot):
    """One pilot, of value 1. With guard = "embedded" it is the classic embedded pilot."""

    def values(self) -> ArrayLike:
        return [1]


class Psk(Pilot):
    """Pseudo-random points on the unit circle, the same in every frame."""

    order: int = param(4, "Points on the circle.", ge=2, le=2**16)
    seed: int = param(0, "Picks the sequence.", ge=0)

    def values(self) -> ArrayLike:
        steps = np.random.default_rng(self.seed).integers(self.order, size=self.length)
        return np.exp(2j * np.pi * steps / self.order)


class Given(Pilot):
    """Your own values, or those that `afdmkit design` saved."""

    symbols: list[float | list[float]] | str = param(
        help="Numbers, [re, im] pairs, or a CSV file with columns re, im and perhaps index.",
        path=True,
    )

    _values: ArrayLike
    _positions: ArrayLike | None = None

    def describe(self, waveform: Stream) -> Stream:
        if isinstance(self.symbols, str):
            self._read(Path(self.symbols))
        else:
            pairs = [entry if isinstance(entry, list) else [entry, 0] for entry in self.symbols]
            if any(len(pair) != 2 for pair in pairs):
                raise InputError("each of the symbols is a number or a pair [re, im].")
            self._values = [complex(*pair) for pair in pairs]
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
            self._positions = table["index"].clip(-1, 2**31).astype(int)
