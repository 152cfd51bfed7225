"""Cramér-Rao bounds, with the data unknown and known."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real, keep_heap
from afdmkit._errors import InputError
from afdmkit.bounds._circular_fisher import circular_terms
from afdmkit.bounds._data_fisher import data_fisher
from afdmkit.bounds._derivatives import (
    PathDerivatives,
    SceneDerivatives,
    carrier_spectra,
    spectra_of,
)
from afdmkit.bounds._information import invert, natural_scales
from afdmkit.bounds._scenes import (
    ILL_CONDITIONED,
    LARGEST,
    NOT_FINITE,
    ON_EDGE,
    Bound,
    Scenes,
    touches_edge,
)
from afdmkit.model import Layout, Link, complex_normal
from afdmkit.model._dense import require_dense
from afdmkit.model._echoes import energies, observe
from afdmkit.model._targets import gains
from afdmkit.search._ambiguity import alias_warning

EXTREME_SNR = (
    "extreme SNR: the echoes are over 80 dB above the noise, where inverting their covariance "
    "leaves too few digits."
)
_MAX_SNR = 1e8
# The most memory that one scene may need: what a laptop can spare.
_MAX_BYTES = 2**32
# The echoes of this many subcarriers are held at once.
_CARRIERS_AT_ONCE = 16


def crb(targets: ArrayLike, link: Link) -> Bound:
    """Return the least error covariance that any unbiased receiver of unknown data can have.

    This is the Cramér-Rao bound, which the `ml` estimator aims for. The data are taken as Gaussian
    (real Gaussian for BPSK), so the targets show in both the mean mu and the covariance C of the
    received frame. With primes for the derivatives by parameters m and n,

        F[m, n] = 2 Re(mu'_m^H C^-1 mu'_n) + tr(C^-1 C'_m C^-1 C'_n)    equation (11) of the paper
        CRB = F^-1                                                      equation (12)

    The work needs N x N matrices for each frame of a burst, however many antennas there are. Most
    of it is kept for the last 16 frames, so a study of layouts should try them all on a few scenes
    at a time.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4). With several antennas, each row ends in an angle in degrees.
        link: The link, with its noise variance.

    Returns:
        The bound, with a matrix (4P, 4P) and a flag for each scene.

    Examples:
        >>> from afdmkit.bounds import crb
        >>> from afdmkit.model import Link
        >>> bound = crb([[0.8, 0.5, 0.3, 2.5]], Link.paper(n=64, l_max=3))
        >>> print(f"{bound.matrix.trace():.1e}")
        4.3e-04
    """
    purpose = "the unknown-data CRB"
    require_dense(link.n, purpose)
    scenes = Scenes(targets, link, purpose, radar=True)
    _require_memory(scenes, link)
    keep_heap()
    scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)
    power = (np.abs(gains(scenes.targets)) ** 2).sum(axis=1)
    scenes.flag(link.antennas * power / _MAX_SNR > scenes.noise_variance, EXTREME_SNR)

    fisher = scenes.blank(scenes.size, scenes.size)
    for batch in scenes.batches(scenes.sound):
        fisher[batch] = _fisher(scenes.targets[batch], link, scenes.noise_variance)
    # A Fisher matrix that is tiny beside the pilot's SNR holds only rounding errors.
    with np.errstate(all="ignore"):
        typical = link.burst * energies(link.layout.pilot) / (power + scenes.noise_variance)
    return scenes.bound(_inverse(scenes, fisher, typical))


def crb_known_data(targets: ArrayLike, sent: ArrayLike | None, link: Link) -> Bound:
    """Return the Cramér-Rao bound of a receiver that knows the whole frame, as a radar does.

    The mean of the received frame is then mu = H x, and only white noise of variance s is left,
    so equation (11) of the paper becomes

        F[m, n] = 2 Re(mu'_m^H mu'_n) / s,    CRB = F^-1.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4). With several antennas, each row ends in an angle in degrees.
        sent: The frame x, pilot included, shape (N,), or (S, N) for one per scene. For a burst it
            is (burst, N) or (S, burst, N). None gives the inverse of F averaged over the data,
            which lies below the average bound.
        link: The link, with its noise variance.

    Returns:
        The bound, with a matrix (4P, 4P) and a flag for each scene.

    Examples:
        >>> from afdmkit.bounds import crb_known_data
        >>> from afdmkit.model import Link
        >>> bound = crb_known_data([[0.8, 0.5, 0.3, 2.5]], None, Link.paper(n=64, l_max=3))
        >>> print(f"{bound.matrix.trace():.1e}")
        1.5e-05
    """
    scenes = Scenes(targets, link, "the known-data CRB", radar=True)
    frames = _frames(scenes, sent)
    if alias_warning(link) and not _data_identify(link):
        scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)

    information = scenes.blank(scenes.size, scenes.size)
    for batch in scenes.batches(scenes.sound):
        derivatives = SceneDerivatives(scenes.targets[batch], link)
        products = _products(derivatives.paths, spectra_of(link, frames[batch]), link)
        if sent is None:
            products += _data_products(derivatives.paths, link)
        information[batch] = derivatives.information(products)
    typical = link.antennas * energies(frames).sum(axis=1)
    return scenes.bound(_inverse(scenes, information, typical) * (scenes.noise_variance / 2))


def _fisher(targets: Real, link: Link, noise_variance: float) -> Real:
    """Each scene's F, equation (11). Frames have their own data and noise, so theirs add up.

    `_circular_fisher` and `_data_fisher` each rewrite that equation in the form that they compute.
    The first leaves the factor of 2 and the real part to this function.
    """
    if _is_circular(link):
        derivatives = SceneDerivatives(targets, link)
        terms = [
            [circular_terms(frame, link, noise_variance) for frame in burst]
            for burst in derivatives.frames
        ]
        hermitian, symmetric = np.moveaxis(np.array(terms), 2, 0)
        return 2 * derivatives.information(hermitian, symmetric)
    scenes, frames = (SceneDerivatives(scene, link) for scene in targets), range(link.burst)
    return np.array(
        [
            sum(data_fisher(scene, frame, link, noise_variance) for frame in frames)
            for scene in scenes
        ]
    )


def _is_circular(link: Link) -> bool:
    """Whether one antenna observes whole frames of circular data, which has a faster way."""
    return not (link.window or link.layout.constellation.real or link.antennas > 1)


def _inverse(scenes: Scenes, information: Real, typical: Real) -> Real:
    scales = natural_scales(scenes.targets, scenes.link).reshape(information.shape[:2])
    inverse, singular, indefinite = invert(information, scales, typical)
    scenes.flag(singular | indefinite, ILL_CONDITIONED)
    return inverse


def _frames(scenes: Scenes, sent: ArrayLike | None) -> Complex:
    """One burst per scene, (S, B, N). Scenes whose frames are not finite are flagged."""
    link = scenes.link
    every = len(scenes), link.burst, link.n
    if sent is None:
        return np.broadcast_to(link.layout.pilot, every)
    frames = np.asarray(sent)
    unit, one = ("burst", every[1:]) if link.burst > 1 else ("frame", every[2:])
    if frames.dtype.kind not in "iufc" or frames.shape not in [one, (len(scenes), *one)]:
        raise InputError(
            f"sent must be one whole {unit} {one} or one per scene {(len(scenes), *one)}, "
            f"not {frames.dtype} values of shape {frames.shape}."
        )
    frames = np.broadcast_to(frames.astype(complex).reshape(-1, *every[1:]), every)
    finite = (np.abs(frames) < LARGEST).all(axis=(1, 2))
    scenes.flag(~finite, NOT_FINITE)
    return np.where(finite[:, None, None], frames, 0)


def _data_identify(link: Link) -> bool:
    """Whether the echo of typical data, taken as a pilot, tells where a target is."""
    data = link.layout.data
    frame = data * complex_normal(np.random.default_rng(0), data.shape)
    return not link.window and not alias_warning(replace(link, layout=Layout(frame, data)))


def _products(paths: PathDerivatives, spectra: Complex, link: Link) -> Complex:
    """(G_m x)^H G_n x over the observed samples, for the distinct derivatives: (..., 3P, 3P)."""
    echoes = observe(paths.echoes(spectra), link)
    echoes = echoes.reshape(*echoes.shape[:-3], -1, link.n)
    products: Complex = echoes.conj() @ echoes.mT
    return products


def _data_products(paths: PathDerivatives, link: Link) -> Complex:
    """The mean of `_products` over the data, tr(G_m^H G_n R): (S, B, 3P, 3P)."""
    data = link.layout.data
    *leading, count = paths.gains.shape
    total = np.zeros((*leading, 3 * count, 3 * count), complex)
    # Over all subcarriers the sum has a closed form, from which the few without data are taken.
    by_complement = not link.window and 2 * data.sum() > link.n
    subcarriers = np.flatnonzero(~data if by_complement else data)
    for first in range(0, len(subcarriers), _CARRIERS_AT_ONCE):
        spectra = carrier_spectra(link, subcarriers[first : first + _CARRIERS_AT_ONCE])
        total += _products(paths, spectra[:, None, None], link).sum(axis=0)
    if by_complement:
        time, frequency = (ramps.reshape(*leading, 3 * count, link.n) for ramps in paths.factors())
        total = (time.conj() @ time.mT) * (frequency.conj() @ frequency.mT) / link.n - total
    return total


def _require_memory(scenes: Scenes, link: Link) -> None:
    n, count, without_data = link.n, scenes.count, link.n - link.layout.data_count
    # The complex vectors of N samples that each route holds at its peak.
    if _is_circular(link):
        vectors = n * (2 * count + 8) + 24 * count * without_data
    else:
        vectors = n * (6 * scenes.size + 8)
    needed = np.dtype(complex).itemsize * n * vectors
    if needed > _MAX_BYTES:
        raise InputError(
            f"the unknown-data CRB of {count} targets at N = {n} needs up to "
            f"{needed / 2**30:.1f} GiB, and the limit is {_MAX_BYTES / 2**30:g}. "
            "Use fewer targets or a smaller n, or use mcrb, which has no such limit."
        )
