"""From time frames to what a radio sends: bursts, their level, and the file."""

import math
from pathlib import Path
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, param, radio, settings_of
from afdmkit.formats import SampleWriter
from afdmkit.model import DelayModel
from afdmkit_blocks._general import Array, check_hertz
from afdmkit_blocks._resampler import SAMPLES_AT_ONCE

# Gaussian noise passes this many standard deviations once in 4e11 values.
_HEADROOM = 7
# A pulse's peaks lie between samples, so they are sought at this many points per sample.
_PEAK_OVERSAMPLING = 8


class Bursts(Block):
    """Join time frames into a stream of samples, in bursts with a preamble and silence.

    `in` takes time frames, shape (prefix + N,), and `out` gives one sample per item. Half of a gap
    comes before each burst and half after, so the signal can be played in a loop. The layout's
    preamble, if it has one, is sent at the frames' mean power. A "frame_start" tag marks each
    frame's first sample.

    Examples:
        >>> from afdmkit_blocks import Bursts
        >>> Bursts(frames=2, gap=2)([[1, 2], [3, 4], [5, 6]]).real
        array([0., 1., 2., 3., 4., 0., 0., 5., 6., 0.])
    """

    category = "transmitter"
    inputs = (Port("in", "time frames"),)
    outputs = (Port("out", "samples"),)
    variable_rate = True
    keeps_facts = "all"

    frames: int = param(10, "The number of frames in a burst; the last burst may have fewer.", ge=1)
    gap: int = param(0, "The silence between two bursts.", ge=0, le=2**22, unit="samples")

    _opening: Array
    _closing: Array

    def describe(self, frames: Stream) -> Stream:
        self._opening = np.concatenate([np.zeros(self.gap // 2), _sent_preamble(frames)])
        self._closing = np.zeros(self.gap - self.gap // 2, complex)
        return frames.derive("samples", complex, ())

    @property
    def max_batch(self) -> int:  # type: ignore[override]
        """Long gaps make the output far larger than the input."""
        return max(SAMPLES_AT_ONCE * self.frames // max(self.gap, 1), 1)

    def work(self, frames: Array) -> Array:
        pieces, starts, length = [], [], 0
        for number, frame in enumerate(frames, self.batch.start):
            if number % self.frames == 0:
                pieces.append(self._opening)
                length += len(self._opening)
            starts.append(length)
            self.batch.tag(length, "frame_start")
            pieces.append(frame)
            length += len(frame)
            if (number + 1) % self.frames == 0:
                pieces.append(self._closing)
                length += len(self._closing)
        for position, key, value in self.batch.tags:
            self.batch.tag(starts[position], key, value)
        return np.concatenate(pieces)

    def finish(self) -> Array | None:
        return self._closing if self.batch.start % self.frames else None


def _sent_preamble(frames: Stream) -> Array:
    """The preamble at the frames' mean power, and the silence after it."""
    preamble = facts.PREAMBLE.get(frames)
    if preamble is None:
        return np.empty(0, complex)
    layout = link_of(frames).layout
    power = (np.sum(np.abs(layout.pilot) ** 2) + layout.data_count) / layout.n
    return np.pad(math.sqrt(power) * preamble, (0, facts.PREAMBLE_GAP.get(frames, 0)))


class Backoff(Block):
    """Scale a transmitter's samples so that I and Q stay within a radio's range.

    One gain serves the whole stream. It leaves room for the highest peak of the shaped pilot or
    preamble, plus seven standard deviations of the data. Each item is one complex sample.

    Examples:
        >>> from afdmkit_blocks import Afdm, Backoff, NoPilot
        >>> layout = NoPilot().describe(Afdm().describe())
        >>> Backoff(peak=0.9)([1, -1], **layout.facts).real.round(3)  # 0.9 / (7 sqrt(1 / 2))
        array([ 0.182, -0.182])
    """

    category = "transmitter"
    inputs = (Port("in", "samples"),)
    outputs = (Port("out", "samples"),)

    peak: float = param(
        0.9, "The value that I and Q never exceed, where a radio's full scale is 1.", gt=0, le=1
    )

    _gain: float

    def describe(self, samples: Stream) -> Stream:
        link, preamble = link_of(samples), _sent_preamble(samples)
        frame = link.waveform.modulate(link.layout.pilot, facts.PREFIX.of(samples))
        # This order holds each kind of seam, where a pulse may overshoot.
        known = np.concatenate([preamble, frame, frame, preamble])
        if facts.OVERSAMPLING.get(samples, 1) > 1:
            shaper = radio.Resampler(1 / _PEAK_OVERSAMPLING, facts.ROLLOFF.get(samples, 0))
            known = np.concatenate([shaper.push(known), shaper.flush()])
        # Data may crowd into few samples, as OTFS's does, or into I alone, as BPSK can.
        deviation = 1 if link.layout.constellation.real else math.sqrt(0.5)
        highest = np.abs(known).max() + _HEADROOM * deviation * link.layout.data.any()
        self._gain = self.peak / highest if highest else 1
        return samples.derive(dtype=complex)

    def work(self, samples: Array) -> Array:
        scaled = np.multiply(samples, self._gain, dtype=complex)
        parts = scaled.view(float)
        if max(parts.max(initial=0), -parts.min(initial=0)) > self.peak * (1 + 1e-12):
            self.warn("some samples are clipped. Is the data random, and of unit power?")
        parts.clip(-self.peak, self.peak, out=parts)
        return scaled


class FileSink(Block):
    """Write a stream of complex samples to a raw or SigMF file.

    The file appears once it is complete. SigMF also keeps the sample rate, the carrier, the gaps
    and the frame's settings, which `receiver` reads. An existing file is replaced only by a run
    that is forced.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import FileSink
        >>> FileSink(sink="samples.cf32")([0.5 + 0.25j, 0.25 - 0.5j])
        >>> np.fromfile("samples.cf32", np.complex64).tolist()
        [(0.5+0.25j), (0.25-0.5j)]
    """

    category = "files"
    inputs = (Port("in", "samples"),)
    outputs = ()

    sink: str = param(
        help="The file to write: .sigmf-meta, .sigmf, or a raw format such as .cf32 or .ci16.",
        path=True,
    )
    sample_rate: float | Literal["auto"] = param(
        "auto", "The sample rate to store; auto is the stream's.", gt=0, unit="Hz"
    )
    delay_model: DelayModel | Literal["auto"] = param(
        "auto",
        "The delay model to store for the receiver; auto is a simulated channel's, and otherwise "
        "centered.",
    )

    _header: dict[str, Any]
    _writer: SampleWriter

    def describe(self, samples: Stream) -> tuple[()]:
        if not self.sink:
            raise InputError("no file is named. Add --set sink=FILE.sigmf-meta.")
        if samples.shape:
            raise InputError(f"it takes one channel of samples, not {samples}.")
        if not self.written_files()[0].parent.is_dir():
            raise InputError(f"cannot write {self.sink}: its folder does not exist. Create it.")
        rate = facts.SAMPLE_RATE.get(samples) if self.sample_rate == "auto" else self.sample_rate
        if self.sample_rate != "auto":
            check_hertz(self, "sample_rate", self.sample_rate)
        chosen = {} if self.delay_model == "auto" else {"delay_model": self.delay_model}
        self._header = {
            "sample_rate": rate,
            "carrier": facts.CARRIER.get(samples),
            "settings": settings_of(samples) | chosen,
        }
        return ()

    def written_files(self) -> tuple[Path, ...]:
        return SampleWriter.paths(self.sink)

    def start(self) -> None:
        self._writer = SampleWriter(self.sink, **self._header)

    def work(self, samples: Array) -> None:
        for position, key, lost in self.batch.tags:
            if key == "gap" and self.batch.start + position:
                missing = int(lost) if isinstance(lost, int | float) else None
                self._writer.gaps.append((self.batch.start + position, missing))
        self._writer.write(samples)

    def finish(self) -> None:
        if not self.batch.start:
            raise InputError(f"no samples came, so {self.sink} is not written.")
        self._writer.close()
        for note in self._writer.notes:
            self.warn(note)

    def on_exit(self) -> None:
        if hasattr(self, "_writer"):
            self._writer.discard()
            del self._writer
