"""The equations of a fit to the pilot's echoes, linearised about its noise-free result."""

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
    """What the link observes of scenes (S, P, C) without noise or data, in time: (S, B A N)."""
    echoes = observed_pilot(link)
    return (gains(truth)[:, None] @ echoes.at(echoes.points(truth)))[:, 0]


def free_columns(free: int, link: Link) -> list[int]:
    """The first `free` columns and any angle, which no prior gives."""
    return [*range(free), *range(4, len(link.columns))]


class Steps:
    """The targets `found` (S, P, C), in step order, in the noise-free `means` of `mean_frames`.

    The data's echoes from the targets `truth` (S, P', C) disturb them, beside the noise. Only the
    `free_columns` of a step are estimated, and `jointly` fits all steps at once. Errors
    are rows in the form that `fluctuations` gives: `own_errors` (S, P, free, Q) hold the other
    steps still, and `errors` add what those steps' errors leave in the residual.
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
        self._disturbance = disturbance
        self._echoes, self._gains = observed_pilot(link), gains(found)
        pilot, derivatives = self._echoes.spectrum / np.sqrt(link.n), SceneDerivatives(found, link)
        echoes = derivatives.paths.echoes(pilot)
        jacobian = derivatives.jacobian(echoes).reshape(*found.shape, self._echoes.samples)
        self._found = jacobian[:, :, 0]
        removed = np.cumsum(self._gains[..., None] * self._found, axis=1)
        self.residual: Complex = means - removed[:, -1]
        self._residuals = self.residual[:, None] if jointly else means[:, None] - removed

        scenes, count = found.shape[:2]
        columns = free_columns(free, link)
        free, self._filters = len(columns), jacobian.take(columns, axis=2)
        self._stacked = self._filters.reshape(scenes, count * free, self._echoes.samples)
        bending = derivatives.bending(pilot, echoes, self._residuals)[..., columns, :][..., columns]
        scales = natural_scales(found, link)[..., columns]
        if jointly:
            # The joint fit is one step that holds every parameter.
            size = count * free
            bending = np.einsum("spij,pq->spiqj", bending, np.eye(count)).reshape(-1, 1, size, size)
            filters, scales = self._stacked[:, None], scales.reshape(scenes, 1, size)
        else:
            filters = self._filters
        curvature = real_gram(filters, filters) - bending
        inverse, singular, indefinite = invert(curvature, scales, self._echoes.energy)
        self.singular, self.indefinite = singular.any(axis=1), indefinite.any(axis=1)

        scores = disturbance.rows(self._stacked)
        own_errors = inverse @ scores.reshape(*filters.shape[:3], -1)
        self.own_errors: Real = own_errors.reshape(scenes, count, free, -1)
        self.errors = self.own_errors.copy()
        for step in range(1, filters.shape[1]):
            self.errors[:, step] -= inverse[:, step] @ self.inherited(filters[:, step], step)

    def gain_bias(self, truth: Real) -> Complex:
        """True minus found gain as (S, P, 3): earlier steps', later targets' and own part.

        `truth` must be in step order.
        """
        matched = self._found.conj() / energies(self._found)[..., None]
        echoes = self._echoes.at(self._echoes.points(truth))
        true = (matched @ echoes.mT) * gains(truth)[:, None]
        removed = (matched @ self._found.mT) * self._gains[:, None]
        earlier, later = np.tril(removed - true, -1).sum(axis=2), -np.triu(true, 1).sum(axis=2)
        return np.stack([earlier, later, gains(truth) - true.diagonal(0, 1, 2)], axis=-1)

    def lead_deviation(self, rivals: Real) -> Real:
        """By how much each step's lead over the peak at `rivals` (S, P, D) varies between frames.

        The result (S, P) is a standard deviation, as a share of the step's own peak height.
        """
        searched = self._residuals + self._gains[..., None] * self._found
        peaks = np.stack([self._found, self._echoes.at(rivals)])
        peaks /= np.sqrt(energies(peaks))[..., None]
        heights = np.vecdot(peaks, searched)
        peaks *= np.sign(heights)[..., None]
        lead = peaks[0] - peaks[1]
        changes = self._disturbance.rows(lead)
        for step in range(1, lead.shape[1]):
            changes[:, step] -= self.inherited(lead[:, step, None], step)[:, 0]
        deviation: Real = np.linalg.norm(changes, axis=-1) / np.abs(heights[0])
        return deviation

    def inherited(self, filters: Complex, step: int) -> Real:
        """What filters (S, M, N) pick up of the echoes of the errors before `step`: (S, M, Q)."""
        scenes, _, free, width = self.errors.shape
        overlap = real_gram(filters, self._stacked[:, : step * free])
        return overlap @ self.errors[:, :step].reshape(scenes, step * free, width)
