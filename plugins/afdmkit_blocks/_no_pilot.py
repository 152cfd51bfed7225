"""The layout of a frame that is all data."""

from numpy.typing import ArrayLike

from afdmkit import Pilot


class NoPilot(Pilot):
    """Data on every subcarrier, for a receiver that is given the channel."""

    def values(self) -> ArrayLike:
        return []
