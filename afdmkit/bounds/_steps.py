"""The equations of a fit to the pilot's echoes, linearised about its noise-free result."""

import numpy as np
from scipy import fft

from afdmkit._arrays import Complex, Real
from afdmkit.bounds._derivatives import PathDerivatives
from afdmkit.bounds._information import invert, natural_scales, real_gram
from afdmkit.bounds._mcrb import fluctuations
from afdmkit.model import Link
from afdmkit.model._echoes import energies, observe, pilot_echoes
from afdmkit.model._link import band_of
from afdmkit.model._targets import gains


def mean_frames(truth: Real, link: Link) -> Complex:
    """What the link observes of scenes (S, P, 4) without noise or data, as time frames (S, N)."""
    return (gains(truth)[:, None] @ pilot_echoes(link).at(truth[..., 2:]))[:, 0]


class Steps:
    """The targets `found` (S, P, 4), in step order, in the noise-free time frames `means` (S, N).

    The data's echoes from the targets `truth` (S, P', 4) disturb them, beside the noise. Only the
    first `free` parameters of a step are estimated, and `jointly` fits all steps at once. Errors
    are rows in the form that `fluctuations` gives: `own_errors` (S, P, free, Q) hold the other
    steps still, and `errors` add what those steps' errors leave in the residual.
    """

    def __init__(
        self,
        found: Real,
        means: Complex,
        truth: Real,
        link: Link,
        noise_variance: float,
        free: int,
        *,
        jointly: bool = False,
    ) -> None:
        self._truth, self._link, self._noise_variance = truth, link, noise_variance
        self._pilot = pilot_echoes(link).spectrum / np.sqrt(link.n)
        self._paths = paths = PathDerivatives(found, band_of(link))
        self._whole_echoes = paths.echoes(self._pilot)
        echoes = observe(self._whole_echoes, link)
        self._found = echoes[:, :, 0]
        removed = np.cumsum(paths.gains[..., None] * self._found, axis=1)
        self.residual: Complex = means - removed[:, -1]
        self._residuals = self.residual[:, None] if jointly else means[:, None] - removed

        scenes, count = found.shape[:2]
        self._filters = paths.jacobian(echoes).reshape(scenes, count, 4, link.n)[:, :, :free]
        self._stacked = self._filters.reshape(scenes, count * free, link.n)
        bending, scales = self._bending()[..., :free, :free], natural_scales(found)[..., :free]
        if jointly:
            # The joint fit is one step that holds every parameter.
            size = count * free
            bending = np.einsum("spij,pq->spiqj", bending, np.eye(count)).reshape(-1, 1, size, size)
            filters, scales = self._stacked[:, None], scales.reshape(scenes, 1, size)
        else:
            filters = self._filters
        curvature = real_gram(filters, filters) - bending
        inverse, singular, indefinite = invert(curvature, scales, energies(self._pilot))
        self.singular, self.indefinite = singular.any(axis=1), indefinite.any(axis=1)

        scores = fluctuations(self._stacked, truth, link, noise_variance)
        own_errors = inverse @ scores.reshape(*filters.shape[:3], -1)
        self.own_errors: Real = own_errors.reshape(scenes, count, free, -1)
        self.errors = self.own_errors.copy()
        for step in range(1, filters.shape[1]):
            self.errors[:, step] -= inverse[:, step] @ self.inherited(filters[:, step], step)

    def gain_bias(self) -> Complex:
        """True minus found gain as (S, P, 3): earlier steps', later targets' and own part.

        `truth` must be in step order.
        """
        matched = self._found.conj() / energies(self._found)[..., None]
        echoes = pilot_echoes(self._link).at(self._truth[..., 2:])
        true = (matched @ echoes.mT) * gains(self._truth)[:, None]
        removed = (matched @ self._found.mT) * self._paths.gains[:, None]
        earlier, later = np.tril(removed - true, -1).sum(axis=2), -np.triu(true, 1).sum(axis=2)
        return np.stack([earlier, later, gains(self._truth) - true.diagonal(0, 1, 2)], axis=-1)

    def lead_deviation(self, rivals: Real) -> Real:
        """By how much each step's lead over the peak at `rivals` (S, P, 2) varies between frames.

        The result (S, P) is a standard deviation, as a share of the step's own peak height.
        """
        searched = self._residuals + self._paths.gains[..., None] * self._found
        peaks = np.stack([self._found, pilot_echoes(self._link).at(rivals)])
        peaks /= np.sqrt(energies(peaks))[..., None]
        heights = np.vecdot(peaks, searched)
        peaks *= np.sign(heights)[..., None]
        lead = peaks[0] - peaks[1]
        changes = fluctuations(lead, self._truth, self._link, self._noise_variance)
        for step in range(1, lead.shape[1]):
            changes[:, step] -= self.inherited(lead[:, step, None], step)[:, 0]
        deviation: Real = np.linalg.norm(changes, axis=-1) / np.abs(heights[0])
        return deviation

    def inherited(self, filters: Complex, step: int) -> Real:
        """What filters (S, M, N) pick up of the echoes of the errors before `step`: (S, M, Q)."""
        scenes, _, free, width = self.errors.shape
        overlap = real_gram(filters, self._stacked[:, : step * free])
        return overlap @ self.errors[:, :step].reshape(scenes, step * free, width)

    def _bending(self) -> Real:
        """Re(residual^H d2(h v) / dtheta dtheta^T) for each step, (S, P, 4, 4)."""
        paths, residuals = self._paths, self._residuals
        curved = fft.ifft(self._pilot * paths.delay_curvature(), norm="ortho")
        slopes = self._whole_echoes[:, :, 1:]
        first = np.vecdot(residuals[:, :, None], slopes)
        second = np.vecdot((residuals * paths.doppler_rate.conj())[:, :, None], slopes)
        bending = np.zeros((*paths.gains.shape, 4, 4), complex)
        bending[..., 0, 2:], bending[..., 1, 2:] = first, 1j * first
        bending[..., 2, 2:] = paths.gains[..., None] * second
        bending[..., 3, 3] = paths.gains * np.vecdot(residuals, curved * paths.doppler)
        symmetric: Real = bending.real + np.triu(bending.real, 1).mT
        return symmetric
