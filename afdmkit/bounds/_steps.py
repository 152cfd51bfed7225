"""The equations of a fit to the pilot's echoes, linearised about its noise-free result.

Step i fits one echo to what the earlier steps leave, and e_i is what remains after it. The columns
of G_i are that echo's derivatives by its free parameters, and mu'' holds its second derivatives:

    J_i = Re(G_i^H G_i) - Re(e_i^H mu'')        equation (27) of the paper
    K_i = Re(G_i^H C G_i) / 2 = X_i X_i^T       equation (28)

X_i holds the rows that `Disturbance` gives for G_i. The noise level that the receiver assumes
cancels, so it is left out. An error is a row too, and its covariance is E E^T:

    E_i = J_i^-1 X_i,    MCRB_i = E_i E_i^T     equation (26)

The paper holds the earlier steps at their pseudotrue values. A receiver subtracts its estimates,
and so also the echoes of their errors:

    E_i = J_i^-1 (X_i - sum over j < i of Re(G_i^H G_j) E_j).
"""

import numpy as np

from afdmkit._arrays import Complex, Real
from afdmkit.bounds._derivatives import SceneDerivatives
from afdmkit.bounds._disturbance import Disturbance
from afdmkit.bounds._information import invert, natural_scales, real_gram
from afdmkit.model import Link
from afdmkit.model._aperture_echoes import observed_pilot
from afdmkit.model._echoes import energies
from afdmkit.model._targets import gains

FREE = {"none": 4, "delay": 3, "doppler_delay": 2}
"""How many of [Re h, Im h, k, l] each prior leaves to be estimated."""


def mean_frames(truth: Real, link: Link) -> Complex:
    """The mean observation, equation (7) of the paper, in time: (S, P, C) to (S, B A N)."""
    echoes = observed_pilot(link)
    return (gains(truth)[:, None] @ echoes.at(echoes.points(truth)))[:, 0]


def free_columns(free: int, link: Link) -> list[int]:
    """The first `free` columns and any angle, which no prior gives."""
    return [*range(free), *range(4, len(link.columns))]


class Steps:
    """The targets `found` (S, P, C), in step order, in the noise-free `means` of `mean_frames`.

    Only the `free_columns` of a step are estimated, and `jointly` fits all steps at once.
    `own_errors` (S, P, free, Q) are the paper's E_i, and `errors` include those of earlier steps.
    `singular` and `indefinite` (S,) say in which scenes some J_i is so.
    """

    def __init__(
        self,
        found: Real,
        means: Complex,
        disturbance: Disturbance,
        link: Link,
        free: int,
        *,
        jointly: bool = False,
    ) -> None:
        self._disturbance, self._echoes = disturbance, observed_pilot(link)
        (scenes, count, _), columns = found.shape, free_columns(free, link)
        size, samples = count * len(columns), self._echoes.samples

        pilot, derivatives = self._echoes.spectrum / np.sqrt(link.n), SceneDerivatives(found, link)
        echoes = derivatives.paths.echoes(pilot)
        jacobian = derivatives.jacobian(echoes).reshape(*found.shape, samples)
        # The derivative by Re h is the echo v itself, of unit gain.
        self._gains, self._unit_echoes = gains(found), jacobian[:, :, 0]
        removed = np.cumsum(self._gains[..., None] * self._unit_echoes, axis=1)
        self._residuals = means[:, None] - (removed[:, -1:] if jointly else removed)

        g = jacobian.take(columns, axis=2)
        self._all_slopes = g.reshape(scenes, size, samples)
        bending = derivatives.bending(pilot, echoes, self._residuals)[..., columns, :][..., columns]
        scales = natural_scales(found, link)[..., columns]
        if jointly:
            # The joint fit is one step that holds every parameter. No echo bends with another's.
            bending = np.einsum("spij,pq->spiqj", bending, np.eye(count)).reshape(-1, 1, size, size)
            g, scales = self._all_slopes[:, None], scales.reshape(scenes, 1, size)
        j = real_gram(g, g) - bending
        j_inverse, singular, indefinite = invert(j, scales, self._echoes.energy)
        self.singular, self.indefinite = singular.any(axis=1), indefinite.any(axis=1)

        x = disturbance.rows(self._all_slopes).reshape(*g.shape[:3], -1)
        self.own_errors: Real = (j_inverse @ x).reshape(scenes, count, len(columns), -1)
        self.errors = self.own_errors if jointly else self.own_errors.copy()
        for step in range(1, g.shape[1]):
            self.errors[:, step] -= j_inverse[:, step] @ self.inherited(g[:, step], step)

    def inherited(self, filters: Complex, step: int) -> Real:
        """The sum over j < `step` of Re(g^H G_j) E_j, for filters g: (S, M, N) to (S, M, Q)."""
        scenes, _, free, width = self.errors.shape
        overlaps = real_gram(filters, self._all_slopes[:, : step * free])
        return overlaps @ self.errors[:, :step].reshape(scenes, step * free, width)

    def gain_bias(self, truth: Real) -> Complex:
        """True minus found gain in three parts (S, P, 3), for a `truth` in step order.

        With m_i = v_i^H / |v_i|^2 at the found points, and primes for the true values,

            earlier = sum over j < i of m_i (h_j v_j - h'_j v'_j),
            later = - sum over j > i of m_i h'_j v'_j,
            own = h'_i - m_i h'_i v'_i.

        For known Doppler and delay, the last is 0, and this is equation (34) of the paper.
        """
        matched = self._unit_echoes.conj() / energies(self._unit_echoes)[..., None]
        true_echoes = self._echoes.at(self._echoes.points(truth))
        # Entry (i, j) is what step i's filter picks up of echo j.
        true = (matched @ true_echoes.mT) * gains(truth)[:, None]
        removed = (matched @ self._unit_echoes.mT) * self._gains[:, None]
        earlier = np.tril(removed - true, -1).sum(axis=2)
        later = -np.triu(true, 1).sum(axis=2)
        own = gains(truth) - true.diagonal(0, 1, 2)
        return np.stack([earlier, later, own], axis=-1)

    def lead_deviation(self, rivals: Real) -> Real:
        """By how much each step's lead over the peak at `rivals` (S, P, D) varies between frames.

        The result (S, P) is a standard deviation, as a share of the step's own peak height.
        """
        searched = self._residuals + self._gains[..., None] * self._unit_echoes
        filters = np.stack([self._unit_echoes, self._echoes.at(rivals)])
        filters /= np.sqrt(energies(filters))[..., None]
        outputs = np.vecdot(filters, searched)
        # With both peaks turned to a phase of 0, the lead is Re(g^H r) for their filters' gap g.
        own, rival = filters * np.sign(outputs)[..., None]
        gap = own - rival
        changes = self._disturbance.rows(gap)
        for step in range(1, gap.shape[1]):
            changes[:, step] -= self.inherited(gap[:, step, None], step)[:, 0]
        deviation: Real = np.linalg.norm(changes, axis=-1) / np.abs(outputs[0])
        return deviation
