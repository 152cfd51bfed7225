"""Other people's files: recordings and tables to read, arrays and tables to write."""

from afdmkit.formats._hdf5_file import is_capture
from afdmkit.formats._open import open_recording
from afdmkit.formats._recording import Gap, Recording

__all__ = ["Gap", "Recording", "is_capture", "open_recording"]
