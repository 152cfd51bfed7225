"""Estimators of targets, and the equaliser, as plain functions of demodulated frames."""

from afdmkit.estimation._data_aided import data_aided
from afdmkit.estimation._detection_theory import detection_probability
from afdmkit.estimation._equaliser import Equalised, equalise
from afdmkit.estimation._frames import Estimates
from afdmkit.estimation._grid import omp, threshold
from afdmkit.estimation._least_squares import joint, known_data, sequential
from afdmkit.estimation._ml import ml
from afdmkit.estimation._nmse import nmse

__all__ = [
    "Equalised",
    "Estimates",
    "data_aided",
    "detection_probability",
    "equalise",
    "joint",
    "known_data",
    "ml",
    "nmse",
    "omp",
    "sequential",
    "threshold",
]
