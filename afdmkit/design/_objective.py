"""A smooth stand-in for the sequential estimator's bias, with its gradient.

A weaker echo b moves the fit of a stronger one by the least-squares coefficients of b on the
tangents B = [s, t s, f s], where s is the pilot and t and f are time and frequency in radians per
bin. They are y = Re(B^H B)^-1 B^H b for the gain's phase, the Doppler and the delay, and s^H b for
the gain's size. Averaged over the paths' phases, each adds half its square to the squared bias.
"""

import numpy as np
from scipy import fft

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.model import Link
from afdmkit.model._channel import delay_bins, delay_ramp, doppler_ramp

DOPPLER_STEPS = 3
DELAY_STEPS = 2
FLAT_VARIANCE = 3 / np.pi**2
"""The Doppler and delay entries of Re(B^H B)^-1 for energy spread evenly in time and frequency."""

POWER = 0.3
"""Scenes are averaged to this power. Nearer 0 the median falls further, but hard scenes worsen."""

HIGHEST_SIDELOBE = 0.5
PENALTY = 30
RIDGE = 1e-9


class BiasObjective:
    """The log of a power mean of the first-order squared bias in scenes (S, P, 4), plus penalties.

    The penalties act on a Doppler or delay variance above `variance_ratio` times that of a flat
    pilot, and on sidelobes that could become aliases.
    """

    def __init__(self, link: Link, scenes: Real, variance_ratio: float) -> None:
        n = link.n
        power = scenes[..., 0] ** 2 + scenes[..., 1] ** 2
        order = np.argsort(-power, axis=1)
        strong, weak = (order[:, rank] for rank in np.triu_indices(scenes.shape[1], 1))
        rows = np.arange(len(scenes))[:, None]
        offsets = scenes[rows, weak, 2:] - scenes[rows, strong, 2:]
        dopplers, doppler_cells = _grid(offsets[..., 0], DOPPLER_STEPS)
        delays, delay_cells = _grid(offsets[..., 1], DELAY_STEPS)
        self.cells = doppler_cells * len(delays) + delay_cells
        self.weights = np.stack([power[rows, weak], power[rows, weak] / power[rows, strong]]) / 2
        self.far = np.maximum.outer(abs(dopplers), abs(delays)).ravel() >= 1
        self.variance_limit = variance_ratio * FLAT_VARIANCE
        # The stronger echo is taken at mid-range, which sets where its frame wraps around.
        middle = round(link.l_max / 2)
        self.time = np.roll(2 * np.pi * np.arange(n) / n, -middle)
        self.frequency = 2 * np.pi * delay_bins(n, link.delay_model) / n
        self.rotations = np.roll(doppler_ramp(dopplers, n), -middle, axis=1)
        self.shifts = delay_ramp(delays, n, link.delay_model)

    def __call__(self, pilot: Complex) -> tuple[float, Complex]:
        """The value at a time signal (N,) of unit energy, and its derivative by conj(pilot)."""
        spectrum = fft.fft(pilot)
        tangents = np.stack([pilot, self.time * pilot, fft.ifft(self.frequency * spectrum)])
        delayed = fft.ifft(self.shifts * spectrum, overwrite_x=True)
        rotated = (tangents.conj()[:, None] * self.rotations).reshape(-1, len(pilot))
        overlaps = (rotated @ delayed.T).reshape(3, -1)
        inverse = np.linalg.inv((tangents.conj() @ tangents.T).real + RIDGE * np.eye(3))
        value, by_overlaps, by_gram = self._score(overlaps, inverse)

        by_overlaps = by_overlaps.reshape(len(rotated), -1)
        echoes = (by_overlaps.conj() @ delayed).reshape(3, *self.rotations.shape)
        by_tangents = (echoes * self.rotations).sum(axis=1) + (by_gram + by_gram.T) / 2 @ tangents
        by_spectrum = np.vecdot(self.shifts.T, fft.fft(by_overlaps.T @ rotated.conj()).T)
        by_spectrum += self.frequency * fft.fft(by_tangents[2])
        return value, by_tangents[0] + self.time * by_tangents[1] + fft.ifft(by_spectrum)

    def _score(self, overlaps: Complex, inverse: Real) -> tuple[float, Complex, Real]:
        """The value, and its derivatives by conj(B^H b), (3, cells), and by Re(B^H B)."""
        moves = inverse @ overlaps
        sidelobes, squares = abs(overlaps[0]) ** 2, abs(moves) ** 2
        costs = np.stack([sidelobes + squares[0], squares[1] + squares[2]])
        biases = (costs.take(self.cells, axis=1) * self.weights).sum(axis=(0, 2)) + RIDGE
        softened = biases**POWER
        shares = self.weights * (softened / softened.sum() / biases)[:, None]
        by_gain, by_place = (
            np.bincount(self.cells.ravel(), share.ravel(), len(sidelobes)) for share in shares
        )
        pulls = inverse @ (np.stack([by_gain, by_place, by_place]) * moves)
        by_gram = -2 * (pulls @ moves.conj().T).real

        variances = inverse.diagonal()[1:]
        blur = np.maximum(np.log(variances / self.variance_limit), 0)
        by_gram -= (inverse[:, 1:] * (2 * PENALTY * blur / variances)) @ inverse[1:]
        excess = np.maximum(sidelobes - HIGHEST_SIDELOBE**2, 0) * self.far
        pulls[0] += (by_gain + 2 * excess) * overlaps[0]
        penalties = PENALTY * blur @ blur + excess @ excess
        return np.log(softened.mean()) / POWER + penalties, pulls, by_gram


def _grid(offsets: Real, steps: int) -> tuple[Real, Indices]:
    """The grid points, `steps` to a bin, that the offsets round to, and each offset's point."""
    points, cells = np.unique(np.rint(offsets * steps), return_inverse=True)
    return points / steps, cells
