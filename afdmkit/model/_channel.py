"""The doubly dispersive channel: r[n] = sum of h exp(-j 2 pi k n / N) s[n - l]."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Array, Complex, Mask, Real, unbuffered
from afdmkit._errors import InputError
from afdmkit.model._ramps import Band, DelayModel, doppler_ramp
from afdmkit.model._targets import as_targets, gains
from afdmkit.model._waveform import Waveform

_CACHED_SAMPLES = 2**14


class CyclicChannel:
    """H = sum of h D(k) P(l), on time frames without their cyclic prefix.

    `targets` is (..., P, 4); its leading axes broadcast against those of the frames.
    """

    def __init__(self, targets: Array, band: Band) -> None:
        self.doppler = gains(targets)[..., None] * doppler_ramp(targets[..., 2], band.n)
        self.delay = band.response(targets[..., 3])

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
    frames: Array,
    targets: ArrayLike,
    waveform: Waveform,
    delay_model: DelayModel = "one_sided",
    *,
    rolloff: float = 0,
    search_margin: float = 0,
) -> Complex:
    """Send time frames (F, prefix + N) through targets (P, 4), or (F, P, 4) for one set each.

    n = 0 is the first sample after the prefix. Frames do not leak into each other. With a
    `rolloff`, the frames go through a root-raised-cosine pulse and its matched filter, whose
    spectrum is centered whatever the `delay_model`.

    Estimates can be sent as they are. A row of NaN is a target that was not found, and returns no
    echo. A delay may lie outside the prefix by under half a sample, or by up to `search_margin`
    bins; it then shifts the frame cyclically, as the estimators assume.

    >>> from afdmkit.model import Link
    >>> link = Link.paper(rolloff=0.25)
    >>> sent = link.waveform.modulate(link.layout.pilot[None], 10)
    >>> propagate(sent, [[1, 0, 0.3, -0.002]], link.waveform, rolloff=0.25).shape
    (1, 266)
    """
    rows, band = as_targets(targets), Band(waveform.n, delay_model, rolloff)
    rows = np.where(np.isnan(rows).all(axis=-1, keepdims=True), 0, rows)
    frames = np.asarray(frames, complex)
    if frames.ndim != 2 or frames.shape[1] < waveform.n:
        raise InputError(f"expected frames of shape (F, prefix + {waveform.n}): {frames.shape}.")
    if rows.ndim > 2 and rows.shape[:-2] != frames.shape[:1]:
        raise InputError(f"{len(frames)} frames need as many sets of targets, got {rows.shape}.")
    n, width = waveform.n, frames.shape[1]
    rows = np.broadcast_to(rows, (len(frames), *rows.shape[-2:]))
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=(1, 2))) + 1
    _check_estimates(np.concatenate([rows[:1], rows[changes]]), waveform, width - n, search_margin)
    received, path = np.empty(frames.shape, complex), np.empty(frames.shape, complex)
    with unbuffered():
        for first, end in pairwise([0, *changes, len(frames)] if len(frames) else []):
            part, scene = slice(first, end), rows[first]
            # The ramp starts at the prefix, and its phase is zero just after that.
            rotations = doppler_ramp(scene[:, 2] * (width / n), width)
            rotations *= (gains(scene) / rotations[:, width - n])[:, None]
            delays = scene[:, 3]
            shifts = (delays % 1 == 0) & (delays >= 0) & (delays <= width - n)
            whole = list(zip(rotations[shifts], delays[shifts].astype(int), strict=True))
            if shifts.all():
                _shift(frames[part], *whole.pop(0), received[part])
            else:
                _interpolate(
                    frames[part], rotations[~shifts], delays[~shifts], band, received[part]
                )
            for rotation, delay in whole:
                _shift(frames[part], rotation, delay, path[part])
                received[part] += path[part]
    return received


def check_paths(targets: Array, waveform: Waveform, prefix: int) -> None:
    """Refuse targets (..., 4) that this waveform and prefix cannot carry exactly."""
    _check(targets, waveform, prefix, np.zeros(targets.shape[:-1], bool), "")


def _check_estimates(targets: Real, waveform: Waveform, prefix: int, margin: float) -> None:
    """`check_paths`, with room for delays that were estimated near an end of the prefix."""
    if not 0 <= margin < np.inf:
        raise InputError(f"search_margin must be finite and at least 0, not {margin}.")
    delays = targets[..., 3]
    near = (delays > -0.5) & (delays < prefix + 0.5)
    near |= (delays >= -margin) & (delays <= prefix + margin)
    _check(targets, waveform, prefix, near, " For estimates, pass the link's search_margin.")


def _check(targets: Array, waveform: Waveform, prefix: int, excused: Mask, advice: str) -> None:
    delays = targets[..., 3]
    if not np.isfinite(targets).all():
        raise InputError("targets must be finite; these hold NaN or infinity.")
    outside = (delays < 0) | (delays > prefix)
    refused = delays[outside & ~excused]
    if refused.size:
        raise InputError(
            f"a delay of {refused[0]:g} samples is outside the prefix, 0 to {prefix}. "
            f"Keep delays in that range, or raise l_max or prefix.{advice}"
        )
    if (delays % 1).any():
        waveform.require_cyclic("a fractional delay")
    if outside.any():
        waveform.require_cyclic("a delay outside the prefix")


def _shift(frames: Complex, rotation: Complex, delay: int, out: Complex) -> None:
    """One path whose delay is a whole number of samples within the prefix."""
    out[:, :delay] = 0
    np.multiply(frames[:, : frames.shape[1] - delay], rotation[delay:], out=out[:, delay:])


def _interpolate(
    frames: Complex, rotations: Complex, delays: Real, band: Band, out: Complex
) -> None:
    """The sum of paths whose delays act on the spectrum, and so cyclically."""
    prefix, responses = frames.shape[1] - band.n, band.response(delays)
    step = max(_CACHED_SAMPLES // responses.size, 1)
    for first in range(0, len(frames), step):
        rows = slice(first, first + step)
        bodies = fft.ifft(fft.fft(frames[rows, None, prefix:]) * responses, overwrite_x=True)
        paths = bodies.take(np.arange(-prefix, band.n), axis=-1, mode="wrap")
        paths *= rotations
        paths.sum(axis=1, out=out[rows])
