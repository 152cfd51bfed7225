"""The signal model in plain NumPy: waveforms, frame layouts, targets and the channel.

A frame of N symbols x is sent as N samples and a prefix, and is demodulated to

    y = sum over targets of  h A D(k) P(l) A^H x  +  w        equation (4) of the paper

A is the waveform's transform and w is noise. A target is a row [Re h, Im h, k, l]: its complex
gain h, its Doppler shift k in subcarrier spacings, and its delay l in samples. Those two units are
called bins. D(k) multiplies sample n by exp(-j 2 pi k n / N), and P(l) delays the frame cyclically.
"""

from afdmkit.model._channel import check_paths, propagate
from afdmkit.model._constellation import Constellation, ConstellationName
from afdmkit.model._guards import embedded_guard
from afdmkit.model._layout import Layout, zadoff_chu
from afdmkit.model._link import Link
from afdmkit.model._matching import match_targets
from afdmkit.model._noise import complex_normal
from afdmkit.model._ramps import DelayModel
from afdmkit.model._rival_waveforms import Ocdm, Ofdm, Otfs
from afdmkit.model._targets import MAX_TARGETS, Prior, bin_sizes, random_targets, weakest_path
from afdmkit.model._waveform import Afdm, Waveform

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
