"""MIDAS Blue files: a header of 512 bytes, the samples, and keywords."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit.formats._binary import beside, head_of
from afdmkit.formats._limits import damaged
from afdmkit.formats._raw import raw_recording
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Recording
from afdmkit.formats._samples import hertz, rate_of_period

_BLOCK_BYTES = 512
_SIGNATURE = re.compile(rb"BLUE(EEEI|IEEE)(EEEI|IEEE)")
_MODES = {"C": "c", "S": "r"}
_NUMBERS = {"B": "i8", "O": "u8", "I": "i16", "U": "u16", "L": "i32", "V": "u32", "X": "i64"}
_NUMBERS |= {"F": "f32", "D": "f64"}
_KEYWORD_NUMBERS = {b"D": "d", b"F": "f", b"L": "i", b"V": "I", b"X": "q"}
_VECTOR, _FRAMES = 1, 2
_NO_UNIT, _SECONDS = 0, 1
_DETACHED = ".det"


class MidasBlue(Reader):
    """MIDAS Blue and Platinum, types 1000 and 2000, with attached or detached samples."""

    suffixes = (".blue", ".cdif")

    def recognises(self) -> bool:
        return self._header_path() is not None

    def open(self) -> Recording:
        path = self._header_path()
        if path is None:
            raise damaged(self.path, "it does not start with BLUE and two byte orders")
        if path != self.path:
            return MidasBlue(path, head_of(path)).open()
        header = self.bytes_at(0, _BLOCK_BYTES)
        order = "<" if header[4:8] == b"EEEI" else ">"
        # The standard calls these detached, data_start, data_size, type and format.
        detached, start, size, kind, code = struct.unpack_from(f"{order}i16xddi2s", header, 12)
        # These are xdelta, xunits and subsize, in the adjunct header.
        period, unit, frame_length = struct.unpack_from(f"{order}dii", header, 264)
        mode, number = code.decode("latin-1")
        if kind // 1000 not in (_VECTOR, _FRAMES) or mode not in _MODES or number not in _NUMBERS:
            raise InputError(
                f"{path} is a Blue file of type {kind} and format {mode + number!r}. Save it as "
                f"type 1000 or 2000, complex (C) or scalar (S), in one of {', '.join(_NUMBERS)}."
            )
        if not (start.is_integer() and size.is_integer()):
            raise damaged(path, f"its samples are {size} bytes at byte {start}")
        framed, timed = kind // 1000 == _FRAMES, unit in (_NO_UNIT, _SECONDS)
        notes = [f"each row is a frame of {frame_length} samples"] if framed else []
        if not timed:
            notes.append(f"the samples run along Blue's unit {unit}, which is not time")
        recording = raw_recording(
            self._detached_samples() if detached else path,
            f"{_MODES[mode]}{_NUMBERS[number]}_{'le' if header[8:12] == b'EEEI' else 'be'}",
            [(int(start), int(size))],
            channels=frame_length if framed else 1,
            # With no unit, a step of 1 is only the default.
            sample_rate=rate_of_period(period) if timed and (unit or period != 1) else None,
            carrier=self._carrier(header, order),
            notes=notes,
        )
        return replace(recording, has_channels=False)

    def _header_path(self) -> Path | None:
        if _SIGNATURE.match(self.head):
            return self.path
        if self.path.suffix.lower() == _DETACHED:
            for suffix in (".tmp", ".prm", *self.suffixes):
                header = beside(self.path, self.path.stem + suffix)
                if header and _SIGNATURE.match(head_of(header)):
                    return header
        return None

    def _detached_samples(self) -> Path:
        name = self.path.stem + _DETACHED
        if samples := beside(self.path, name):
            return samples
        raise InputError(f"the samples of {self.path} are missing. Put {name} in the same folder.")

    def _carrier(self, header: bytes, order: str) -> float | None:
        """The keyword RF_FREQ, from the extended header or else the main one."""
        block, size = struct.unpack_from(f"{order}ii", header, 24)
        extended = self.bytes_at(block * _BLOCK_BYTES, size) if size > 0 else b""
        values = [
            (kind, value) for tag, kind, value in _keywords(extended, order) if tag == b"RF_FREQ"
        ]
        values += [(b"A", text) for text in re.findall(rb"\bRF_FREQ=([^\0]+)", header[164:256])]
        for kind, value in values:
            with suppress(KeyError, ValueError, struct.error):
                if kind == b"A":
                    return hertz(float(value.rstrip(b"\0")))
                return hertz(struct.unpack(order + _KEYWORD_NUMBERS[kind], value)[0])
        return None


def _keywords(extended: bytes, order: str) -> Iterator[tuple[bytes, bytes, bytes]]:
    """(tag, type, value) of each record: 8 bytes of lengths and type, the value, then the tag."""
    position = 0
    while position + 8 <= len(extended):
        length, overhead, tag_length, kind = struct.unpack_from(f"{order}ihBc", extended, position)
        if not 8 <= overhead <= length:
            return
        tag = position + 8 + length - overhead
        yield extended[tag : tag + tag_length].upper(), kind, extended[position + 8 : tag]
        position += length
