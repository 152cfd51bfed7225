"""The doubly dispersive channel: r[n] = sum of h exp(-j 2 pi k n / N) s[n - l]."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Array, Complex, Mask, Real, unbuffered
from afdmkit._errors import InputError
from afdmkit.model._aperture import Aperture, sines_of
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
        received: Complex = self.paths(frames).sum(axis=-2)
        return received

    def paths(self, frames: Array) -> Complex:
        """Each path's term of H s: (..., N) to (..., P, N)."""
        paths: Complex = fft.ifft(fft.fft(frames)[..., None, :] * self.delay, overwrite_x=True)
        paths *= self.doppler
        return paths

    def adjoint(self, frames: Array) -> Complex:
        """H^H r: (..., N) to (..., N)."""
        return self.adjoint_of_beams(frames[..., None, :])

    def adjoint_of_beams(self, beams: Array) -> Complex:
        """H^H r for an array, given the beam of r towards each path: (..., P, N) to (..., N)."""
        paths = fft.fft(beams * self.doppler.conj(), overwrite_x=True)
        paths *= self.delay.conj()
        matched: Complex = fft.ifft(paths.sum(axis=-2), overwrite_x=True)
        return matched


class ArrayChannel(CyclicChannel):
    """H for antennas with these `steering` vectors (..., P, A). Its output is flat, (..., A N)."""

    def __init__(self, targets: Array, band: Band, steering: Complex) -> None:
        super().__init__(targets, band)
        self._steering = steering

    def apply(self, frames: Array) -> Complex:
        received = self._steering.mT @ self.paths(frames)
        return received.reshape(*received.shape[:-2], -1)

    def adjoint(self, frames: Array) -> Complex:
        by_antenna = frames.reshape(*frames.shape[:-1], self._steering.shape[-1], -1)
        return self.adjoint_of_beams(self._steering.conj() @ by_antenna)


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
    band = Band(waveform.n, delay_model, rolloff)
    frames, rows = _paired(frames, as_targets(targets), waveform.n)
    n, width = waveform.n, frames.shape[1]
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=(1, 2))) + 1
    _check_estimates(np.concatenate([rows[:1], rows[changes]]), waveform, width - n, search_margin)
    received, path = np.empty(frames.shape, complex), np.empty(frames.shape, complex)
    with unbuffered():
        for first, end in pairwise([0, *changes, len(frames)] if len(frames) else []):
            part, scene = slice(first, end), rows[first]
            rotations, delays = _rotations(scene, n, width), scene[:, 3]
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


def propagate_over(
    aperture: Aperture, frames: Array, targets: Real, waveform: Waveform, band: Band, margin: float
) -> Complex:
    """`propagate` for whole bursts and every antenna: (F, prefix + N) to (F, A, prefix + N)."""
    waveform.require_cyclic("a burst or an array")
    frames, rows = _paired(frames, targets, band.n)
    (total, width), count = frames.shape, rows.shape[1]
    if total % aperture.burst:
        raise InputError(f"{total} frames are not whole bursts of {aperture.burst}.")
    bursts = rows.reshape(-1, aperture.burst, *rows.shape[1:])
    _check_estimates(rows, waveform, width - band.n, margin)
    moved = aperture.by_frame(bursts).reshape(total, count, 4)
    _check_estimates(moved, waveform, width - band.n, margin, " It has migrated during the burst.")
    received = np.empty((total, aperture.antennas, width), complex)
    step = max(_CACHED_SAMPLES // (count * band.n), 1)
    for first in range(0, total, step):
        part = slice(first, first + step)
        rotations = _rotations(moved[part], band.n, width)
        paths = _cyclic_paths(frames[part], rotations, band.response(moved[part, :, 3]))
        np.matmul(aperture.steering(sines_of(rows[part])).mT, paths, out=received[part])
    return received


def check_paths(targets: Array, waveform: Waveform, prefix: int) -> None:
    """Refuse targets (..., 4) that this waveform and prefix cannot carry exactly."""
    _check(targets, waveform, prefix, np.zeros(targets.shape[:-1], bool), "")


def _paired(frames: Array, targets: Real, n: int) -> tuple[Complex, Real]:
    """Time frames (F, prefix + N) and the targets (F, P, C) of each, with zeros for absent ones."""
    rows = np.where(np.isnan(targets).all(axis=-1, keepdims=True), 0, targets)
    frames = np.asarray(frames, complex)
    if frames.ndim != 2 or frames.shape[1] < n:
        raise InputError(f"expected frames of shape (F, prefix + {n}): {frames.shape}.")
    if rows.ndim > 2 and rows.shape[:-2] != frames.shape[:1]:
        raise InputError(f"{len(frames)} frames need as many sets of targets, got {rows.shape}.")
    return frames, np.broadcast_to(rows, (len(frames), *rows.shape[-2:]))


def _check_estimates(
    targets: Real,
    waveform: Waveform,
    prefix: int,
    margin: float,
    advice: str = " For estimates, pass the link's search_margin.",
) -> None:
    """`check_paths`, with room for delays that were estimated near an end of the prefix."""
    if not 0 <= margin < np.inf:
        raise InputError(f"search_margin must be finite and at least 0, not {margin}.")
    delays = targets[..., 3]
    near = (delays > -0.5) & (delays < prefix + 0.5)
    near |= (delays >= -margin) & (delays <= prefix + margin)
    _check(targets, waveform, prefix, near, advice)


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


def _rotations(targets: Real, n: int, width: int) -> Complex:
    """h exp(-j 2 pi k n / N) over the prefix and the frame: (..., 4) to (..., width)."""
    # The ramp starts at the prefix, and its phase is zero just after that.
    rotations = doppler_ramp(targets[..., 2] * (width / n), width)
    rotations *= (gains(targets) / rotations[..., width - n])[..., None]
    return rotations


def _shift(frames: Complex, rotation: Complex, delay: int, out: Complex) -> None:
    """One path whose delay is a whole number of samples within the prefix."""
    out[:, :delay] = 0
    np.multiply(frames[:, : frames.shape[1] - delay], rotation[delay:], out=out[:, delay:])


def _interpolate(
    frames: Complex, rotations: Complex, delays: Real, band: Band, out: Complex
) -> None:
    """The sum of paths whose delays act on the spectrum, and so cyclically."""
    responses = band.response(delays)
    step = max(_CACHED_SAMPLES // responses.size, 1)
    for first in range(0, len(frames), step):
        rows = slice(first, first + step)
        _cyclic_paths(frames[rows], rotations, responses).sum(axis=1, out=out[rows])


def _cyclic_paths(frames: Complex, rotations: Complex, responses: Complex) -> Complex:
    """Each path's echo (F, P, prefix + N), given its delay's response ([F,] P, N)."""
    n = responses.shape[-1]
    prefix = frames.shape[1] - n
    bodies = fft.ifft(fft.fft(frames[:, None, prefix:]) * responses, overwrite_x=True)
    paths: Complex = bodies.take(np.arange(-prefix, n), axis=-1, mode="wrap")
    paths *= rotations
    return paths
