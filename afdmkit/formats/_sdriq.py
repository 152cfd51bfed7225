"""SDRangel's .sdriq files."""

import struct
import zlib

from afdmkit.formats._limits import damaged
from afdmkit.formats._raw import raw_recording
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Recording

# Sample rate, carrier, start time (skipped), bits per number, filler (skipped). A CRC-32 follows.
_FIELDS = struct.Struct("<IQ8xI4x")
_HEADER_BYTES = 32
# 24 bits lie in the low end of 32.
_SAMPLES = {16: ("ci16", None), 24: ("ci32", 2.0**-23)}


class Sdriq(Reader):
    """SDRangel's recordings, of 16 or 24 bits."""

    suffixes = (".sdriq",)

    def recognises(self) -> bool:
        fields, checksum = self.head[: _FIELDS.size], self.head[_FIELDS.size : _HEADER_BYTES]
        return checksum == struct.pack("<I", zlib.crc32(fields)) and (
            _FIELDS.unpack(fields)[2] in _SAMPLES
        )

    def open(self) -> Recording:
        if not self.recognises():
            cause = "its header fails its checksum, which SDRangel's rescuesdriq can repair"
            raise damaged(self.path, cause)
        rate, carrier, bits = _FIELDS.unpack_from(self.head)
        sample_type, scale = _SAMPLES[bits]
        spans = [(_HEADER_BYTES, None)]
        return raw_recording(
            self.path, sample_type, spans, scale=scale, sample_rate=rate, carrier=carrier
        )
