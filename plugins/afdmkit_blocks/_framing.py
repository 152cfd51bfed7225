"""Between a radio's samples and frames."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, Tag, facts, link_of, param, radio
from afdmkit.model import ConstellationName, DelayModel
from afdmkit_blocks._general import Array

_RETUNED = "the radio's rate or carrier changed while the frame was under way"
# A pilot with under this share of its samples above this share of its peak is a train of pulses.
_PULSE_DUTY, _PULSE_FLOOR = 0.1, 1e-6
# A start this close to a resampled sample, in samples, is on it.
_ON_A_SAMPLE = 1e-3


class FramesToSamples(Block):
    """Send frames one after another, as one stream of samples.

    `in` takes time frames, shape (prefix + N,), and `out` gives one sample per item. For an array,
    each item holds one sample of every antenna. A "frame_start" tag marks each frame's first.

    Examples:
        >>> from afdmkit_blocks import FramesToSamples
        >>> FramesToSamples()([[1j, 2], [3, 4]])
        array([0.+1.j, 2.+0.j, 3.+0.j, 4.+0.j])
    """

    category = "transmitter"
    inputs = (Port("in", "time frames"),)
    outputs = (Port("out", "samples"),)
    keeps_facts = "all"

    _width: int

    def describe(self, frames: Stream) -> Stream:
        self._width = frames.shape[-1]
        if facts.INDEPENDENT_FRAMES.get(frames):
            self.inform(
                "the channel's frames are independent trials: the Doppler phase restarts in each, "
                "so these samples are no time series. Set the channel's burst for one."
            )
        samples = frames.derive("samples", shape=frames.shape[:-1], burst=None)
        return samples.derive(has_channels=True) if samples.shape else samples

    def rates(self) -> dict[str, int]:
        return {"out": self._width}

    def work(self, frames: Array) -> Array:
        for frame in range(len(frames)):
            self.batch.tag(frame * self._width, "frame_start")
        return np.moveaxis(frames, -1, 1).reshape(-1, *frames.shape[1:-1])


class _Cutter(Block):
    """Cuts frames out of runs of samples, never across a gap or padding."""

    category = "receiver"
    inputs = (
        Port("in", "samples"),
        Port("layout", ("layout", "waveform"), optional=True, facts_only=True),
    )
    variable_rate = True
    # Its frames hold no more than the samples that it takes.
    max_batch = 2**18

    delay_model: DelayModel | Literal["auto"] = param(
        "auto", "Auto is a simulated channel's, and centered for a recording."
    )
    constellation: ConstellationName | Literal["auto"] = param(
        "auto", "Auto is a simulated transmitter's, and qpsk for a recording."
    )

    _padding_end: int

    def _frames(self, samples: Stream, layout: Stream | None) -> Stream:
        known = {"delay_model": "centered", **(layout.facts if layout else {}), **samples.facts}
        chosen = {"delay_model": self.delay_model, "constellation": self.constellation}
        known |= {name: value for name, value in chosen.items() if value != "auto"}
        frames = Stream("time frames", **known)
        simulated = facts.DELAY_MODEL.get(samples)
        if simulated not in (None, facts.DELAY_MODEL.of(frames)):
            self.warn(
                f"the signal was made with the delay model {simulated}, so fractional delays come "
                f"out wrong. Set delay_model to {simulated}."
            )
        frames.require(facts.WAVEFORM.name, "Connect a pilot block to its layout port.")
        for rate in (facts.SAMPLE_RATE, facts.CARRIER):
            if rate.get(samples) is None:
                self.warn(
                    f"{rate.name} is not in the file, so {rate.of(frames):g} Hz is assumed. "
                    "Set it if not."
                )
        return frames.derive(
            dtype=complex, shape=(*samples.shape, facts.PREFIX.of(frames) + facts.N.of(frames))
        )

    def start(self) -> None:
        self._padding_end = 0

    def _runs(self, samples: Array) -> Iterator[tuple[int, Array | int | None]]:
        """This batch as runs of samples and, between them, breaks: the samples lost, if known.

        Each comes with its position in the stream.
        """
        start = at = self.batch.start
        breaks = [tag for tag in self.batch.tags if tag.key in ("gap", "padding")]
        for tag in [*breaks, None]:
            end = start + (len(samples) if tag is None else tag.position)
            at = max(at, self._padding_end)
            if at < end:
                yield at, samples[at - start : end - start]
            at = end
            if tag is not None:
                lost = int(tag.value) if isinstance(tag.value, int | float) else None
                if tag.key == "padding":
                    self._padding_end = end + (lost or 0)
                yield end, lost


class SamplesToFrames(_Cutter):
    """Cut samples into frames on a fixed grid, when you know where the first one starts.

    `in` takes one sample per item, and `out` gives time frames, shape (prefix + N,). `layout` takes
    a pilot or a waveform, if the samples do not say how they were made. A frame that a gap touches
    is left out.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import Afdm, SamplesToFrames
        >>> facts = Afdm().describe().derive(sample_rate=15.36e6, carrier=50e9).facts
        >>> SamplesToFrames(first=5)(np.ones(5 + 3 * 266), **facts).shape
        (3, 266)
    """

    outputs = (Port("out", "time frames"),)
    keeps_facts = "all"

    first: int = param(0, "The first sample of the first frame's prefix.", ge=0)

    _width: int
    _skip: int
    _held: Array
    _marks: list[Tag]

    def describe(self, samples: Stream, layout: Stream | None) -> Stream:
        if samples.shape:
            raise InputError(f"it takes one channel of samples, not {samples}. Use a synchroniser.")
        frames = self._frames(samples, layout)
        (self._width,) = frames.shape
        return frames

    def start(self) -> None:
        super().start()
        self._skip, self._held, self._marks = self.first, np.empty(0, complex), []

    def work(self, samples: Array) -> Array:
        self._marks += [
            tag._replace(position=self.batch.start + tag.position) for tag in self.batch.tags
        ]
        cut, count = [np.empty((0, self._width), complex)], 0
        for position, run in self._runs(samples):
            if not isinstance(run, np.ndarray):
                self._break(position, run)
                continue
            held = np.concatenate([self._held, run[self._skip :]])
            self._skip = max(self._skip - len(run), 0)
            whole = len(held) - len(held) % self._width
            begin = position + len(run) - len(held)
            while whole and self._marks and self._marks[0].position < begin + whole:
                mark = self._marks.pop(0)
                self.batch.tag(count + max(mark.position - begin, 0) // self._width, *mark[1:])
            cut.append(held[:whole].reshape(-1, self._width))
            self._held, count = held[whole:], count + whole // self._width
        return np.concatenate(cut)

    def finish(self) -> None:
        if len(self._held):
            self.warn(
                f"the last {len(self._held)} samples are less than a frame, and are left out."
            )

    def _break(self, position: int, lost: int | None) -> None:
        if lost is None:
            raise InputError(
                f"the gap at sample {position} has no known length, so the frame grid is lost. "
                "A synchroniser block finds the frames again."
            )
        ahead = self._skip - len(self._held) - lost
        self._skip, self._held = ahead if ahead >= 0 else ahead % self._width, self._held[:0]


class Synchroniser(_Cutter):
    """Find a recording's frames from their pilot, and follow its clock and carrier.

    `in` takes one sample per item, and `layout` the pilot, with a preamble if there is one. `out`
    gives time frames, shape (prefix + N,), and a "flag" tag marks one that is empty or in doubt.
    For each frame, `start` gives its first sample's position in the file, `carrier_offset` the
    offset that was removed in Hz, and `noise_variance` the noise per sample.

    Samples with several channels are an array's. Frames are then found on the first, whose noise is
    given, and cut from all.

    Examples:
        >>> import numpy as np
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, Synchroniser, ZadoffChu
        >>> layout = ZadoffChu().describe(Afdm().describe())
        >>> layout = layout.derive(sample_rate=15.36e6, carrier=50e9, noise_variance=0.01)
        >>> link = link_of(layout)
        >>> frames = link.waveform.modulate(link.simulate([[1, 0, 0.3, 0]], frames=3)[1], 10)
        >>> _, starts, _, _ = Synchroniser()(np.append(np.zeros(100), frames), **layout.facts)
        >>> starts
        array([100, 366, 632])
    """

    outputs = (
        Port("out", "time frames"),
        Port("start", "positions"),
        Port("carrier_offset", "frequencies"),
        Port("noise_variance", "variances"),
    )
    keeps_facts = "all"

    first: int | Literal["auto"] = param(
        "auto",
        "The file's sample where the first prefix starts. With auto, delays are relative.",
        ge=0,
    )
    carrier_offset: float | Literal["auto"] = param(
        0.0, "How much too high the signal is. With auto, Dopplers are relative.", unit="Hz"
    )
    burst: int = param(1, "Give whole bursts of this many frames, with unbroken phase.", ge=1)
    antenna_spacing: float | Literal["auto"] = param(
        "auto", "Of an array; auto is a simulated channel's, or 0.5.", gt=0, unit="wavelengths"
    )
    field_of_view: float | Literal["auto"] = param(
        "auto", "Of an array; auto is a simulated channel's, or 90.", gt=0, le=90, unit="degrees"
    )

    _frames_out: Stream
    _spacing: float
    _step: float
    _phase: float
    _finder: radio.Synchroniser

    def describe(self, samples: Stream, layout: Stream | None) -> tuple[Stream, ...]:
        frames = self._frames(samples, layout).derive(
            delay_origin_found=self.first == "auto",
            doppler_origin_found=self.carrier_offset == "auto",
        )
        frames.require(facts.PILOT.name, "Connect a pilot block to its layout port.")
        frames = self._with_axes(frames)
        self._frames_out, link = frames, link_of(frames)
        self._spacing = facts.SAMPLE_RATE.of(frames) / link.n
        sent = np.abs(link.waveform.to_time(link.layout.pilot))
        if self.first == "auto" and np.mean(sent > _PULSE_FLOOR * sent.max()) < _PULSE_DUTY:
            self.warn(
                "this pilot is a train of pulses, from which frames may be placed wrongly. "
                "Give the start, or use more pilots."
            )
        self.start()
        return (
            frames,
            Stream("positions", int, role="frame_start"),
            Stream("frequencies", float),
            Stream("variances", float),
        )

    def _with_axes(self, frames: Stream) -> Stream:
        if len(frames.shape) > 2 or frames.shape[:-1] == (1,):
            raise InputError("each item must be one sample, or one from each of several antennas.")
        if self.burst > 1 and facts.INDEPENDENT_FRAMES.get(frames):
            raise InputError(
                "the channel restarts the Doppler phase in every frame, so its frames make no "
                "bursts. Set the channel's burst too."
            )
        if len(frames.shape) == 2:
            array = {"antenna_spacing": self.antenna_spacing, "field_of_view": self.field_of_view}
            given: dict[str, Any] = {
                name: value for name, value in array.items() if value != "auto"
            }
            frames = frames.derive(antennas=frames.shape[0], **given)
        return frames.derive(burst=self.burst) if self.burst > 1 else frames

    def start(self) -> None:
        super().start()
        frames = self._frames_out
        self._step, self._phase = (
            facts.DECIMATION.get(frames, 1),
            facts.DECIMATION_PHASE.get(frames, 0),
        )
        self._removed = facts.REMOVED_OFFSET.get(frames, 0.0)
        offset = self.carrier_offset
        self._finder = radio.Synchroniser(
            link_of(frames),
            facts.PREFIX.of(frames),
            start=None if self.first == "auto" else self._after_resampling(self.first),
            carrier_offset=offset if offset == "auto" else (offset - self._removed) / self._spacing,
            preamble=facts.PREAMBLE.get(frames),
            preamble_gap=facts.PREAMBLE_GAP.get(frames, 0),
            sample_rate=facts.SAMPLE_RATE.of(frames),
            carrier=facts.CARRIER.of(frames),
            oversampling=self._step,
        )
        self._pushed = self._skipped = 0
        self._gaps: list[tuple[int, int | None, bool]] = []
        self._tunings = [Tag(0, facts.TUNING.name, facts.TUNING.get(frames))]

    def on_change(self, samples: Stream, layout: Stream | None) -> None:
        self._frames_out = frames = self._frames_out.derive(**samples.facts)
        self._spacing = facts.SAMPLE_RATE.of(frames) / facts.N.of(frames)

    def work(self, samples: Array) -> tuple[Array, ...]:
        tunings = (tag for tag in self.batch.tags if tag.key == facts.TUNING.name)
        self._tunings += (tag._replace(position=self.batch.start + tag.position) for tag in tunings)
        found = []
        for position, run in self._runs(samples):
            if isinstance(run, np.ndarray):
                self._skipped = position - self._pushed
                self._pushed += len(run)
                found.append((self._finder.push(run), self._skipped))
            else:
                found.append((self._finder.interrupt(run), self._skipped))
                self._gaps.append((position, run, self._padding_end <= position))
        return self._deliver(found or [(self._finder.push(samples[:0]), 0)])

    def finish(self) -> tuple[Array, ...]:
        return self._deliver([(self._finder.flush(), self._skipped)])

    def _outdated(self, starts: Array) -> Array:
        """Which frames were received with other settings than their description now has."""
        old = np.array([tag.value != facts.TUNING.get(self._frames_out) for tag in self._tunings])
        return old[np.searchsorted([tag.position for tag in self._tunings[1:]], starts, "right")]

    def _after_resampling(self, position: int) -> int:
        exact = (position - self._phase) / self._step
        if abs(exact - round(exact)) > _ON_A_SAMPLE:
            raise InputError(
                f"the start, {position}, falls between two resampled samples. "
                f"Set the resampler's origin to {position}."
            )
        return round(exact)

    def _deliver(self, found: list[tuple[radio.Frames, int]]) -> tuple[Array, ...]:
        for frames, _ in found:
            for note in frames.notes:
                self.warn(note)
        starts = np.concatenate([frames.start + skipped for frames, skipped in found])
        while self._gaps and len(starts) and starts[-1] >= self._gaps[0][0]:
            position, lost, missing = self._gaps.pop(0)
            after = int(np.searchsorted(starts, position))
            self.batch.tag(after, "gap", lost)
            if missing and lost:
                # Unlike padding, these samples are not counted in the positions.
                self.batch.tag(after, "lost", lost, ports="start")
        flags = np.concatenate([frames.flags for frames, _ in found])
        flags[self._outdated(starts)] = _RETUNED
        for frame in np.flatnonzero(flags != "").tolist():
            self.batch.tag(frame, "flag", flags[frame])
        if self._step != 1:
            starts = np.round(self._phase + starts * self._step).astype(np.int64)
        offsets = np.concatenate([frames.carrier_offset for frames, _ in found])
        samples = [frames.samples for frames, _ in found]
        return (
            samples[0] if len(samples) == 1 else np.concatenate(samples),
            starts,
            offsets * self._spacing + self._removed,
            np.concatenate([frames.noise_variance for frames, _ in found]),
        )
