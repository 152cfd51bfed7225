"""Between a radio's samples and samples at the waveform's own rate, centred on zero."""

import math
from collections import deque
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, Tag, facts, link_of, param, radio
from afdmkit_blocks._general import Array

# The paths may add up at one frequency, and so raise a line of the pilot's spectrum this much.
_FADING_MARGIN = 4
# An offset that holds less of the power than this does no more harm than the data.
_HARMLESS_SHARE = 0.01
_PAPER_N = 256
# A tone is the product of a coarse and a fine one, which is far cheaper than exp.
_FINE_STEPS = 512


class _FrontEnd(Block):
    category = "front end"
    inputs: ClassVar[Sequence[Port]] = (Port("in", "samples"),)
    outputs = (Port("out", "samples"),)

    _shape: tuple[int, ...]

    def describe(self, samples: Stream) -> Stream:
        if len(samples.shape) > 1:
            raise InputError(f"it takes one sample of each channel per item, not {samples}.")
        self._shape = samples.shape
        return samples.derive(dtype=complex)

    def on_change(self, *streams: Stream) -> None:
        self.describe(*streams)

    def _altered(self, samples: Stream) -> Stream:
        """Unless its settings are neutral, a simulated signal is no longer what bounds assume."""
        if facts.NOISE_VARIANCE.get(samples) is None:
            return samples
        return samples.derive(impairments=[*facts.IMPAIRMENTS.get(samples, []), type(self).name])


class LaggingBase(_FrontEnd):
    """Gives samples later than it takes them, so tags wait for their sample."""

    variable_rate = True

    _waiting: deque[Tag]
    _delivered: int

    def start(self) -> None:
        self._waiting, self._delivered = deque(), 0

    def _channels(self, samples: Array) -> Sequence[Array]:
        return list(samples.T) if self._shape else [samples]

    def _joined(self, channels: Sequence[Array]) -> Array:
        return np.stack(channels, axis=1) if self._shape else channels[0]

    def _keep_tags(self) -> None:
        start = self.batch.start
        self._waiting += (tag._replace(position=start + tag.position) for tag in self.batch.tags)

    def _deliver(self, samples: Array) -> Array:
        while self._waiting and self._waiting[0].position < self._delivered + len(samples):
            position, key, value = self._waiting.popleft()
            self.batch.tag(position - self._delivered, key, value)
        self._delivered += len(samples)
        return samples


class SwapIq(_FrontEnd):
    """Exchange I and Q, for a recording whose spectrum is mirrored.

    `in` and `out` carry one complex sample per item, or one of each channel.

    Examples:
        >>> from afdmkit_blocks import SwapIq
        >>> SwapIq()([1 + 2j])
        array([2.+1.j])
    """

    keeps_facts = "all"

    swap: bool = param(True, "With false, the samples pass unchanged.")

    def describe(self, samples: Stream) -> Stream:
        return super().describe(self._altered(samples) if self.swap else samples)

    def work(self, samples: Array) -> Array:
        if not self.swap:
            return samples
        swapped = np.empty(samples.shape, complex)
        swapped.real, swapped.imag = samples.imag, samples.real
        return swapped


class DcRemoval(LaggingBase):
    """Subtract a receiver's DC offset, and say so. Samples that have none pass unchanged.

    `in` and `out` carry one complex sample per item, or one of each channel. A repeated pilot has a
    small mean of its own, and `layout` tells how much of one to expect.

    Examples:
        >>> from afdmkit_blocks import DcRemoval
        >>> DcRemoval(remove=True)([4, 2] * 2**14)[:2].real
        array([ 1., -1.])
    """

    inputs = (*_FrontEnd.inputs, Port("layout", "layout", optional=True, facts_only=True))
    keeps_facts = "all"

    remove: bool | Literal["auto"] = param(
        "auto", "Auto removes a mean that the pilot cannot explain; true removes any mean."
    )
    oversampling: float = param(1.0, "Samples per waveform sample.", ge=1, le=1024)

    _threshold: float
    _removers: list[radio.DcRemover]

    def describe(self, samples: Stream, layout: Stream | None = None) -> Stream:
        explained = max(_FADING_MARGIN * _pilot_line(layout), _HARMLESS_SHARE)
        self._threshold = explained if self.remove == "auto" else 0
        return super().describe(samples)

    def start(self) -> None:
        super().start()
        self._removers = [
            radio.DcRemover(self._threshold, self.oversampling)
            for _ in range(math.prod(self._shape))
        ]

    def work(self, samples: Array) -> Array:
        self._keep_tags()
        if self.remove:
            each = zip(self._removers, self._channels(samples), strict=True)
            samples = self._joined([remover.push(channel) for remover, channel in each])
        return self._noting(samples)

    def finish(self) -> Array:
        return self._noting(self._joined([remover.flush() for remover in self._removers]))

    def _noting(self, samples: Array) -> Array:
        if self.remove == "auto" and any(remover.offset for remover in self._removers):
            self.warn("the recording has a DC offset, which is removed. remove_dc=false keeps it.")
        return self._deliver(samples)


