"""From a radio's samples to frames: timing, carrier offset, clock drift and noise level."""

from afdmkit.radio._dc import DcRemover
from afdmkit.radio._frames import Frames
from afdmkit.radio._relative import faint, relative
from afdmkit.radio._resampler import Resampler
from afdmkit.radio._sent import SentFrames
from afdmkit.radio._synchroniser import Synchroniser

__all__ = ["DcRemover", "Frames", "Resampler", "SentFrames", "Synchroniser", "faint", "relative"]
