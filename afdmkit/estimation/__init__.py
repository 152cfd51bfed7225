"""Estimators of targets, and the equaliser, as plain functions of demodulated frames."""

from afdmkit.estimation._equaliser import Equalised, equalise
from afdmkit.estimation._frames import Estimates
from afdmkit.estimation._least_squares import joint, known_data, sequential

__all__ = ["Equalised", "Estimates", "equalise", "joint", "known_data", "sequential"]
