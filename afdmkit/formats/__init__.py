"""Other people's files: recordings and tables to read, arrays and tables to write."""

from afdmkit.formats._hdf5_file import is_capture
from afdmkit.formats._open import open_recording
from afdmkit.formats._raw import raw_recording
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Gap, Recording, array_recording
from afdmkit.formats._table import read_table
from afdmkit.formats._write import output_paths, write_arrays
from afdmkit.formats._write_csv import write_table
from afdmkit.formats._write_samples import SampleWriter
from afdmkit.formats._zeromq import ZmqMessage

__all__ = [
    "Gap",
    "Reader",
    "Recording",
    "SampleWriter",
    "ZmqMessage",
    "array_recording",
    "is_capture",
    "open_recording",
    "output_paths",
    "raw_recording",
    "read_table",
    "write_arrays",
    "write_table",
]
