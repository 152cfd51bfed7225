"""Bounds on the error of gain, Doppler and delay estimates, as functions of plain arrays."""

from afdmkit.bounds._crb import crb, crb_known_data
from afdmkit.bounds._general import GeneralBound, general_mcrb, true_moments
from afdmkit.bounds._mcrb import mcrb
from afdmkit.bounds._prediction import (
    OUTLIER_BINS,
    Prediction,
    outlier_probability,
    predict_errors,
    predicted_mse,
)
from afdmkit.bounds._reduce import reduce, reduce_physical, reduce_squares
from afdmkit.bounds._scenes import Bound
from afdmkit.bounds._sequential import SequentialBounds, sequential_bounds
from afdmkit.search._ambiguity import ambiguity

__all__ = [
    "OUTLIER_BINS",
    "Bound",
    "GeneralBound",
    "Prediction",
    "SequentialBounds",
    "ambiguity",
    "crb",
    "crb_known_data",
    "general_mcrb",
    "mcrb",
    "outlier_probability",
    "predict_errors",
    "predicted_mse",
    "reduce",
    "reduce_physical",
    "reduce_squares",
    "sequential_bounds",
    "true_moments",
]
