"""Detectors of data symbols as plain functions, and the bound on their error rate.

The LMMSE detector's soft estimate is `afdmkit.estimation.equalise`.
"""

from afdmkit.detection._bound import matched_filter_bound
from afdmkit.detection._message_passing import message_passing
from afdmkit.detection._mrc import mrc
from afdmkit.detection._single_tap import single_tap
from afdmkit.estimation._equaliser import decide as lmmse_decisions

__all__ = ["lmmse_decisions", "matched_filter_bound", "message_passing", "mrc", "single_tap"]
