"""Cramér-Rao bounds, with the data unknown and known."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.bounds._circular_fisher import circular_fisher
from afdmkit.bounds._derivatives import PathDerivatives, carrier_spectra, spectra_of
from afdmkit.bounds._information import invert, natural_scales, real_gram
from afdmkit.bounds._real_fisher import real_fisher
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
from afdmkit.model._link import band_of
from afdmkit.model._targets import gains
from afdmkit.search._ambiguity import alias_warning

EXTREME_SNR = (
    "extreme SNR: the echoes are over 80 dB above the noise, where inverting their covariance "
    "leaves too few digits."
)
_MAX_SNR = 1e8
_MAX_BYTES = 2**32
_CARRIERS_AT_ONCE = 16


def crb(targets: ArrayLike, link: Link) -> Bound:
    """The CRB when the data are unknown and taken as Gaussian (real Gaussian for BPSK).

    `targets` is (P, 4) or (S, P, 4). The work needs N x N matrices. Most of it is kept for the
    last eight scenes, so a study of layouts should try them all on a few scenes at a time.

    >>> bound = crb([[0.8, 0.5, 0.3, 4]], Link.paper())
    >>> print(f"{bound.matrix.trace():.2e}", bound.flags)
    9.10e-04 ('',)
    """
    purpose = "the unknown-data CRB"
    require_dense(link.n, purpose)
    scenes = Scenes(targets, link, purpose)
    stacked = link.window or link.layout.constellation.real
    _require_memory(scenes.count, link, stacked)
    scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)
    power = (np.abs(gains(scenes.targets)) ** 2).sum(axis=1)
    scenes.flag(power / _MAX_SNR > scenes.noise_variance, EXTREME_SNR)

    fisher = scenes.blank(4 * scenes.count, 4 * scenes.count)
    one_scene = real_fisher if stacked else circular_fisher
    for scene in np.flatnonzero(scenes.sound):
        fisher[scene] = one_scene(scenes.targets[scene], link, scenes.noise_variance)
    with np.errstate(all="ignore"):
        typical = energies(link.layout.pilot) / (power + scenes.noise_variance)
    return scenes.bound(_inverse(scenes, fisher, typical))


def crb_known_data(targets: ArrayLike, sent: ArrayLike | None, link: Link) -> Bound:
    """The CRB when the receiver knows the whole frame, as in monostatic sensing.

    `sent` is the frame x, pilot included: (N,), or (S, N) for one per scene. None gives the
    inverse of the Fisher matrix averaged over the data, which lies below the average bound.
    """
    scenes = Scenes(targets, link, "the known-data CRB")
    frames = _frames(scenes, link.layout.pilot if sent is None else sent)
    if alias_warning(link) and not _data_identify(link):
        scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)

    information = scenes.blank(4 * scenes.count, 4 * scenes.count)
    for batch in scenes.batches(scenes.sound):
        paths = PathDerivatives(scenes.targets[batch], band_of(link))
        echoes = observe(paths.echoes(spectra_of(link, frames[batch])), link)
        jacobian = paths.jacobian(echoes)
        information[batch] = real_gram(jacobian, jacobian)
        if sent is None:
            information[batch] += _data_information(paths, link)
    return scenes.bound(
        _inverse(scenes, information, energies(frames)) * (scenes.noise_variance / 2)
    )


def _inverse(scenes: Scenes, information: Real, typical: Real) -> Real:
    scales = natural_scales(scenes.targets).reshape(information.shape[:2])
    inverse, singular, indefinite = invert(information, scales, typical)
    scenes.flag(singular | indefinite, ILL_CONDITIONED)
    return inverse


def _frames(scenes: Scenes, sent: ArrayLike) -> Complex:
    """One frame per scene, (S, N). Scenes whose frame is not finite are flagged."""
    frames, n = np.asarray(sent), scenes.link.n
    if frames.dtype.kind not in "iufc" or frames.shape not in [(n,), (len(scenes), n)]:
        raise InputError(
            f"sent must be one whole frame ({n},) or one per scene ({len(scenes)}, {n}), "
            f"not {frames.dtype} values of shape {frames.shape}."
        )
    frames = np.broadcast_to(frames.astype(complex), (len(scenes), n))
    finite = (np.abs(frames) < LARGEST).all(axis=1)
    scenes.flag(~finite, NOT_FINITE)
    return np.where(finite[:, None], frames, 0)


def _data_identify(link: Link) -> bool:
    """Whether the echo of typical data, taken as a pilot, tells where a target is."""
    data = link.layout.data
    frame = data * complex_normal(np.random.default_rng(0), data.shape)
    return not link.window and not alias_warning(replace(link, layout=Layout(frame, data)))


def _data_information(paths: PathDerivatives, link: Link) -> Real:
    """Re tr(G_m^H G_n R) for a batch of scenes, over the observed samples."""
    data = link.layout.data
    scenes, count = paths.gains.shape
    total = np.zeros((scenes, 3 * count, 3 * count), complex)
    by_complement = not link.window and 2 * data.sum() > link.n
    subcarriers = np.flatnonzero(~data if by_complement else data)
    for first in range(0, len(subcarriers), _CARRIERS_AT_ONCE):
        spectra = carrier_spectra(link, subcarriers[first : first + _CARRIERS_AT_ONCE])
        echoes = observe(paths.echoes(spectra[:, None]), link)
        echoes = echoes.reshape(len(spectra), scenes, 3 * count, link.n)
        total += (echoes.conj() @ echoes.mT).sum(axis=0)
    if by_complement:
        time, frequency = (ramps.reshape(scenes, 3 * count, link.n) for ramps in paths.factors())
        total = (time.conj() @ time.mT) * (frequency.conj() @ frequency.mT) / link.n - total
    return paths.by_parameter(total)


def _require_memory(count: int, link: Link, stacked: bool) -> None:
    n, without_data = link.n, link.n - link.layout.data_count
    rows = n * (16 * count + 12) if stacked else n * (2 * count + 8) + 24 * count * without_data
    needed = 16 * n * rows
    if needed > _MAX_BYTES:
        raise InputError(
            f"the unknown-data CRB of {count} targets at N = {n} needs up to "
            f"{needed / 2**30:.1f} GiB, and the limit is {_MAX_BYTES / 2**30:g}. "
            "Use fewer targets or a smaller n, or use mcrb, which has no such limit."
        )
