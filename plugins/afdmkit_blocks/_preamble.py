"""The known samples in front of a burst, defined once for transmitter and receiver."""

from pathlib import Path
from typing import Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, param
from afdmkit.formats import open_recording
from afdmkit.model import zadoff_chu
from afdmkit_blocks._general import Array, complex_values

_MAX_SAMPLES = 2**16


class Preamble(Block):
    """Declare the known samples that precede each burst, so that a receiver can find it.

    `in` takes a frame layout, and `out` is that layout with the preamble added to its description.
    The transmitter and the synchroniser both read it there. The samples are at the waveform's rate,
    and are scaled to unit power.

    Examples:
        >>> from afdmkit import facts
        >>> from afdmkit_blocks import Afdm, Preamble, ZadoffChu
        >>> layout = ZadoffChu().describe(Afdm().describe())
        >>> facts.PREAMBLE.of(Preamble(sequence="zadoff_chu", length=31).describe(layout)).shape
        (62,)
    """

    category = "front end"
    inputs = (Port("in", "layout", facts_only=True),)
    outputs = (Port("out", "layout"),)

    sequence: Literal["off", "zadoff_chu"] | list[float | list[float]] | str = param(
        "",
        "The samples: zadoff_chu, a file, or a list of numbers or [re, im] pairs. By default "
        "there is no preamble.",
        path=True,
    )
    length: int = param(
        139, "The number of samples in the Zadoff-Chu sequence.", ge=2, le=_MAX_SAMPLES
    )
    root: int = param(
        25,
        "The Zadoff-Chu sequence's root, which must be coprime with its length.",
        ge=1,
        le=_MAX_SAMPLES,
    )
    repeats: int | Literal["auto"] = param(
        "auto",
        "How many copies are sent in a row; auto is 2 for zadoff_chu, and otherwise 1.",
        ge=1,
        le=_MAX_SAMPLES,
    )
    gap: int = param(
        0, "The silence between the preamble and the first frame.", ge=0, le=2**20, unit="samples"
    )

    def describe(self, layout: Stream) -> Stream:
        # A flowgraph file puts its folder in front of any text that may be a path.
        word = Path(self.sequence).name.lower() if isinstance(self.sequence, str) else None
        if self.sequence == "" or word == "off":
            return layout
        if word == "zadoff_chu":
            once, repeats = zadoff_chu(self.length, self.root), 2
        else:
            once, repeats = self._given_samples(), 1
        repeats = repeats if self.repeats == "auto" else self.repeats
        _require_size(len(once) * repeats)
        peak = np.abs(once).max()
        if not 0 < peak < np.inf:
            raise InputError("a preamble's samples must be finite, and not all zero.")
        unit = once / peak / np.sqrt(np.mean(np.abs(once / peak) ** 2))
        return layout.derive(preamble=np.tile(unit, repeats), preamble_gap=self.gap)

    def _given_samples(self) -> Array:
        if isinstance(self.sequence, str):
            return _read(Path(self.sequence))
        return complex_values(self.sequence, "each sample of a preamble")


def _read(path: Path) -> Array:
    if not path.exists() and not path.suffix:
        raise InputError(
            f"the preamble {path.name!r} is no file and no known sequence. Give zadoff_chu, a file "
            "of samples, or a list."
        )
    recording = open_recording(path)
    if recording.dtype.kind != "c" and recording.shape[1:] == (2,):
        recording = open_recording(path, iq_axis=1)
    if recording.shape[1:] not in ((), (1,)):
        raise InputError(f"{path} has shape {recording.shape}; a preamble is a vector of samples.")
    _require_size(recording.shape[0])
    return recording.read(0, recording.shape[0]).ravel().astype(complex)


def _require_size(samples: int) -> None:
    if not 2 <= samples <= _MAX_SAMPLES:
        raise InputError(f"a preamble has from 2 to {_MAX_SAMPLES} samples, not {samples}.")
