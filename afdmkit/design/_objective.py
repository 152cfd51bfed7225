"""A smooth stand-in for the sequential estimator's bias, with its gradient.

A weaker echo b moves the fit of a stronger one by the least-squares coefficients of b on the
tangents B = [s, t s, f s], where s is the pilot and t and f are time and frequency in radians per
bin. They are y = Re(B^H B)^-1 B^H b for the gain's phase, the Doppler and the delay, and s^H b for
the gain's size. Averaged over the paths' phases, each adds half its square to the squared bias.

With a pulse, an echo's shape depends on where between two samples it lies. The stronger echo is
then taken on a sample or halfway between two, whichever is nearer. There s is that echo, f s is j
times its derivative in delay, and the gain's size moves by s^H b / |s|^2.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit.model import Link
from afdmkit.model._echoes import energies
from afdmkit.model._link import band_of
from afdmkit.model._ramps import doppler_ramp

DOPPLER_STEPS, DELAY_STEPS = 3, 2
"""Offsets between targets are rounded to this many points a bin, as overlaps change by the bin."""

# The Doppler and delay entries of Re(B^H B)^-1 for energy spread evenly in time and frequency.
_FLAT_VARIANCE = 3 / np.pi**2
# Scenes are averaged to this power. Nearer 0 the median falls further, but hard scenes worsen.
_POWER = 0.3
# A sidelobe above this share of the main peak is penalised, well before it can become an alias.
_HIGHEST_SIDELOBE = 0.5
# With this weight, a variance 20% over its limit costs as much as e times the bias.
_PENALTY = 30
# Keeps the inverse and the logarithm finite for a pilot that measures nothing, or has no bias.
_RIDGE = 1e-9


class _Overlaps(NamedTuple):
    """What one pilot gives for a stronger echo, on a grid of the weaker one's offsets.

    `tangents` (3, N) is B, `rotated` (3 K, N) holds conj(B) times each Doppler ramp, and `delayed`
    (L, N) the pilot at each delay. `overlaps` (3, K L) is B^H b, and `energy` is |s|^2.
    """

    tangents: Complex
    rotated: Complex
    delayed: Complex
    overlaps: Complex
    energy: float


class _StrongEcho:
    """The stronger echo of a pair, `fraction` of a sample late, and the weaker one's offsets."""

    def __init__(self, link: Link, fraction: float, dopplers: Real, delays: Real) -> None:
        n, band = link.n, band_of(link)
        self.fraction = fraction
        # The stronger echo is taken at mid-range, which sets where its frame wraps around.
        middle = round(link.l_max / 2)
        self.time = np.roll(2 * np.pi * np.arange(n) / n, -middle)
        self.rotations = np.roll(doppler_ramp(dopplers, n), -middle, axis=1)
        self.response, slope = band.derivatives(fraction, 2)
        self.frequency, self.shifts = 1j * slope, band.response(fraction + delays)
        self.flat_variances = np.full(2, _FLAT_VARIANCE)
        if link.rolloff:
            self.flat_variances = (
                n * np.array([_FLAT_VARIANCE, 1]) / energies(np.stack([self.response, slope]))
            )

    def measure(self, pilot: Complex) -> _Overlaps:
        """The overlaps for a time signal (N,) of unit energy."""
        spectrum = fft.fft(pilot)
        echo = fft.ifft(self.response * spectrum) if self.fraction else pilot
        tangents = np.stack([echo, self.time * echo, fft.ifft(self.frequency * spectrum)])
        delayed = fft.ifft(self.shifts * spectrum, overwrite_x=True)
        rotated = (tangents.conj()[:, None] * self.rotations).reshape(-1, len(pilot))
        energy = float(energies(echo)) if self.fraction else 1
        return _Overlaps(tangents, rotated, delayed, (rotated @ delayed.T).reshape(3, -1), energy)

    def gradient(self, at: _Overlaps, by_overlaps: Complex, by_gram: Real) -> Complex:
        """A value's derivative by conj(pilot), from those by conj(B^H b) and by Re(B^H B)."""
        by_overlaps = by_overlaps.reshape(len(at.rotated), -1)
        # The chain rule retraces `measure` backwards: to the tangents, and to the spectrum.
        echoes = (by_overlaps.conj() @ at.delayed).reshape(3, *self.rotations.shape)
        through_gram = (by_gram + by_gram.T) / 2 @ at.tangents
        by_tangents = (echoes * self.rotations).sum(axis=1) + through_gram
        by_spectrum = np.vecdot(self.shifts.T, fft.fft(by_overlaps.T @ at.rotated.conj()).T)
        by_spectrum += self.frequency.conj() * fft.fft(by_tangents[2])
        by_echo = by_tangents[0] + self.time * by_tangents[1]
        if self.fraction:
            by_echo = fft.ifft(self.response.conj() * fft.fft(by_echo))
        gradient: Complex = by_echo + fft.ifft(by_spectrum)
        return gradient


