"""What SigMF metadata say about the samples, checked."""

import json
import re
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from afdmkit._errors import InputError
from afdmkit.formats._recording import Gap, gaps_within
from afdmkit.formats._samples import pair_of

# The core namespace cannot say that an unknown number of samples was lost.
GAP_KEY = "afdmkit:gap"
SETTINGS_KEY = "afdmkit:settings"
_OWN_EXTENSION = "afdmkit"
_MAX_SETTING_DEPTH = 4
_DATATYPE = re.compile(r"([cr])(?:([iu]8)(?:_[lb]e)?|(f32|f64|[iu]16|[iu]32)_([lb])e)")
_DATETIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,30}))?Z")


@dataclass(frozen=True)
class Segment:
    """One entry of `captures`; `start` is its first row."""

    start: int
    header_bytes: int
    global_index: int | None
    frequency: float | None
    time: str
    marked_gap: bool


class Metadata:
    """The fields of a .sigmf-meta file that bear on reading its samples."""

    def __init__(self, text: str, origin: str) -> None:
        self.origin = origin
        document = self._parse(text)
        top = document["global"]
        self.dtype = self._dtype(top.get("core:datatype"))
        self.channels = self._count(top, "core:num_channels", least=1)
        self.trailing_bytes = self._count(top, "core:trailing_bytes")
        self.sample_rate = self._number(top, "core:sample_rate")
        if self.sample_rate is not None and self.sample_rate <= 0:
            raise self._wrong("core:sample_rate", self.sample_rate, "a positive number of Hz")
        self.sha512 = str(top.get("core:sha512") or "").lower()
        self.dataset = top.get("core:dataset")
        if self.dataset is not None and not _is_file_name(self.dataset):
            raise self._wrong("core:dataset", self.dataset, "a file in the same folder, by name")
        self._refuse_required_extensions(top)
        self.settings = self._settings(top.get(SETTINGS_KEY))
        captures = self._objects(document, "captures") or [{}]
        # Writers differ on whether indices include core:offset; the first capture shows which.
        offset = self._count(top, "core:offset")
        self._base = offset if self._count(captures[0], "core:sample_start") >= offset else 0
        self.segments = [self._segment(capture) for capture in captures]
        for before, after in pairwise(self.segments):
            if after.start < before.start:
                raise self._wrong("core:sample_start", after.start + self._base, "in rising order")
        ends = [
            self._count(note, "core:sample_start") + self._count(note, "core:sample_count")
            for note in self._objects(document, "annotations")
        ]
        self.annotated_rows = max(ends, default=0) - self._base

    def gaps(self, length: int) -> tuple[Gap, ...]:
        found = (self._gap(before, after) for before, after in pairwise(self.segments))
        return gaps_within(filter(None, found), length)

    def _gap(self, before: Segment, after: Segment) -> Gap | None:
        counted = before.global_index is not None or after.global_index is not None
        lost = self._lost_before(after) - self._lost_before(before)
        if lost:
            return Gap(after.start, lost if lost > 0 else None)
        if after.marked_gap or (not counted and self._clock_jumps(before, after)):
            return Gap(after.start, None)
        if len({before.frequency, after.frequency} - {None}) == 2:
            return Gap(after.start, 0 if counted else None)
        return None

    def _lost_before(self, segment: Segment) -> int:
        index = segment.global_index
        return 0 if index is None else index - segment.start - self._base

    def _clock_jumps(self, before: Segment, after: Segment) -> bool:
        """Whether two timestamps are further from the sample count than their digits explain."""
        first, second = _seconds(before.time), _seconds(after.time)
        if not (first and second and self.sample_rate):
            return False
        period = 1 / Fraction(self.sample_rate)
        error = abs(second[0] - first[0] - (after.start - before.start) * period)
        return error >= max(first[1], second[1], period)

    def _parse(self, text: str) -> dict[str, Any]:
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self.origin} is not valid JSON: {error}. Correct it.") from None
        if not isinstance(document, dict) or not isinstance(document.get("global"), dict):
            raise InputError(
                f'{self.origin} has no "global" object, so it does not describe a SigMF '
                "recording. Open the recording's own .sigmf-meta file."
            )
        return document

    def _refuse_required_extensions(self, top: dict[str, Any]) -> None:
        for extension in self._objects(top, "core:extensions"):
            name = extension.get("name")
            if extension.get("optional") is False and name != _OWN_EXTENSION:
                raise InputError(
                    f"{self.origin} requires the SigMF extension {name!r:.80}, which afdmkit does "
                    'not read. If the samples make sense without it, set its "optional" to true.'
                )

    def _settings(self, settings: object) -> dict[str, Any]:
        if settings is None:
            return {}
        if not isinstance(settings, dict):
            raise self._wrong(SETTINGS_KEY, settings, "an object of names and values")
        for name, value in settings.items():
            if not _is_plain(value, _MAX_SETTING_DEPTH):
                expected = "a finite number, text, true, false, or a list or table of those"
                raise self._wrong(f"{name!r:.80} in {SETTINGS_KEY}", value, expected)
        return settings

    def _segment(self, capture: dict[str, Any]) -> Segment:
        counted = capture.get("core:global_index") is not None
        return Segment(
            start=self._count(capture, "core:sample_start") - self._base,
            header_bytes=self._count(capture, "core:header_bytes"),
            global_index=self._count(capture, "core:global_index") if counted else None,
            frequency=self._number(capture, "core:frequency"),
            time=str(capture.get("core:datetime")),
            marked_gap=capture.get(GAP_KEY) is True,
        )

    def _dtype(self, name: object) -> np.dtype[Any]:
        match = _DATATYPE.fullmatch(str(name).strip().lower())
        if not match:
            expected = "c or r, then i8 or u8, or f32, f64, i16, u16, i32 or u32 with _le or _be"
            raise self._wrong("core:datatype", name, expected)
        kind, byte, wide, order = match.groups()
        number = byte or wide
        part = f"{'>' if order == 'b' else '<'}{number[0]}{int(number[1:]) // 8}"
        return pair_of(part) if kind == "c" else np.dtype(part)

    def _objects(self, parent: dict[str, Any], key: str) -> list[Any]:
        items = parent.get(key) or []
        # MATLAB's jsonencode writes a list of one struct as that struct.
        items = [items] if isinstance(items, dict) else items
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise self._wrong(key, items, "a list of objects")
        return items

    def _number(self, parent: dict[str, Any], key: str) -> float | None:
        value = parent.get(key)
        if value is None:
            return None
        if type(value) not in (int, float) or not abs(value) < 1e300:
            raise self._wrong(key, value, "a finite number, without quotes")
        return float(value)

    def _count(self, parent: dict[str, Any], key: str, least: int = 0) -> int:
        value = parent.get(key)
        if value is None:
            return least
        if type(value) not in (int, float) or not least <= value < 2**64 or value % 1:
            raise self._wrong(key, value, f"a whole number from {least}, without quotes")
        return int(value)

    def _wrong(self, key: str, value: object, expected: str) -> InputError:
        return InputError(f"{self.origin}: {key} is {value!r:.80}. It must be {expected}.")


def _is_plain(value: object, depth: int) -> bool:
    """Whether a flowgraph file could hold `value`, within `depth` levels of brackets."""
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e300)


def _is_file_name(name: object) -> bool:
    return isinstance(name, str) and name.strip(".") != "" and not re.search(r"[/\\:\0]", name)


def _seconds(timestamp: str) -> tuple[Fraction, Fraction] | None:
    """A timestamp in seconds, and the value of its last digit."""
    if not (match := _DATETIME.fullmatch(timestamp)):
        return None
    try:
        whole = int(datetime.fromisoformat(match[1] + "Z").timestamp())
    except ValueError:
        return None
    digits = match[2] or ""
    step = Fraction(1, 10 ** len(digits))
    return whole + int(digits or 0) * step, step
