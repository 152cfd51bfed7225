"""Rohde & Schwarz .iq.tar files: an archive of the samples and an XML file that describes them."""

import math
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._binary import File
from afdmkit.formats._limits import damaged
from afdmkit.formats._raw import raw_recording
from afdmkit.formats._reader import Reader
from afdmkit.formats._recording import Recording
from afdmkit.formats._tar import Members, is_tar, members_of, metadata_at, span_of
from afdmkit.formats._views import Converted

_ROOT = "RS_IQ_TAR_FileFormat"
_FORMATS = {"complex": "c", "polar": "c", "real": "r"}
_NUMBERS = {"int8": "i8", "int16": "i16", "int32": "i32", "float32": "f32", "float64": "f64"}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


class IqTar(Reader):
    """Rohde & Schwarz .iq.tar: complex, real or polar, in volts, with any number of channels."""

    suffixes = (".iq.tar",)

    def recognises(self) -> bool:
        if not is_tar(self.head):
            return False
        suffixes = {path.suffix.lower() for path in members_of(File.at(self.path))}
        return ".xml" in suffixes and ".sigmf-meta" not in suffixes

    def open(self) -> Recording:
        file = File.at(self.path)
        members = members_of(file)
        path, root = _description(file, members)
        form, number = self._word(root, "Format", _FORMATS), self._word(root, "DataType", _NUMBERS)
        samples, channels = self._count(root, "Samples"), self._count(root, "NumberOfChannels", 1)
        scale = self._number(root.find("{*}ScalingFactor"), 1)
        name = (root.findtext("{*}DataFilename") or "").strip()
        offset, size = span_of(file, members, path.parent / name)
        parts = 1 if form == "real" else 2
        needed = samples * channels * parts * int(_NUMBERS[number][1:]) // 8
        if needed > size:
            raise damaged(file, f"{samples:,} samples need {needed:,} bytes; {name} has {size:,}")
        carriers = {self._hertz(element) for element in root.iterfind(".//{*}CenterFrequency")}
        notes = [f"{size - needed:,} bytes after the samples are left out"] if size > needed else []
        if len(carriers) > 1:
            notes.append("carrier is unknown, as the file gives several")
        recording = raw_recording(
            self.path,
            _FORMATS[form] + _NUMBERS[number],
            [(offset, needed)],
            channels=channels,
            scale=1 if form == "polar" else scale,
            sample_rate=self._hertz(root.find("{*}Clock")),
            carrier=carriers.pop() if len(carriers) == 1 else None,
            notes=notes,
        )
        if form != "polar":
            return recording
        cartesian = Converted(partial(_from_polar, scale), (recording._stored,), np.dtype(complex))
        return replace(recording, _stored=cartesian)

    def _word(self, root: ElementTree.Element, tag: str, choices: dict[str, str]) -> str:
        word = (root.findtext("{*}" + tag) or "").strip().lower()
        if word not in choices:
            raise InputError(
                f"{self.path}: {tag} is {word!r:.80}. It must be one of {', '.join(choices)}."
            )
        return word

    def _number(self, element: ElementTree.Element | None, default: float) -> float:
        if element is None:
            return default
        try:
            value = float(element.text or "")
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise damaged(self.path, f"{element.tag} is {element.text!r:.80}, not a number")
        return value

    def _count(self, root: ElementTree.Element, tag: str, default: int = 0) -> int:
        count = self._number(root.find("{*}" + tag), default)
        if count < 1 or count % 1:
            raise damaged(self.path, f"{tag} must be a whole number from 1")
        return int(count)

    def _hertz(self, element: ElementTree.Element | None) -> float:
        unit = "Hz" if element is None else element.get("unit", "Hz")
        if unit.lower() not in _HERTZ:
            raise damaged(self.path, f"a frequency has the unit {unit!r:.80}")
        return self._number(element, 0) * _HERTZ[unit.lower()]


def _description(file: File, members: Members) -> tuple[PurePosixPath, ElementTree.Element]:
    for path in members:
        if path.suffix.lower() == ".xml":
            try:
                root = ElementTree.fromstring(metadata_at(file, members, path))
            except (ElementTree.ParseError, LookupError) as error:
                raise damaged(file, f"{path}: {error}") from None
            if root.tag.endswith(_ROOT):
                return path, root
    raise InputError(f"{file} is an archive with no {_ROOT} and no SigMF in it. Unpack it first.")


def _from_polar(scale: float, pairs: Array) -> Array:
    """The factor scales the magnitude alone; the phase is in radians."""
    return np.asarray(scale * pairs.real * np.exp(1j * pairs.imag))
