"""How far an estimated channel is from the true one."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.model._aperture import sines_of
from afdmkit.model._echoes import blocks, centring
from afdmkit.model._link import Link, aperture_of, band_of
from afdmkit.model._targets import as_paths, gains


def nmse(estimates: ArrayLike, truth: ArrayLike, link: Link) -> Real:
    """Return the normalised mean square error (NMSE) of each frame's estimated channel.

        NMSE = |H(estimates) - H(truth)|^2 / |H(truth)|^2

    H is the channel matrix of equation (4) of the paper, over the link's burst and antennas, and
    the norm is Frobenius's. No matrix is formed. Rows of NaN are no paths, so a frame with no
    estimate gives 1, and a truth with no path gives NaN.

    Args:
        estimates: Q rows [Re h, Im h, k, l] for each frame, shape (F, Q, 4). With several antennas,
            every row ends in an angle.
        truth: The P true paths, shape (P, 4) or (F, P, 4).
        link: The waveform, with its delay model and pulse.

    Returns:
        The ratio, not in dB, shape (F,).

    Examples:
        >>> from afdmkit.estimation import nmse
        >>> from afdmkit.model import Link
        >>> nmse([[[0.9, 0, 0.3, 4]]], [[1, 0, 0.3, 4]], Link.paper()).round(6)
        array([0.01])
    """
    link.waveform.require_cyclic("the NMSE")
    found, true = (as_paths(rows, len(link.columns)) for rows in (estimates, truth))
    if found.ndim != 3 or true.shape[:-2] not in ((), found.shape[:1]):
        raise InputError(
            f"the NMSE takes estimates (F, Q, C) and truth (P, C) or (F, P, C), not {found.shape} "
            f"and {true.shape}."
        )
    count = true.shape[-2]
    # The error is itself a channel: the true paths, and the estimates with their gains negated.
    both = np.concatenate([np.broadcast_to(true, (len(found), *true.shape[-2:])), found], axis=1)
    both[:, count:, :2] *= -1
    ratios = np.empty(len(both))
    width = link.burst * both.shape[1] * (link.n if link.rolloff else both.shape[1])
    for part in blocks(len(both), width):
        products = _over_aperture(both[part], link)
        error, power = products.sum(axis=(1, 2)), products[:, :count, :count].sum(axis=(1, 2))
        ratios[part] = np.maximum(error, 0) / np.where(power > 0, power, np.nan)
    return ratios


def _over_aperture(paths: Real, link: Link) -> Real:
    """The real part of `_inner_products`, summed over frames and antennas: (F, P, P)."""
    aperture = aperture_of(link)
    if aperture.size == 1:
        return _inner_products(paths, link).real
    by_frame = aperture.by_frame(paths[:, None]).reshape(-1, paths.shape[1], 4)
    products = _inner_products(by_frame, link).reshape(len(paths), link.burst, paths.shape[1], -1)
    steering = aperture.steering(sines_of(paths))
    return np.asarray((products.sum(axis=1) * (steering.conj() @ steering.mT)).real)


def _inner_products(paths: Real, link: Link) -> Complex:
    """tr(H_i^H H_j) / N for every two of the paths H = h D(k) P(l): (F, P, 4) to (F, P, P).

    D is diagonal and P circulant, so the trace is a sum over time times a sum over the band.
    """
    # With its phase taken at the middle of the frame and of the band, each sum is real.
    centred = gains(paths) / centring(paths[..., 2:], link)
    products: Complex = centred.conj()[:, :, None] * centred[:, None, :]
    if link.rolloff:
        responses = band_of(link).response(paths[..., 3])
        products *= responses.conj() @ responses.mT / link.n
    else:
        products *= _dirichlet(paths[..., 3], link.n)
    products *= _dirichlet(paths[..., 2], link.n)
    return products


def _dirichlet(places: Real, n: int) -> Real:
    """sin(pi d) / (N sin(pi d / N)) for the distance d between every two `places` (F, P)."""
    distances = places[:, :, None] - places[:, None, :]
    periods = np.round(distances / n)
    rest = distances - n * periods
    kernel: Real = np.sinc(rest) / np.sinc(rest / n)
    if n % 2 == 0 and periods.any():
        # For an even N, the kernel changes its sign with every period.
        kernel *= 1 - 2 * (periods % 2)
    return kernel
