"""The loudest part of a stream, and what can be measured on it without knowing the signal."""

import math

import numpy as np
from scipy import fft, ndimage

from afdmkit._arrays import Complex, Real
from afdmkit.model._echoes import energies

# An excerpt is this many frames long, up to a limit in samples.
EXCERPT_FRAMES, LONGEST_EXCERPT = 128, 2**19
# A stretch replaces the one kept only if it is this much louder, so that rounding cannot choose.
LOUDER = 1.1
SPECTRUM_BINS = 512
# The noise floor is this quantile of the spectrum, and the band lies this many times above it.
FLOOR_QUANTILE, ABOVE_FLOOR = 0.03, 3
# With no noise, the band ends 25 dB under its typical power.
BELOW_TYPICAL = 300
# An empty stretch under this share of the spectrum is a fade within the band.
WIDEST_FADE = 0.1
# A period is at least this many samples, and the excerpt must hold this many of it.
SHORTEST_PERIOD, LEAST_PERIODS = 32, 12
# A chirp is like itself within a frame too, so a period is judged by these later multiples.
MULTIPLES = np.arange(3, 10)
# There the samples must be this much like themselves, and this many times more than at most lags.
LEAST_LIKENESS, ABOVE_USUAL = 0.2, 4


class Excerpt:
    """Keeps the stretch of a stream that is loudest, and so is likeliest to hold a signal."""

    def __init__(self, period: int) -> None:
        self._length = min(EXCERPT_FRAMES * period, LONGEST_EXCERPT)
        self._pieces: list[Complex] = []
        self._count = 0
        self._best: list[Complex] = []
        self._best_energy = 0.0

    def offer(self, samples: Complex) -> None:
        while len(samples):
            room = self._length - self._count
            piece, samples = samples[:room], samples[room:]
            self._pieces.append(piece)
            self._count += len(piece)
            if self._count == self._length:
                self._judge()

    def loudest(self) -> Complex:
        self._judge()
        samples: Complex = np.nan_to_num(np.concatenate([np.empty(0, complex), *self._best]))
        return samples

    def _judge(self) -> None:
        energy = sum(float(energies(piece)) for piece in self._pieces)
        if math.isnan(energy):
            energy = sum(float(energies(np.nan_to_num(piece))) for piece in self._pieces)
        if energy > LOUDER * self._best_energy:
            self._best, self._best_energy = self._pieces, energy
        self._pieces, self._count = [], 0


def occupied_band(samples: Complex) -> tuple[float, float]:
    """The centre and the width of the band that stands above the noise, in cycles a sample."""
    size = min(SPECTRUM_BINS, len(samples))
    rows = samples[: len(samples) // size * size].reshape(-1, size) * np.hanning(size)
    power = ndimage.uniform_filter1d(energies(fft.fft(rows).T), 3, mode="wrap")
    floor, typical = np.quantile(power, FLOOR_QUANTILE), np.average(power, weights=power)
    level = max(ABOVE_FLOOR * floor, typical / BELOW_TYPICAL)
    above = np.flatnonzero(power > level)
    if not len(above):
        return 0, 1
    # The widest empty stretch is outside the band.
    gaps = np.diff(above, append=above[0] + size)
    last, empty = above[gaps.argmax()], gaps.max() - 1
    if empty < WIDEST_FADE * size:
        return 0, 1
    width = (size - empty) / size
    return float(((last + 0.5) / size - width / 2 + 0.5) % 1 - 0.5), float(width)


def repeat_period(samples: Complex) -> int | None:
    """The shortest lag at whose multiples the samples are much like themselves."""
    likeness = np.abs(fft.ifft(np.abs(fft.fft(samples, 2 * len(samples))) ** 2))
    lags = np.arange(SHORTEST_PERIOD, len(samples) // LEAST_PERIODS)
    if not len(lags):
        return None
    # The median passes over half a period, which has only every second multiple.
    recurring: Real = np.median(likeness[np.outer(MULTIPLES, lags)], axis=0) / likeness[0]
    if recurring.max() < max(LEAST_LIKENESS, ABOVE_USUAL * np.median(recurring)):
        return None
    # Paths of different Dopplers can be more in step after a few frames than after one.
    divides = lags[recurring.argmax()] % lags == 0
    return int(lags[(divides & (recurring > recurring.max() / 2)).argmax()])


def loudest_part(samples: Complex, length: int) -> Complex:
    running = np.cumsum(np.append(0, np.abs(samples) ** 2))
    length = min(length, len(samples))
    first = int((running[length:] - running[: len(running) - length]).argmax())
    return samples[first : first + length]
