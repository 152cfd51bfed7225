"""The layout of a frame that is all data."""

from numpy.typing import ArrayLike

from afdmkit import Pilot, param


class NoPilot(Pilot):
    """Data on every subcarrier, for a receiver that is given the channel."""

    length: int = param(0, "It has no pilot symbols.", ge=0, le=0)

    def values(self) -> ArrayLike:
        return []
