"""Changing the sample rate, with or without a pulse."""

import math
from typing import Literal

import numpy as np

from afdmkit import InputError, Stream, Tag, facts, param, radio
from afdmkit_blocks._front_end import LaggingBase
from afdmkit_blocks._general import Array

SAMPLES_AT_ONCE = 2**18


class Resampler(LaggingBase):
    """Change the sample rate by up / down, with no delay and a gain of 1. Any ratio will do.

    With a roll-off, its filter is a root-raised-cosine pulse at the lower rate. That shapes the
    signal going up, and is the matched filter going down. At equal rates the samples pass
    unchanged, and count as matched-filtered already.

    `in` and `out` carry one complex sample per item, or one of each channel. Tags move to the first
    output at or after their sample.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import Resampler
        >>> Resampler(down=2.5)(np.arange(1000.0))[100:103].real.round(1)
        array([250. , 252.5, 255. ])
    """

    keeps_facts = "all"

    up: float = param(1.0, "The factor by which the rate rises.", ge=1, le=1024)
    down: float = param(1.0, "The factor by which it falls.", ge=1, le=1024)
    rolloff: float = param(0.0, "The pulse's excess bandwidth; 0 is no pulse.", ge=0, le=1)
    origin: int | Literal["auto"] = param(
        "auto", "Going down, an input sample that an output falls on exactly; auto is 0.", ge=0
    )

    _filters: list[radio.Resampler]
    _skipped: int

    def describe(self, samples: Stream) -> Stream:
        samples = super().describe(samples)
        if self.rolloff:
            samples = samples.derive(rolloff=self.rolloff)
        if self.up == self.down:
            return samples
        self._check_bandwidth()
        if rate := facts.SAMPLE_RATE.get(samples):
            samples = samples.derive(sample_rate=rate * self.up / self.down)
        if self.up > self.down or facts.OVERSAMPLING.get(samples):
            raised = facts.OVERSAMPLING.get(samples, 1) * self.up / self.down
            samples = samples.derive(oversampling=raised)
        if self.up < self.down or facts.DECIMATION.get(samples):
            samples = samples.derive(
                decimation=facts.DECIMATION.get(samples, 1) * self.down / self.up
            )
        if self._phase:
            samples = samples.derive(decimation_phase=self._phase)
        return self._altered(samples)

    @property
    def max_batch(self) -> int:  # type: ignore[override]
        """The engine sizes batches by the input, which may be far smaller than the output."""
        return math.ceil(SAMPLES_AT_ONCE * self.down / self.up)

    @property
    def _phase(self) -> float:
        if self.origin == "auto" or self.up >= self.down:
            return 0
        return self.origin % (self.down / self.up)

    def start(self) -> None:
        super().start()
        step = self.down / self.up
        channels = 0 if step == 1 else math.prod(self._shape)
        self._filters = [radio.Resampler(step, self.rolloff, self._phase) for _ in range(channels)]
        self._skipped = 0

    def work(self, samples: Array) -> Array:
        if not self._filters:
            self._keep_tags()
            return self._deliver(samples)
        pieces, used, ahead = [], 0, self._filters[0].ahead
        for position, key, value in self.batch.tags:
            place = ahead(position - used)
            length = int(value) if isinstance(value, int | float) and math.isfinite(value) else None
            if key == "gap":
                pieces += [self._push(samples[used:position]), self._flush(length)]
                used, skipped = position, ahead() - place
                value = None if length is None else skipped
            elif key == "padding" and length is not None:
                value = ahead(position - used + length) - place
            self._waiting.append(Tag(place - self._skipped, key, value))
            self._skipped += skipped if key == "gap" else 0
        pieces.append(self._push(samples[used:]))
        return self._deliver(np.concatenate(pieces) if len(pieces) > 1 else pieces[0])

    def finish(self) -> Array | None:
        return self._deliver(self._flush()) if self._filters else None

    def _push(self, samples: Array) -> Array:
        each = zip(self._filters, self._channels(samples), strict=True)
        return self._joined([resampler.push(channel) for resampler, channel in each])

    def _flush(self, missing: int | None = None) -> Array:
        return self._joined([resampler.flush(missing) for resampler in self._filters])

    def _check_bandwidth(self) -> None:
        ratio = max(self.up / self.down, self.down / self.up)
        if ratio < (1 + self.rolloff) * (1 - 1e-12):
            problem = (
                f"a pulse of roll-off {self.rolloff:g} needs {1 + self.rolloff:g} samples per "
                f"waveform sample, and there are {ratio:g}"
            )
            if self.up > self.down:
                raise InputError(f"{problem}. Raise oversampling, or lower rolloff.")
            self.warn(f"{problem}. Its edges are cut or aliased, which may show as faint paths.")
