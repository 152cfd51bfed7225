"""The signal model in plain NumPy: waveforms, frame layouts, targets and the channel."""

from afdmkit.model._channel import check_paths, propagate
from afdmkit.model._constellation import Constellation, ConstellationName
from afdmkit.model._guards import embedded_guard
from afdmkit.model._layout import Layout, zadoff_chu
from afdmkit.model._link import Link
from afdmkit.model._matching import match_targets
from afdmkit.model._noise import complex_normal
from afdmkit.model._ramps import DelayModel
from afdmkit.model._targets import MAX_TARGETS, Prior, bin_sizes, random_targets, weakest_path
from afdmkit.model._waveform import Afdm, Ocdm, Ofdm, Otfs, Waveform

__all__ = [
    "MAX_TARGETS",
    "Afdm",
    "Constellation",
    "ConstellationName",
    "DelayModel",
    "Layout",
    "Link",
    "Ocdm",
    "Ofdm",
    "Otfs",
    "Prior",
    "Waveform",
    "bin_sizes",
    "check_paths",
    "complex_normal",
    "embedded_guard",
    "match_targets",
    "propagate",
    "random_targets",
    "weakest_path",
    "zadoff_chu",
]