class BiasObjective:
    """The log of a power mean of the first-order squared bias in scenes (S, P, 4), plus penalties.

    The penalties act on a Doppler or delay variance above `variance_ratio` times that of a flat
    pilot, and on sidelobes that could become aliases.
    """

    def __init__(self, link: Link, scenes: Real, variance_ratio: float) -> None:
        power = scenes[..., 0] ** 2 + scenes[..., 1] ** 2
        order = np.argsort(-power, axis=1)
        # Every pair of a scene's targets, as the stronger one and the weaker one.
        strong, weak = (order[:, rank] for rank in np.triu_indices(scenes.shape[1], 1))
        rows = np.arange(len(scenes))[:, None]
        offsets = scenes[rows, weak, 2:] - scenes[rows, strong, 2:]
        dopplers, doppler_cells = _grid(offsets[..., 0], DOPPLER_STEPS)
        delays, delay_cells = _grid(offsets[..., 1], DELAY_STEPS)
        halves = np.rint(2 * scenes[rows, strong, 3]) % 2 * bool(link.rolloff)
        fractions, fraction_cells = _grid(halves / 2, 2)
        self.echoes = [_StrongEcho(link, fraction, dopplers, delays) for fraction in fractions]
        # Each pair's cell on the flattened grid of (fraction, Doppler offset, delay offset).
        self.cells = (fraction_cells * len(dopplers) + doppler_cells) * len(delays) + delay_cells
        # The gain moves in proportion to the weaker echo, and the place to their ratio.
        self.weights = np.stack([power[rows, weak], power[rows, weak] / power[rows, strong]]) / 2
        # Offsets of a bin or more lie outside the main lobe.
        self.far = np.maximum.outer(abs(dopplers), abs(delays)).ravel() >= 1
        self.variance_ratio = variance_ratio

    def __call__(self, pilot: Complex) -> tuple[float, Complex]:
        """The value at a time signal (N,) of unit energy, and its derivative by conj(pilot)."""
        measured = [echo.measure(pilot) for echo in self.echoes]
        grams = np.array([(at.tangents.conj() @ at.tangents.T).real for at in measured])
        inverses = np.linalg.inv(grams + _RIDGE * np.eye(3))
        moves = inverses @ np.array([at.overlaps for at in measured])
        sidelobes = np.array([abs(at.overlaps[0] / at.energy) ** 2 for at in measured])
        value, by_gains, by_places = self._mean_bias(sidelobes, abs(moves) ** 2)

        gradient = np.zeros_like(pilot)
        for i, (echo, at, inverse) in enumerate(zip(self.echoes, measured, inverses, strict=True)):
            # The bias, through moves = Re(B^H B)^-1 B^H b. `pulls` is its slope in conj(B^H b).
            pulls = inverse @ (np.stack([by_gains[i], by_places[i], by_places[i]]) * moves[i])
            by_gram = -2 * (pulls @ moves[i].conj().T).real

            # The penalties, on variances above their limit and on high sidelobes.
            variances = inverse.diagonal()[1:]
            blur = np.maximum(np.log(variances / (self.variance_ratio * echo.flat_variances)), 0)
            by_gram -= (inverse[:, 1:] * (2 * _PENALTY * blur / variances)) @ inverse[1:]
            excess = np.maximum(sidelobes[i] - _HIGHEST_SIDELOBE**2, 0) * self.far
            value += _PENALTY * blur @ blur + excess @ excess

            # A sidelobe, |s^H b|^2 / |s|^4, is in both the gain's bias and its own penalty.
            by_sidelobes = by_gains[i] + 2 * excess
            pulls[0] += by_sidelobes * at.overlaps[0] / at.energy**2
            if echo.fraction:
                by_gram[0, 0] -= 2 * by_sidelobes @ sidelobes[i] / at.energy
            gradient += echo.gradient(at, pulls, by_gram)
        return value, gradient

    def _mean_bias(self, sidelobes: Real, squares: Real) -> tuple[float, Array, Array]:
        """The value without penalties, and its derivatives by each cell's two costs.

        For E strong echoes, `sidelobes` is (E, cells) and the squared moves are (E, 3, cells).
        """
        costs = np.stack([sidelobes + squares[:, 0], squares[:, 1] + squares[:, 2]]).reshape(2, -1)
        biases = (costs.take(self.cells, axis=1) * self.weights).sum(axis=(0, 2)) + _RIDGE
        softened = biases**_POWER
        shares = self.weights * (softened / softened.sum() / biases)[:, None]
        by_gain, by_place = (
            np.bincount(self.cells.ravel(), share.ravel(), sidelobes.size).reshape(sidelobes.shape)
            for share in shares
        )
        return np.log(softened.mean()) / _POWER, by_gain, by_place


def _grid(offsets: Real, steps: int) -> tuple[Real, Indices]:
    """The grid points, `steps` to a bin, that the offsets round to, and each offset's point."""
    points, cells = np.unique(np.rint(offsets * steps), return_inverse=True)
    return points / steps, cells
