"""What the detectors that work on a channel matrix ask of their arguments."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.estimation._lmmse import NOISE_FLOOR
from afdmkit.model import Link


def as_problem(frames: ArrayLike, channels: ArrayLike, link: Link) -> tuple[Complex, Complex, Real]:
    """Frames (F, N), channels (F, N, D), and a noise variance (F,) that is never zero."""
    received, matrices = np.asarray(frames, complex), np.asarray(channels, complex)
    shape = (link.n, link.layout.data_count)
    if received.shape[1:] != shape[:1] or matrices.shape not in (shape, (len(received), *shape)):
        raise InputError(
            f"expected frames (F, {link.n}) and channels (F, {shape[0]}, {shape[1]}) with a column "
            f"for each data symbol, got {received.shape} and {matrices.shape}."
        )
    if not (np.isfinite(received).all() and np.isfinite(matrices).all()):
        raise InputError("frames and channels must be finite; these hold NaN or infinity.")
    power = np.vecdot(matrices, matrices).real.mean(axis=-1)
    floor = np.where(power > 0, NOISE_FLOOR * power, 1)
    noise = np.broadcast_to(np.maximum(noise_of(link), floor), len(received))
    return received, np.broadcast_to(matrices, (len(received), *shape)), noise


def noise_of(link: Link) -> float:
    if link.noise_variance is None:
        raise InputError("detection needs the noise level. Set the link's noise_variance.")
    return link.noise_variance
