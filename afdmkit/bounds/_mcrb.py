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
    """Return the error covariance of a receiver that fits all targets to the pilot's echoes.

    Such a receiver takes the echoes of the data for white noise, which they are not, so its bound
    is a misspecified Cramér-Rao bound. This is the paper's Case 1, and the bound of the `joint`
    estimator. The columns of G are the derivatives of the pilot's echo by the parameters, and C
    is the true covariance of the data's echoes and the noise:

        J = Re(G^H G)               equation (21) of the paper
        K = Re(G^H C G) / 2         equation (22)
        MCRB = J^-1 K J^-1          equation (16)

    The paper's J and K also hold the covariance that the receiver assumes, a multiple of I. It
    cancels in (16), so it is taken as 2 I here. For real symbols such as BPSK, K also has the term
    of their pseudo-covariance.

    Args:
        targets: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (P, 4) for one scene
            or (S, P, 4). With several antennas, each row ends in an angle in degrees.
        link: The link, with its noise variance.

    Returns:
        The bound, with a matrix (4P, 4P) and a flag for each scene.

    Examples:
        >>> from afdmkit.bounds import mcrb
        >>> from afdmkit.model import Link
        >>> bound = mcrb([[0.8, 0.5, 0.3, 2]], Link.paper(n=64, l_max=3))
        >>> print(f"{bound.matrix.trace():.1e}")
        9.8e-04
    """
    scenes = Scenes(targets, link, "the MCRB", radar=True)
    scenes.flag_all(alias_warning(link))
    scenes.flag(touches_edge(scenes.targets, link), ON_EDGE)
    pilot = spectra_of(link, link.layout.pilot)
    pilot_energy = energies(pilot) * aperture_of(link).size
    matrices = scenes.blank(scenes.size, scenes.size)
    for batch in scenes.batches(scenes.sound):
        truth = scenes.targets[batch]
        derivatives = SceneDerivatives(truth, link)
        g = derivatives.jacobian(derivatives.paths.echoes(pilot))
        scales = natural_scales(truth, link).reshape(len(batch), -1)
        j_inverse, singular, _ = invert(real_gram(g, g), scales, pilot_energy)
        scenes.flag(batch[singular], ILL_CONDITIONED)
        # `rows` gives a real factor X of K = X X^T, so the bound is (J^-1 X) (J^-1 X)^T.
        errors = j_inverse @ Disturbance(truth, link, scenes.noise_variance).rows(g)
        matrices[batch] = errors @ errors.mT
    return scenes.bound(matrices)
