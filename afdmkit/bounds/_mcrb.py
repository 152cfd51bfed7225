"""The paper's Case 1: every target is fitted at once, with the data's echoes taken as white."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Real
from afdmkit.bounds._derivatives import SceneDerivatives, spectra_of
from afdmkit.bounds._information import invert, natural_scales, real_gram
from afdmkit.bounds._scenes import ILL_CONDITIONED, ON_EDGE, Bound, Scenes, touches_edge
from afdmkit.model import Link
from afdmkit.model._aperture import sines_of
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._echoes import energies
from afdmkit.model._link import aperture_of, band_of
from afdmkit.search._ambiguity import alias_warning


def mcrb(targets: ArrayLike, link: Link) -> Bound:
    """The Case 1 MCRB, J^-1 K J^-1: the covariance of a joint least-squares fit to the pilot.

    `targets` is (P, C) or (S, P, C), with the C `columns` of the link.

    >>> print(f"{mcrb([[0.8, 0.5, 0.3, 4]], Link.paper()).matrix.trace():.2e}")
    9.99e-04
    """
    scenes = Scenes(targets, link, "the MCRB", radar=True)
    scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)
    pilot = spectra_of(link, link.layout.pilot)
    matrices = scenes.blank(scenes.size, scenes.size)
    for batch in scenes.batches(scenes.sound):
        truth = scenes.targets[batch]
        derivatives = SceneDerivatives(truth, link)
        jacobian = derivatives.jacobian(derivatives.paths.echoes(pilot))
        scales = natural_scales(truth, link).reshape(len(batch), -1)
        typical = energies(pilot) * aperture_of(link).size
        inverse, singular, _ = invert(real_gram(jacobian, jacobian), scales, typical)
        scenes.flag(batch[singular], ILL_CONDITIONED)
        errors = inverse @ fluctuations(jacobian, truth, link, scenes.noise_variance)
        matrices[batch] = errors @ errors.mT
    return scenes.bound(matrices)


def fluctuations(filters: Complex, truth: Real, link: Link, noise_variance: float) -> Real:
    """Rows X (S, M, Q) such that X X^T is the covariance of Re(g^H r) for g (S, M, B A N).

    That is Re(g^H C g') / 2, and for BPSK the pseudo-covariance's term too. Working with X in
    place of X X^T keeps a sandwich positive and halves the digits that it loses.
    """
    aperture = aperture_of(link)
    beams = filters.reshape(*filters.shape[:2], link.burst, link.antennas, link.n)
    if link.antennas > 1:
        beams = aperture.steering(sines_of(truth)).conj()[:, None, None] @ beams
    channel = CyclicChannel(aperture.by_frame(truth[:, None])[:, None], band_of(link))
    symbols = link.waveform.from_time(channel.adjoint_of_beams(beams))
    leaked = symbols.compress(link.layout.data, axis=-1)
    leaked = leaked.reshape(*filters.shape[:2], link.burst * link.layout.data_count)
    data = leaked.real if link.layout.constellation.real else leaked.view(float) * np.sqrt(0.5)
    noise = np.ascontiguousarray(filters).view(float) * np.sqrt(noise_variance / 2)
    return np.concatenate([data, noise], axis=-1)
