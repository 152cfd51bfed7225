"""The source that reads radio recordings."""

import json
import math
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Literal

from afdmkit import Block, Capture, InputError, Port, Stream, Tag, param, settings_of
from afdmkit.formats import Recording, array_recording, is_capture, open_recording
from afdmkit_blocks._general import Array, check_hertz
from afdmkit_blocks._stored_settings import receiver_settings

# A capture stores rows, so its columns are taken from a copy in memory.
_MOST_TRANSPOSED = 2**25
# This many samples from each end tell a replay whether it has the same recording.
_MARKED_SAMPLES = 1024


class FileSource(Block):
    """Stream samples from a recording: raw, SigMF, WAV, MATLAB, HDF5 or any other with a reader.

    `out` gives one complex sample per item, or one from each antenna. A "gap" tag marks the sample
    after a discontinuity, with the number lost if the file knows it. A "padding" tag marks the
    first of that many samples that only fill space.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import FileSource
        >>> np.array([1j, 2], np.complex64).tofile("two.cf32")
        >>> FileSource(source="two.cf32")()
        array([0.+1.j, 2.+0.j])
    """

    category = "files"
    inputs = ()
    outputs = (Port("out", "samples"),)
    local = True

    source: str = param(help="The recording.", path=True)
    dataset: str = param("", "The array to read, if there are several; I,Q joins two.")
    raw_type: str = param("", "Such as cf32, ci16 or cu8, if a raw file's name does not say.")
    iq_axis: int | Literal["off"] = param(
        "off", "The axis of 2 that holds I and Q in a real array."
    )
    time_axis: Literal[0, 1, "both", "columns", "auto"] = param(
        "auto",
        "The axis of a 2-D array along which time runs; both reads it row after row, and columns "
        "column after column.",
    )
    channel: int | Literal["auto"] = param(
        "auto", "Which channel of several, or an array's first.", ge=0
    )
    sample_rate: float | Literal["auto"] = param("auto", "Auto is the file's.", gt=0, unit="Hz")
    carrier: float | Literal["auto"] = param("auto", "Auto is the file's.", gt=0, unit="Hz")
    like: str = param("", "A file whose frame settings this recording shares.", path=True)
    antennas: int = param(1, "Read this many channels together, as a line of antennas.", ge=1)

    _read_rows: Callable[[int, int], Array]
    _read: Callable[[int, int], Array]
    _length: int
    _tags: list[Tag]

    def describe(self) -> Stream:
        if not self.source:
            raise InputError("no recording is named. Add --set source=FILE.")
        shape, is_complex, facts = self._open_capture() if is_capture(self.source) else self._open()
        if not is_complex:
            raise InputError(
                f"{self.source} holds real numbers of shape {shape}. If an axis of 2 holds I "
                "and Q, set iq_axis to it; if two arrays do, set dataset to NAME,NAME."
            )
        self._choose_samples(shape, facts.pop("has_channels", False))
        for name, given in (("sample_rate", self.sample_rate), ("carrier", self.carrier)):
            if given != "auto":
                if facts.get(name) not in (None, given):
                    self.warn(
                        f"{name} is set to {given:g} Hz, but the file says {facts[name]:g} Hz."
                    )
                elif facts.get(name) is None:
                    check_hertz(self, name, given)
                facts[name] = given
        count = min(_MARKED_SAMPLES, self._length)
        ends = [self._read(start, count) for start in (0, self._length - count)]
        checksum = zlib.crc32(b"".join(part.tobytes() for part in ends))
        facts["has_channels"] = self.antennas > 1 or None
        known = {name: value for name, value in facts.items() if value is not None}
        return Stream(
            "samples",
            complex,
            (self.antennas,) if self.antennas > 1 else (),
            source_mark=f"{self._length} samples, {checksum:08x}",
            **known,
        )

    def suggested_settings(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return receiver_settings(self.describe(), self.like, given, self.warn)

    def limit(self) -> int:
        return self._length

    def work(self) -> Array:
        self.batch.tag_from(self._tags)
        return self._read(self.batch.start, self.batch.count)

    def _open(self) -> tuple[tuple[int, ...], bool, dict[str, Any]]:
        recording = self._open_dataset(self.dataset)
        if recording.dtype.kind != "c" and self.dataset:
            # Samples are complex, so whoever names I means its Q too.
            with suppress(InputError):
                recording = self._open_dataset(f"{self.dataset},")
        if len(recording.shape) == 2 and self.time_axis == "columns":
            recording = recording.transposed()
        elif len(recording.shape) == 2 and self.time_axis == "both" and self._is_matlab:
            self.warn(
                "the matrix is read row after row. If each column is a frame, as is usual in "
                "MATLAB, set time_axis to columns."
            )
        for note in recording.notes:
            self.warn(note)
        self._read_rows = recording.read
        self._tags = [Tag(*mark) for mark in recording.marks]
        facts = {
            name: getattr(recording, name) for name in ("sample_rate", "carrier", "has_channels")
        }
        facts["delay_model"] = recording.settings.get("delay_model")
        if recording.settings:
            facts["stored_settings"] = json.dumps(dict(recording.settings))
        return recording.shape, recording.dtype.kind == "c", facts

    def _open_dataset(self, dataset: str) -> Recording:
        return open_recording(
            self.source,
            dataset=dataset or None,
            raw_type=self.raw_type or None,
            iq_axis=None if self.iq_axis == "off" else self.iq_axis,
        )

    @property
    def _is_matlab(self) -> bool:
        return self.source.lower().endswith(".mat")

    def _open_capture(self) -> tuple[tuple[int, ...], bool, dict[str, Any]]:
        stored = Capture(self.source).stream(self.dataset or "samples")
        kind, facts = stored.description.kind, stored.description.facts
        if kind not in ("samples", "time frames"):
            raise InputError(f"that stream holds {kind}, not samples. Use `afdmkit replay`.")
        self._read_rows = lambda start, count: stored[start : start + count]
        self._tags = [tag for tag in stored.tags if tag.key in ("gap", "padding")]
        known = (
            "sample_rate",
            "carrier",
            "has_channels",
            "delay_model",
            "rolloff",
            "independent_frames",
        )
        kept = {name: facts.get(name) for name in known}
        if settings := settings_of(stored.description):
            kept["stored_settings"] = json.dumps(settings)
        if len(stored.shape) == 2 and self.time_axis == "columns":
            if math.prod(stored.shape) > _MOST_TRANSPOSED:
                raise InputError(
                    f"a capture is read by columns only up to {_MOST_TRANSPOSED:,} samples. "
                    "Name the file that it was imported from."
                )
            columns = array_recording(stored[:]).transposed()
            self._read_rows, self._tags = columns.read, []
            return columns.shape, stored.dtype.kind == "c", kept
        return stored.shape, stored.dtype.kind == "c", kept

    def _choose_samples(self, shape: tuple[int, ...], has_channels: bool) -> None:
        """Settle which values of the array are the samples."""
        self._length, self._read = shape[0], self._read_rows
        if self.antennas > 1 and (len(shape) == 1 or self.time_axis in ("both", "columns")):
            raise InputError(
                f"{self.source} is read as one channel, so it cannot feed {self.antennas} "
                "antennas. Give a recording with a channel for each, or set antennas = 1."
            )
        if len(shape) == 1 and self.channel in ("auto", 0):
            return
        if len(shape) != 2:
            raise InputError(
                f"{self.source} has shape {shape}; it must be a vector, or 2-D to have channels."
            )
        axis = 0 if has_channels and self.time_axis == "auto" else self.time_axis
        if axis == "auto":
            raise InputError(
                f"{self.source} has shape {shape}. Set time_axis to 0 ({shape[1]} channels), to 1 "
                f"({shape[0]} channels), or to both (one recording, row after row). For one "
                "recording, column after column, set it to columns."
            )
        if axis == "both" or axis == "columns":
            self._length, self._read = (
                shape[0] * shape[1],
                lambda *span: self._across(shape[1], *span),
            )
            self._tags = [
                Tag(tag.position * shape[1], tag.key, _scaled(tag, shape[1])) for tag in self._tags
            ]
            return
        channels = shape[1 - axis]
        channel = 0 if self.channel == "auto" and channels == self.antennas else self.channel
        if channel == "auto" or channel + self.antennas > channels:
            last = channels - self.antennas
            choose = f"Set channel, from 0 to {last}. Or set" if last >= 0 else "Set"
            raise InputError(
                f"{self.source} has {channels} channels. {choose} antennas = {channels}, to use "
                "them all as an array."
            )
        several = self.antennas > 1
        if axis == 0:
            chosen = slice(channel, channel + self.antennas) if several else channel
            self._read = lambda start, count: self._read_rows(start, count)[:, chosen]
        else:
            rows = self._read_rows(channel, self.antennas)
            row = rows.T if several else rows[0]
            self._length, self._tags = len(row), []
            self._read = lambda start, count: row[start : start + count]

    def _across(self, width: int, start: int, count: int) -> Array:
        first, skipped = divmod(start, width)
        rows = self._read_rows(first, -(-(skipped + count) // width))
        return rows.ravel()[skipped : skipped + count]


def _scaled(tag: Tag, width: int) -> int | None:
    return tag.value * width if isinstance(tag.value, int) else None
