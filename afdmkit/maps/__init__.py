"""Range-Doppler maps of a burst of frames, and CFAR detection on them."""

from afdmkit.maps._cfar import Cfar
from afdmkit.maps._map import RangeDoppler, range_angle
from afdmkit.maps._windows import Window

__all__ = ["Cfar", "RangeDoppler", "Window", "range_angle"]
