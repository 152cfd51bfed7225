"""The paper's Case 1: every target is fitted at once, with the data's echoes taken as white."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real
from afdmkit.bounds._derivatives import PathDerivatives, spectra_of
from afdmkit.bounds._information import invert, natural_scales, real_gram
from afdmkit.bounds._scenes import ILL_CONDITIONED, ON_EDGE, Bound, Scenes, touches_edge
from afdmkit.model import Link
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._echoes import energies, observe
from afdmkit.model._link import band_of
from afdmkit.search._ambiguity import alias_warning


def mcrb(targets: ArrayLike, link: Link) -> Bound:
    """The Case 1 MCRB, J^-1 K J^-1: the covariance of a joint least-squares fit to the pilot.

    `targets` is (P, 4) or (S, P, 4).

    >>> print(f"{mcrb([[0.8, 0.5, 0.3, 4]], Link.paper()).matrix.trace():.2e}")
    9.99e-04
    """
    scenes = Scenes(targets, link, "the MCRB")
    scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)
    pilot = spectra_of(link, link.layout.pilot)
    matrices = scenes.blank(4 * scenes.count, 4 * scenes.count)
    for batch in scenes.batches(scenes.sound):
        truth = scenes.targets[batch]
        paths = PathDerivatives(truth, band_of(link))
        jacobian = paths.jacobian(observe(paths.echoes(pilot), link))
        scales = natural_scales(truth).reshape(len(batch), -1)
        inverse, singular, _ = invert(real_gram(jacobian, jacobian), scales, energies(pilot))
        scenes.flag(batch[singular], ILL_CONDITIONED)
        errors = inverse @ fluctuations(jacobian, truth, link, scenes.noise_variance)
        matrices[batch] = errors @ errors.mT
    return scenes.bound(matrices)


def fluctuations(filters: Complex, truth: Real, link: Link, noise_variance: float) -> Real:
    """Rows X (S, M, Q) such that X X^T is the covariance of Re(g^H r) for filters g (S, M, N).

    That is Re(g^H C g') / 2, and for BPSK the pseudo-covariance's term too. Working with X in
    place of X X^T keeps a sandwich positive and halves the digits that it loses.
    """
    matched = CyclicChannel(truth[:, None], band_of(link)).adjoint(filters)
    leaked = link.waveform.from_time(matched).compress(link.layout.data, axis=-1)
    data = leaked.real if link.layout.constellation.real else leaked.view(float) * np.sqrt(0.5)
    noise = np.ascontiguousarray(filters).view(float) * np.sqrt(noise_variance / 2)
    return np.concatenate([data, noise], axis=-1)