def _pilot_line(layout: Stream | None) -> float:
    """The largest share of a frame's power that Doppler can move onto zero frequency.

    It is at least three times an even share, as a carrier offset may bring any line there.
    """
    if layout is None or facts.WAVEFORM.get(layout) is None:
        return 3 / _PAPER_N
    link = link_of(layout)
    lines = np.abs(np.fft.fft(link.waveform.to_time(link.layout.pilot), norm="ortho")) ** 2
    near = np.abs(np.fft.fftfreq(link.n, 1 / link.n)) <= link.k_max + 1
    return max(float(lines[near].max() / max(lines.sum() + link.layout.data_count, 1)), 3 / link.n)


class Tuner(_FrontEnd):
    """Shift a signal that lies off the recording's centre down to zero frequency.

        y[t] = x[t] exp(-j 2 pi (offset + carrier_offset) t / sample_rate)

    `in` and `out` carry one complex sample per item, or one of each channel.

    Examples:
        >>> from afdmkit_blocks import Tuner
        >>> Tuner(offset=250)([1, 1j, -1], sample_rate=1000).real
        array([1., 1., 1.])
    """

    offset: float = param(
        0.0, "How far above the centre the signal was sent. It adds to the carrier.", unit="Hz"
    )
    carrier_offset: float | Literal["auto"] = param(
        0.0, "The oscillators' error, removed too. Auto leaves it to the synchroniser.", unit="Hz"
    )

    stateful = True
    keeps_facts = "all"

    _turns: float
    _lost: int

    def describe(self, samples: Stream) -> Stream:
        tuned, self._turns = super().describe(samples), 0
        rate = facts.SAMPLE_RATE.get(samples)
        error = self.carrier_offset if rate and self.carrier_offset != "auto" else 0
        if not (self.offset or error):
            return tuned
        rate = facts.SAMPLE_RATE.of(samples)
        if abs(self.offset) > rate / 2:
            raise InputError(
                f"a signal {self.offset:g} Hz off centre lies outside this recording, which "
                f"reaches {rate / 2:g} Hz each way. Give its distance from the centre frequency."
            )
        self._turns = -(self.offset + error) / rate
        if carrier := facts.CARRIER.get(samples):
            tuned = tuned.derive(carrier=carrier + self.offset)
        if error:
            tuned = tuned.derive(removed_offset=facts.REMOVED_OFFSET.get(samples, 0) + error)
        return self._altered(tuned)

    def start(self) -> None:
        self._lost = 0

    def work(self, samples: Array) -> Array:
        if not self._turns:
            return samples
        shifted = tone(self._turns, self.batch.start + self._lost, len(samples))
        for position, key, lost in self.batch.tags:
            if key == "gap" and isinstance(lost, int | float):
                shifted[position:] *= tone(self._turns, int(lost), 1)
                self._lost += int(lost)
        with np.errstate(invalid="ignore"):
            if self._shape:
                return shifted[:, None] * samples
            shifted *= samples
        return shifted


def tone(turns: float, first: int, count: int) -> Array:
    """exp(j 2 pi turns t) for `count` samples from t = `first`."""
    begin, skipped = divmod(first, _FINE_STEPS)
    coarse = (begin + np.arange(-(-(skipped + count) // _FINE_STEPS))) * float(_FINE_STEPS)
    factors = (np.exp(2j * np.pi * (turns * t % 1)) for t in (coarse, np.arange(_FINE_STEPS)))
    return np.outer(*factors).ravel()[skipped : skipped + count]
