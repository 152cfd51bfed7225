"""GNU Radio's File Meta Sink: segments of samples, each with a header inline or in FILE.hdr."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from afdmkit._errors import InputError
from afdmkit.formats._binary import File, beside, head_of
from afdmkit.formats._limits import MAX_HEADER_BYTES, damaged
from afdmkit.formats._pmt import Unpacker
from afdmkit.formats._raw import raw_recording
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Gap, Recording
from afdmkit.formats._samples import hertz

_FIXED_BYTES = 149
_SIGNATURE = re.compile(rb"[\x07\x09]\x07\x02\0.{0,140}\x02\0\x07rx_rate", re.DOTALL)
_NUMBERS = {0: "i8", 1: "i16", 2: "i32", 3: "i32", 4: "i64", 5: "f32", 6: "f64"}
_DETACHED = ".hdr"
_MAX_SEGMENTS = 10**6


@dataclass(frozen=True)
class _Segment:
    start: int
    size: int
    number: str
    is_complex: bool
    item_bytes: int
    rate: float | None
    carrier: float | None
    time: Fraction

    @property
    def items(self) -> int:
        return self.size // self.item_bytes


class MetaSink(Reader):
    """GNU Radio's File Meta Sink, with inline or detached headers. Jumps in rx_time are gaps."""

    def recognises(self) -> bool:
        return self._header_path() is not None

    def open(self) -> Recording:
        headers = self._header_path() or self.path
        detached = headers.suffix.lower() == _DETACHED
        samples = File.at(headers.with_suffix("") if detached else headers)
        segments = list(_segments(File.at(headers), samples))
        notes = []
        # The sink writes a segment's size only when that segment ends.
        last = segments[-1]
        unlisted = samples.size - last.start - last.size
        if unlisted > 0 and not last.size:
            segments[-1] = replace(last, size=unlisted)
            notes.append("the sink was not closed, so its last segment is read to the end")
        elif unlisted > 0:
            notes.append(f"{unlisted:,} bytes after the last segment are left out")
        segments = [segment for segment in segments if segment.size] or segments
        first = segments[0]
        if len({(one.number, one.is_complex, one.item_bytes) for one in segments}) > 1:
            raise damaged(headers, "its segments differ in type")
        sample_bytes = int(first.number[1:]) // 8 * (2 if first.is_complex else 1)
        if first.item_bytes % sample_bytes:
            raise InputError(
                f"{headers} declares {'complex' if first.is_complex else 'real'} {first.number} "
                f"in items of {first.item_bytes} bytes. Correct the sink's type and record again."
            )
        width = first.item_bytes // sample_bytes
        if width > 1:
            notes.append(f"each row is one of the sink's vectors of {width}")
        notes += _relative_rate(segments)
        recording = raw_recording(
            samples.path,
            ("c" if first.is_complex else "r") + first.number,
            [(segment.start, segment.size) for segment in segments],
            channels=width,
            sample_rate=_constant("sample_rate", {one.rate for one in segments}, notes),
            carrier=_constant("carrier", {one.carrier for one in segments}, notes),
            gaps=list(_gaps(segments)),
            notes=notes,
        )
        return replace(recording, has_channels=False)

    def _header_path(self) -> Path | None:
        if _SIGNATURE.match(self.head):
            return self.path
        headers = beside(self.path, self.path.name + _DETACHED)
        return headers if headers and _SIGNATURE.match(head_of(headers)) else None


def _segments(headers: File, samples: File) -> Iterator[_Segment]:
    inline, position, start = headers == samples, 0, 0
    with headers.open() as stream:
        for _ in range(_MAX_SEGMENTS):
            header_bytes, segment = _header(headers, stream, position)
            position += header_bytes
            yield replace(segment, start=position if inline else start)
            start += segment.size
            position += segment.size if inline else 0
            if position >= headers.size:
                return
            stream.seek(position)
            if inline and not segment.size and not _SIGNATURE.match(stream.read(_FIXED_BYTES)):
                return
    raise InputError(
        f"{headers} is over the limit of {_MAX_SEGMENTS:,} segments. Record with fewer tags."
    )


def _header(file: File, stream: BinaryIO, position: int) -> tuple[int, _Segment]:
    """The length of the header at `position`, extra dictionary included, and what it says."""
    stream.seek(position)
    try:
        fields = Unpacker(stream.read(_FIXED_BYTES)).dictionary()
        length, size, item_bytes = (int(fields[key]) for key in ("strt", "bytes", "size"))
        if not _FIXED_BYTES <= length <= MAX_HEADER_BYTES or size < 0 or item_bytes < 1:
            raise ValueError("a size is out of range")
        extra = Unpacker(stream.read(length - _FIXED_BYTES) or b"\6").dictionary()
        seconds, fraction = fields["rx_time"]
        return length, _Segment(
            start=0,
            size=size,
            number=_NUMBERS[fields["type"]],
            is_complex=bool(fields["cplx"]),
            item_bytes=item_bytes,
            rate=hertz(fields["rx_rate"]),
            carrier=hertz(extra.get("rx_freq")),
            time=Fraction(seconds) + Fraction(fraction),
        )
    except (ValueError, KeyError, TypeError, OverflowError, struct.error) as error:
        raise damaged(file, f"GNU Radio's header at byte {position:,}: {error}") from None


def _constant(fact: str, values: set[float | None], notes: list[str]) -> float | None:
    known = sorted(value for value in values if value)
    if len(known) > 1:
        notes.append(f"{fact} is unknown, as it varies from {known[0]:.12g} to {known[-1]:.12g} Hz")
    return known[0] if len(known) == 1 else None


def _relative_rate(segments: list[_Segment]) -> list[str]:
    """With no rx_rate tag, the sink applies its relative rate to its times but not to its rate."""
    steps = [(after.time - before.time, before.items) for before, after in pairwise(segments)]
    rates = {f"{float(items / time):.9g}" if time > 0 else "" for time, items in steps}
    if segments[0].time or len(steps) < 2 or len(rates) > 1:
        return []
    rate = rates.pop()
    if rate in ("", f"{segments[0].rate or 0:.9g}"):
        return []
    return [
        f"the times advance as at {rate} Hz. If the sink had a relative rate, that is the true "
        "sample_rate, and the gaps are false"
    ]


def _gaps(segments: list[_Segment]) -> Iterator[Gap]:
    """Where a new rx_time departs from the count of samples, or the radio is retuned.

    A header that another tag began repeats the time before it, and the sink counts on from that
    stale time. Neither tells anything, so the true time is counted on from the last fresh one.
    """
    row, due = 0, segments[0].time
    for before, after in pairwise(segments):
        row += before.items
        lost = 0
        if before.rate:
            rate = Fraction(before.rate)
            due += before.items / rate
            if round((after.time - before.time) * rate) not in (0, before.items):
                lost, due = round((after.time - due) * rate), after.time
        if before.rate != after.rate or lost < 0:
            yield Gap(row, None)
        elif lost or len({before.carrier, after.carrier} - {None}) == 2:
            yield Gap(row, lost)
