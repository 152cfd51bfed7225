"""I and Q in WAV files: RIFF, its big-endian form RIFX, and RF64 for more than 4 GB."""

import re
import struct
from typing import NamedTuple

from afdmkit._errors import InputError
from afdmkit.formats._limits import damaged
from afdmkit.formats._raw import raw_recording
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Recording

_SIGNATURE = re.compile(rb"(RIFF|RIFX|RF64|BW64)....WAVE", re.DOTALL)
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_NUMBERS = {(_PCM, 1): "u8", (_FLOAT, 4): "f32", (_FLOAT, 8): "f64"}
_NUMBERS |= {(_PCM, size): f"i{8 * size}" for size in (2, 3, 4, 8)}
# What recorders put in place of a size that they do not know yet.
_NO_SIZE = (0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)
_MAX_CHUNKS, _MAX_TRAILER_BYTES = 1000, 2**20
# The carrier in `auxi` follows two times of 16 bytes.
_AUXI_CARRIER = struct.Struct("<32xI")
# A carrier that is this round only after adding 2^32 Hz a few times has overflowed its field.
_ROUND_HZ, _MAX_OVERFLOWS = 10**5, 6


class _Chunk(NamedTuple):
    start: int
    size: int


class Wav(Reader):
    """WAV and RF64 from SDR#, SDR++, SDRuno, HDSDR and others: left is I and right is Q."""

    suffixes = (".wav", ".rf64")

    def recognises(self) -> bool:
        return bool(_SIGNATURE.match(self.head))

    def open(self) -> Recording:
        if not self.recognises():
            raise damaged(self.path, "it does not start as a WAV file does")
        order = ">" if self.head.startswith(b"RIFX") else "<"
        notes: list[str] = []
        chunks = self._chunks(order, notes)
        if not chunks.keys() >= {b"fmt ", b"data"}:
            raise damaged(self.path, "a WAV file needs a fmt and a data chunk")
        layout = self.bytes_at(*chunks[b"fmt "])
        code, tracks, rate, _, row_bytes = struct.unpack_from(f"{order}HHIIH", layout)
        if code == _EXTENSIBLE:
            (code,) = struct.unpack_from(f"{order}I", layout, 24)
        number = _NUMBERS.get((code, row_bytes // tracks)) if tracks else None
        if number is None or row_bytes % tracks:
            raise InputError(
                f"{self.path} is a WAV file of coding {code}, with {row_bytes} bytes for {tracks} "
                "channels. Save it as PCM or floating point, without compression."
            )
        paired = tracks % 2 == 0
        if paired and tracks > 2:
            notes.append(f"the {tracks} WAV channels are read as {tracks // 2} pairs of I and Q")
        carrier = _carrier(self.bytes_at(*chunks[b"auxi"]), notes) if b"auxi" in chunks else None
        return raw_recording(
            self.path,
            f"{'c' if paired else 'r'}{number}_{'be' if order == '>' else 'le'}",
            [chunks[b"data"]],
            channels=tracks // 2 if paired else tracks,
            sample_rate=rate,
            carrier=carrier,
            notes=notes,
        )

    def _chunks(self, order: str, notes: list[str]) -> dict[bytes, _Chunk]:
        chunks: dict[bytes, _Chunk] = {}
        position, end = 12, self.path.stat().st_size
        for _ in range(_MAX_CHUNKS):
            if position + 8 > end:
                break
            name, size = struct.unpack(f"{order}4sI", self.bytes_at(position, 8))
            start = position + 8
            if b"data" in chunks and not (_CHUNK_NAME.fullmatch(name) and size <= end - start):
                notes.append(f"{end - position:,} bytes after the declared samples are left out")
                break
            if name == b"data":
                size = self._data_size(size, end - start, chunks.get(b"ds64"), notes)
            chunks.setdefault(name, _Chunk(start, size))
            position = start + size + size % 2
        return chunks

    def _data_size(self, size: int, room: int, ds64: _Chunk | None, notes: list[str]) -> int:
        if ds64 and size == 0xFFFFFFFF:
            (size,) = struct.unpack("<Q", self.bytes_at(ds64.start + 8, 8))
        elif not ds64 and room >= 2**32 and size not in _NO_SIZE:
            notes.append("the WAV header's size overflowed at 4 GB, and is corrected")
            return size + (room - size) // 2**32 * 2**32
        # A file may by chance be just as long as a placeholder says.
        fits = size <= room < size + _MAX_TRAILER_BYTES
        if size == 0 or (size in _NO_SIZE and not fits and not ds64):
            notes.append("the WAV header gives no length, so the file is read to its end")
            return room
        return size


def _carrier(auxi: bytes, notes: list[str]) -> float | None:
    """From SDR Console's XML, or from the record that SpectraVue, HDSDR and SDRuno write."""
    text = auxi.replace(b"\0", b"")
    if text.lstrip(b"\xff\xfe\xef\xbb\xbf").startswith(b"<"):
        match = re.search(rb'RadioCenterFreq="(\d{1,15}(?:\.\d*)?)"', text)
        return float(match[1]) if match else None
    carrier: int = _AUXI_CARRIER.unpack_from(auxi)[0] if len(auxi) >= _AUXI_CARRIER.size else 0
    for overflows in range(1, _MAX_OVERFLOWS + 1):
        if (whole := carrier + overflows * 2**32) % _ROUND_HZ == 0:
            notes.append(
                f"carrier is taken as {whole} Hz, which a WAV header's 32 bits store as {carrier}"
            )
            return whole
    return carrier
