"""The doubly dispersive channel: r[n] = sum of h exp(-j 2 pi k n / N) s[n - l]."""

import math
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Array, Complex, Real, unbuffered
from afdmkit._errors import InputError, unknown
from afdmkit.model._targets import as_targets, gains
from afdmkit.model._waveform import Waveform

DelayModel = Literal["one_sided", "centered"]


def delay_bins(n: int, delay_model: str) -> Real:
    """The frequency, in bins, that a fractional delay gives each FFT output."""
    bins = np.arange(n, dtype=float)
    if delay_model == "centered":
        bins[(n + 1) // 2 :] -= n
    elif delay_model != "one_sided":
        raise unknown("delay model", delay_model, ["one_sided", "centered"])
    return bins


def doppler_ramp(doppler: ArrayLike, n: int) -> Complex:
    """exp(-j 2 pi k m / N) for m = 0 to N - 1: (...) to (..., N)."""
    # An outer product of two short geometric series needs two exponentials in place of N.
    side = math.isqrt(n - 1) + 1
    ratios = np.exp(np.multiply.outer(doppler, [-2j * np.pi * side / n, -2j * np.pi / n]))
    series = ratios[..., None].repeat(side, axis=-1)
    series[..., 0] = 1
    np.multiply.accumulate(series, axis=-1, out=series)
    ramp: Complex = series[..., 0, :, None].repeat(side, axis=-1)
    ramp *= series[..., 1, None, :].repeat(side, axis=-2)
    return ramp.reshape(*ramp.shape[:-2], side * side)[..., :n]


def delay_ramp(delay: ArrayLike, n: int, delay_model: str) -> Complex:
    """exp(-j 2 pi l f / N) for f in `delay_bins`: (...) to (..., N)."""
    ramp = doppler_ramp(delay, n)
    if delay_model != "one_sided" and delay_bins(n, delay_model)[-1] < 0:
        ramp[..., (n + 1) // 2 :] *= np.exp(2j * np.pi * np.asarray(delay))[..., None]
    return ramp


class CyclicChannel:
    """H = sum of h D(k) P(l), on time frames without their cyclic prefix.

    `targets` is (..., P, 4); its leading axes broadcast against those of the frames.
    """

    def __init__(self, targets: Array, n: int, delay_model: str) -> None:
        self.doppler = gains(targets)[..., None] * doppler_ramp(targets[..., 2], n)
        self.delay = delay_ramp(targets[..., 3], n, delay_model)

    def apply(self, frames: Array) -> Complex:
        """H s: (..., N) to (..., N)."""
        paths = fft.ifft(fft.fft(frames)[..., None, :] * self.delay, overwrite_x=True)
        paths *= self.doppler
        received: Complex = paths.sum(axis=-2)
        return received

    def adjoint(self, frames: Array) -> Complex:
        """H^H r: (..., N) to (..., N)."""
        paths = fft.fft(frames[..., None, :] * self.doppler.conj(), overwrite_x=True)
        paths *= self.delay.conj()
        matched: Complex = fft.ifft(paths.sum(axis=-2), overwrite_x=True)
        return matched


def propagate(
    frames: Array, targets: ArrayLike, waveform: Waveform, delay_model: DelayModel = "one_sided"
) -> Complex:
    """Send time frames (F, prefix + N) through targets (P, 4), or (F, P, 4) for one set each.

    n = 0 is the first sample after the prefix. Frames do not leak into each other.
    """
    rows = as_targets(targets)
    frames = np.asarray(frames, complex)
    if frames.ndim != 2 or frames.shape[1] < waveform.n:
        raise InputError(f"expected frames of shape (F, prefix + {waveform.n}): {frames.shape}.")
    if rows.ndim > 2 and rows.shape[:-2] != frames.shape[:1]:
        raise InputError(f"{len(frames)} frames need as many sets of targets, got {rows.shape}.")
    n, width = waveform.n, frames.shape[1]
    rows = np.broadcast_to(rows, (len(frames), *rows.shape[-2:]))
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=(1, 2))) + 1
    check_paths(np.concatenate([rows[:1], rows[changes]]), waveform, width - n)
    received, path = np.empty(frames.shape, complex), np.empty(frames.shape, complex)
    with unbuffered():
        for first, end in pairwise([0, *changes, len(frames)] if len(frames) else []):
            part, scene = slice(first, end), rows[first]
            # The ramp starts at the prefix, and its phase is zero just after that.
            rotations = doppler_ramp(scene[:, 2] * (width / n), width)
            rotations *= (gains(scene) / rotations[:, width - n])[:, None]
            _one_path(frames[part], rotations[0], scene[0, 3], n, delay_model, received[part])
            for rotation, delay in zip(rotations[1:], scene[1:, 3], strict=True):
                _one_path(frames[part], rotation, delay, n, delay_model, path[part])
                received[part] += path[part]
    return received


def check_paths(targets: Array, waveform: Waveform, prefix: int) -> None:
    """Refuse targets (..., 4) that this waveform and prefix cannot carry exactly."""
    delays = targets[..., 3]
    if not np.isfinite(targets).all():
        raise InputError("targets must be finite; these hold NaN or infinity.")
    outside = delays[(delays < 0) | (delays > prefix)]
    if outside.size:
        raise InputError(
            f"a delay of {outside[0]:g} samples is outside the prefix, 0 to {prefix}. "
            "Keep delays in that range, or raise l_max or prefix."
        )
    if (delays % 1).any():
        waveform.require_cyclic("a fractional delay")


def _one_path(
    frames: Complex, rotation: Complex, delay: float, n: int, delay_model: str, out: Complex
) -> None:
    width = frames.shape[1]
    if delay % 1 == 0:
        shift = int(delay)
        out[:, :shift] = 0
        np.multiply(frames[:, : width - shift], rotation[shift:], out=out[:, shift:])
    else:
        spectrum = fft.fft(frames[:, width - n :]) * delay_ramp(delay, n, delay_model)
        body = fft.ifft(spectrum, overwrite_x=True)
        np.multiply(body.take(np.arange(n - width, n) % n, axis=1), rotation, out=out)
