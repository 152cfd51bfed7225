"""Bounds on the error of gain, Doppler and delay estimates, as functions of plain arrays."""

from afdmkit.bounds._crb import crb, crb_known_data
from afdmkit.bounds._general import GeneralBound, general_mcrb, true_moments
from afdmkit.bounds._mcrb import mcrb
from afdmkit.bounds._reduce import reduce, reduce_physical
from afdmkit.bounds._scenes import Bound
from afdmkit.bounds._sequential import SequentialBounds, sequential_bounds
from afdmkit.search._ambiguity import ambiguity

__all__ = [
    "Bound",
    "GeneralBound",
    "SequentialBounds",
    "ambiguity",
    "crb",
    "crb_known_data",
    "general_mcrb",
    "mcrb",
    "reduce",
    "reduce_physical",
    "sequential_bounds",
    "true_moments",
]
