"""Estimators of targets, and the equaliser, as plain functions of demodulated frames."""

from afdmkit.estimation._data_aided import data_aided
from afdmkit.estimation._equaliser import Equalised, equalise
from afdmkit.estimation._frames import Estimates
from afdmkit.estimation._least_squares import joint, known_data, sequential
from afdmkit.estimation._ml import ml

__all__ = [
    "Equalised",
    "Estimates",
    "data_aided",
    "equalise",
    "joint",
    "known_data",
    "ml",
    "sequential",
]
