"""The resampler and the search for a DC offset, against an FFT, on one thread."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import fft

from afdmkit import radio
from afdmkit.model import complex_normal
from benchmarks.measuring import Row, alternate


def measure() -> Iterator[Row]:
    samples = complex_normal(np.random.default_rng(0), (3 * 2**16,))
    stages: dict[str, radio.Resampler | radio.DcRemover] = {
        "Matched filter, down by 4": radio.Resampler(4, 0.25),
        "Matched filter, down by pi": radio.Resampler(math.pi, 0.25),
        "No pulse, down by 1.25": radio.Resampler(1.25),
        "Looking for a DC offset": radio.DcRemover(0.05),
    }
    for name, stage in stages.items():
        transforms, seconds = alternate(
            partial(fft.fft, samples.reshape(-1, 256)), partial(stage.push, samples)
        )
        detail = f"{len(samples) / seconds / 1e6:.0f} MS/s in"
        yield Row(name, seconds / transforms, "FFTs per 256 samples", detail)
