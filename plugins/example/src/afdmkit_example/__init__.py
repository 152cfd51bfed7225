"""An example of an afdmkit plugin: a Golay pilot and a grid-search estimator."""

import afdmkit
from afdmkit_example._golay import Golay
from afdmkit_example._grid import Grid

__all__ = ["Golay", "Grid"]


@afdmkit.hookimpl
def afdmkit_blocks() -> list[type[afdmkit.Block]]:
    return [Golay, Grid]
