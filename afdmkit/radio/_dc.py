"""Removing a receiver's DC offset."""

import math

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Mask
from afdmkit._errors import InputError
from afdmkit.radio._resampler import MAX_RATIO

# Long enough that the mean of a signal lies 45 dB under its power.
_WINDOW = 2**15
# Past this oversampling, windows grow, so that they still hold many frames.
_USUAL_OVERSAMPLING = 4
# The mean of K samples of noise holds more than this many K-ths of their power once in 1e11.
_SIGNIFICANT = 25
# This many zeros in a row were never received: they are a dropout, or padding.
_DROPOUT = 8
# A pause is a stretch of this many samples with under this share of the usual variance.
_STRETCH, _PAUSE_LEVEL = 256, 0.1
# No pilot is sent in a pause, so a mean with this share of a pause's power is always an offset.
_SURE_IN_PAUSES = 0.5


class DcRemover:
    """Subtract the DC offset from a stream that arrives in pieces.

    The offset is 0 at first. It becomes the mean of a window of 32,768 samples whenever what is
    left of that mean holds more than `threshold` of the window's power, and more than chance
    explains. So a stream with no offset keeps its samples. A window with pauses is judged by
    those alone, with a `threshold` of at most a half.
    Runs of zeros stay zeros. Windows lengthen with an `oversampling` above 4.

    Attributes:
        offset: what is being subtracted, in the samples' units.

    >>> remover = DcRemover()
    >>> _ = remover.push(3 + np.resize([1, -1], 1000))
    >>> remover.flush()[:2], remover.offset
    (array([ 1.+0.j, -1.+0.j]), (3+0j))
    """

    def __init__(self, threshold: float = 0, oversampling: float = 1) -> None:
        if not threshold >= 0:
            raise InputError(f"threshold is a share of the power, at least 0, not {threshold}.")
        if not 1 <= oversampling <= MAX_RATIO:
            raise InputError(f"oversampling must be from 1 to {MAX_RATIO}, not {oversampling}.")
        scale = math.ceil(oversampling / _USUAL_OVERSAMPLING)
        self._window, self._stretch, self._oversampling = (
            scale * _WINDOW,
            scale * _STRETCH,
            oversampling,
        )
        self.offset = 0j
        self._threshold = threshold
        self._held: list[Complex] = []
        self._count = 0

    def push(self, samples: ArrayLike) -> Complex:
        """Take the next samples (K,), and return those (M,) of the windows that they complete."""
        new = np.asarray(samples, complex)
        if new.ndim != 1:
            raise InputError(f"samples must be a vector, not of shape {new.shape}.")
        self._count += len(new)
        whole = max(len(new) - self._count % self._window, 0) if self._count >= self._window else 0
        done = np.empty(0, complex)
        if whole:
            self._held.append(new[:whole])
            done = self.flush()
            self._count = len(new) - whole
        self._held.append(new[whole:].copy())
        return done

    def flush(self) -> Complex:
        """End the stream, and return the samples that are still held."""
        samples = np.concatenate([np.empty(0, complex), *self._held])
        self._held, self._count = [], 0
        with np.errstate(invalid="ignore", over="ignore"):
            for begin in range(0, len(samples), self._window):
                self._correct(samples[begin : begin + self._window])
        return samples

    def _correct(self, window: Complex) -> None:
        received: Mask | slice = slice(None)
        mean, variance, count, paused = _quiet_moments(window, self._stretch)
        if not (np.isfinite(variance) and window[::_DROPOUT].all()):
            received = _received(window)
            mean, variance, count, paused = _quiet_moments(window[received], self._stretch)
        left = abs(mean - self.offset) ** 2
        chance = _SIGNIFICANT * self._oversampling / count if count else math.inf
        threshold = min(self._threshold, _SURE_IN_PAUSES) if paused else self._threshold
        if left > max(threshold, min(chance, 1)) * (left + variance):
            self.offset = complex(mean)
        if self.offset:
            window[received] -= self.offset


def _quiet_moments(samples: Complex, stretch: int) -> tuple[np.complex128, np.float64, int, bool]:
    """The mean, variance and number of the samples in pauses or else of all, and which it is.

    A pause shows the offset alone, free of the signal's own mean.
    """
    length = min(stretch, max(len(samples), 1))
    stretches = samples[: len(samples) // length * length].reshape(-1, length)
    if not stretches.size:
        return np.complex128(0), np.float64(0), 0, False
    parts = stretches.view(float)
    means, powers = stretches @ np.ones(length, complex) / length, np.vecdot(parts, parts) / length
    variances = np.maximum(powers - np.abs(means) ** 2, 0)
    quiet = variances < _PAUSE_LEVEL * variances.mean()
    if paused := bool(quiet.sum() >= 2 and np.isfinite(variances).all()):
        means, variances = means[quiet], variances[quiet]
    return means.mean(), variances.mean() + means.var(), len(means) * length, paused


def _received(window: Complex) -> Mask:
    """Which samples are finite, and no part of a dropout."""
    edges = np.flatnonzero(np.diff(window == 0, prepend=False, append=False)).reshape(-1, 2)
    received: Mask = np.isfinite(window)
    for begin, end in edges[edges[:, 1] - edges[:, 0] >= _DROPOUT]:
        received[begin:end] = False
    return received
