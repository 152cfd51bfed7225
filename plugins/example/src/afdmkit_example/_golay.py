"""A pilot with a low peak power."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit import InputError, Pilot, param
from afdmkit.model import Afdm


class Golay(Pilot):
    """A Golay sequence, which keeps the pilot's peak power within twice its mean.

    That holds at the sample instants of AFDM and OFDM, for uniform spacing and a length that is a
    power of two. Other lengths are cut from the next longer sequence.
    """

    member: Literal["a", "b"] = param("a", "Which sequence of the complementary pair.")

    def values(self) -> ArrayLike:
        a = b = np.ones(1)
        while len(a) < self.length:
            a, b = np.concatenate([a, b]), np.concatenate([a, -b])
        signs = (a if self.member == "a" else b)[: self.length]
        waveform = self.link.waveform
        if not isinstance(waveform, Afdm):
            return signs
        # The modulator turns subcarrier m by c2 m^2, which would spoil the sequence.
        uniform = np.arange(self.length) * (waveform.n // max(self.length, 1))
        subcarriers = uniform if self.indices == "auto" else np.array(self.indices)
        if len(subcarriers) != self.length:
            raise InputError(f"{self.length} pilots need as many indices, not {len(subcarriers)}.")
        return np.asarray(signs * np.exp(-2j * np.pi * waveform.c2 * subcarriers**2))
