"""The paper's Case 1: every target is fitted at once, with the data's echoes taken as white."""

from numpy.typing import ArrayLike

from afdmkit.bounds._derivatives import SceneDerivatives, spectra_of
from afdmkit.bounds._disturbance import Disturbance
from afdmkit.bounds._information import invert, natural_scales, real_gram
from afdmkit.bounds._scenes import ILL_CONDITIONED, ON_EDGE, Bound, Scenes, touches_edge
from afdmkit.model import Link
from afdmkit.model._echoes import energies
from afdmkit.model._link import aperture_of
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
        errors = inverse @ Disturbance(truth, link, scenes.noise_variance).rows(jacobian)
        matrices[batch] = errors @ errors.mT
    return scenes.bound(matrices)
