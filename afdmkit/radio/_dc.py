"""Removing a receiver's DC offset."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Mask
from afdmkit._errors import InputError
from afdmkit.model._echoes import energies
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
    left of that mean is more than chance explains, so a stream with no offset keeps its samples.
    A window with pauses is judged by those alone. Runs of zeros stay zeros.

    Args:
        threshold: The share of a window's power that its mean must hold, too, to count as an
            offset. In pauses, it is at most a half.
        oversampling: Samples per waveform sample. Above 4, the windows lengthen with it.

    Attributes:
        offset: What is being subtracted, in the samples' units.

    Examples:
        >>> from afdmkit.radio import DcRemover
        >>> remover = DcRemover()
        >>> _ = remover.push([4, 2] * 500)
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
        """Take the next samples (K,), and return those (M,) of the windows that they complete.

        If nothing is subtracted, the result may share the memory of `samples`.
        """
        new = np.asarray(samples, complex)
        if new.ndim != 1:
            raise InputError(f"samples must be a vector, not of shape {new.shape}.")
        self._held.append(new)
        self._count += len(new)
        if self._count < self._window:
            self._held[-1] = new.copy()
            return np.empty(0, complex)
        held = new if len(new) == self._count else np.concatenate(self._held)
        self._count %= self._window
        done, rest = np.split(held, [len(held) - self._count])
        self._held = [rest.copy()]
        return self._corrected(done.reshape(-1, self._window))

    def flush(self) -> Complex:
        """End the stream, and return the samples that are still held."""
        samples = np.concatenate([np.empty(0, complex), *self._held])
        self._held, self._count = [], 0
        return self._corrected(samples[None])

    def _corrected(self, windows: Complex) -> Complex:
        """Windows (W, K) less their offsets, in one row. They are copied only to be changed."""
        result = windows = np.ascontiguousarray(windows)
        with np.errstate(invalid="ignore", over="ignore"):
            moments = _quiet_moments(windows, self._stretch)
            for number, (window, quiet) in enumerate(zip(windows, moments, strict=True)):
                received: Mask | slice = slice(None)
                if not (math.isfinite(quiet.variance) and window[::_DROPOUT].all()):
                    received = _received(window)
                    (quiet,) = _quiet_moments(window[received][None], self._stretch)
                if self._is_news(quiet):
                    self.offset = quiet.mean
                if self.offset:
                    result = windows.copy() if result is windows else result
                    result[number, received] -= self.offset
        return result.ravel()

    def _is_news(self, quiet: "_Moments") -> bool:
        """Whether the offset leaves more of this mean than the threshold and chance allow."""
        left = np.abs(quiet.mean - self.offset) ** 2
        chance = _SIGNIFICANT * self._oversampling / quiet.size if quiet.size else math.inf
        threshold = min(self._threshold, _SURE_IN_PAUSES) if quiet.paused else self._threshold
        return bool(left > max(threshold, min(chance, 1)) * (left + quiet.variance))


class _Moments(NamedTuple):
    """The mean and variance of `size` samples: those in pauses if `paused`, and else all."""

    mean: complex
    variance: float
    size: int
    paused: bool


def _quiet_moments(windows: Complex, stretch: int) -> list[_Moments]:
    """The moments of each window (W, K). A pause shows the offset free of the signal's own mean."""
    if not windows.size:
        return [_Moments(0, 0, 0, False)] * len(windows)
    length = min(stretch, windows.shape[1])
    stretches = windows[:, : windows.shape[1] // length * length].reshape(len(windows), -1, length)
    means = np.vecdot(np.ones(length, complex), stretches) / length
    variances = np.maximum(energies(stretches) / length - np.abs(means) ** 2, 0)
    quiet = variances < _PAUSE_LEVEL * variances.mean(axis=1, keepdims=True)
    paused = (quiet.sum(axis=1) >= 2) & np.isfinite(variances).all(axis=1)
    used = quiet | ~paused[:, None]
    mean = means.mean(axis=1, where=used)
    variance = (variances + np.abs(means - mean[:, None]) ** 2).mean(axis=1, where=used)
    columns = mean, variance, used.sum(axis=1) * length, paused
    return [_Moments(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _received(window: Complex) -> Mask:
    """Which samples are finite, and no part of a dropout."""
    edges = np.flatnonzero(np.diff(window == 0, prepend=False, append=False)).reshape(-1, 2)
    received: Mask = np.isfinite(window)
    for begin, end in edges[edges[:, 1] - edges[:, 0] >= _DROPOUT]:
        received[begin:end] = False
    return received
