"""The peak-to-average power ratio of a pilot, and a penalty on it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from afdmkit._arrays import Complex
from afdmkit.design._search import Objective
from afdmkit.model._ramps import Band

# A penalty always leaves a little excess, so it aims this far under the limit.
_HEADROOM = 0.995


class Peaks:
    """The envelope of time signals of `n` samples, interpolated over a band centered on zero."""

    def __init__(self, n: int, oversampling: int) -> None:
        self.shifts = Band(n, "centered").response(np.arange(oversampling) / oversampling)

    def envelope(self, pilot: Complex) -> Complex:
        """(N,) to (oversampling, N)."""
        samples: Complex = fft.ifft(self.shifts * fft.fft(pilot))
        return samples

    def papr_db(self, pilot: Complex) -> float:
        """The envelope's peak power over its mean, in dB."""
        power = abs(self.envelope(pilot)) ** 2
        return float(10 * np.log10(power.max() / power.mean()))


@dataclass(frozen=True)
class PeakLimited:
    """An objective, plus `weight` times the mean squared relative power above `papr_db`."""

    objective: Objective
    peaks: Peaks
    papr_db: float
    weight: float

    def __call__(self, pilot: Complex) -> tuple[float, Complex]:
        value, slope = self.objective(pilot)
        samples = self.peaks.envelope(pilot)
        # The pilot has unit energy, so its mean power is 1 / N.
        scale = len(pilot) * 10 ** (-self.papr_db / 10) / _HEADROOM
        excess = np.maximum(scale * abs(samples) ** 2 - 1, 0)
        pull = fft.ifft(np.vecdot(self.peaks.shifts.T, fft.fft(excess * samples).T))
        weight = self.weight / excess.size
        return value + weight * np.sum(excess**2), slope + 2 * weight * scale * pull
