"""The channel, which delays a frame and shifts it in frequency once for each target.

r[n] = sum of h exp(-j 2 pi k n / N) s[n - l]        equation (3) of the paper, less the noise
"""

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

# Working on this many samples at a time keeps the temporary arrays in the cache.
_CACHED_SAMPLES = 2**14


class CyclicChannel:
    """The channel as an operator on time frames without their cyclic prefix.

        H = sum of h D(k) P(l)        equation (3) of the paper
        P(l) = F^H diag(G(l)) F       equation (44), with the `Band`'s G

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
    """Send time frames through targets, and return the sum of their echoes with no noise.

        r[n] = sum of h exp(-j 2 pi k n / N) s[n - l]        equation (3) of the paper

    n = 0 is the first sample after the prefix. A fractional delay acts on the frame's spectrum, as
    in equation (44). Frames do not leak into each other, and the Doppler phase restarts in each.
    For bursts and antennas, use `Link.propagate`.

    Args:
        frames: Time frames, (F, prefix + N).
        targets: Rows [Re h, Im h, k, l], (P, 4), or (F, P, 4) for one set in each frame. A row of
            NaN, such as a target that an estimator did not find, returns no echo.
        waveform: The frames' waveform.
        delay_model: The frequencies that a fractional delay acts on: bins 0 to N - 1 for
            "one_sided", as in the paper, or -N/2 to N/2 - 1 for "centered", as in a radio.
        rolloff: That of a root-raised-cosine pulse and its matched filter, or 0 for no pulse. A
            pulse's spectrum is centered whatever the `delay_model`.
        search_margin: A delay may lie outside the prefix by up to this many bins, or by under half
            a bin, so that estimates can be sent as they are. It then shifts the frame cyclically.

    Returns:
        The received time frames, (F, prefix + N).

    Examples:
        >>> import numpy as np
        >>> from afdmkit.model import Ofdm
        >>> frames = np.array([[4, 1, 2, 3, 4]])  # A prefix of 1, and N = 4
        >>> propagate(frames, [[0.5, 0, 0, 1]], Ofdm(4)).real
        array([[0. , 2. , 0.5, 1. , 1.5]])
    """
    band = Band(waveform.n, delay_model, rolloff)
    frames, rows = _paired(frames, as_targets(targets), waveform.n)
    prefix = frames.shape[1] - waveform.n
    # Runs of frames that share their targets are sent together.
    changes = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=(1, 2))) + 1
    _check_estimates(np.concatenate([rows[:1], rows[changes]]), waveform, prefix, search_margin)
    received, spare = np.empty(frames.shape, complex), np.empty(frames.shape, complex)
    with unbuffered():
        for first, end in pairwise([0, *changes, len(frames)] if len(frames) else []):
            _send(frames[first:end], rows[first], band, received[first:end], spare[first:end])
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
    """Raise `InputError` for targets that a waveform and its prefix cannot carry exactly.

    Every delay must lie within the prefix, and a fractional one needs the prefix to be cyclic.

    Args:
        targets: An array of rows [Re h, Im h, k, l], (..., 4).
        waveform: The frames' waveform.
        prefix: The prefix's length in samples.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.model import Ofdm
        >>> check_paths(np.array([[1, 0, 0, 5]]), Ofdm(16), prefix=4)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        afdmkit...InputError: a delay of 5 samples is outside the prefix, 0 to 4. ...
    """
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
    """`check_paths`, where the `excused` delays may lie outside the prefix."""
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


def _send(frames: Complex, targets: Real, band: Band, out: Complex, spare: Complex) -> None:
    """Write the sum of the echoes of one set of targets (P, 4) to `out`."""
    width = frames.shape[1]
    rotations, delays = _rotations(targets, band.n, width), targets[:, 3]
    plain = (delays % 1 == 0) & (delays >= 0) & (delays <= width - band.n)
    shifts = list(zip(rotations[plain], delays[plain].astype(int), strict=True))
    # The first term is written straight to `out`, which spares a pass to clear it.
    if plain.all():
        _shift(frames, *shifts.pop(0), out)
    else:
        _interpolate(frames, rotations[~plain], delays[~plain], band, out)
    for rotation, delay in shifts:
        _shift(frames, rotation, delay, spare)
        out += spare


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
