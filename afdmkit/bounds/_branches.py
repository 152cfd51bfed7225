"""Every way that a search for one target after another can go, each with its probability.

A branch is a noise-free run of the estimator that takes one particular peak at every step. At each
step a branch splits: the highest peak of its residual may win, or a lower one, or a peak of noise
anywhere in the search box.
"""

from dataclasses import dataclass

import numpy as np

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.bounds._contest import Contest
from afdmkit.bounds._mcrb import fluctuations
from afdmkit.bounds._sequential import FREE
from afdmkit.bounds._steps import Steps, mean_frames
from afdmkit.model import Constellation, Link
from afdmkit.model._echoes import energies, magnitudes, pilot_echoes, search_box
from afdmkit.model._targets import gains, pack_targets
from afdmkit.search._fit import fit
from afdmkit.search._newton import TINY
from afdmkit.search._refit import refit
from afdmkit.search._search import free_peaks, guided_peaks

# A sidelobe under this share of the highest peak wins hardly more often than noise alone.
_LOWEST_PEAK = 0.15
_PEAKS = 10
# Grid peaks that lead to within this many bins of each other are one.
_SAME_PEAK = 0.1
# The peaks of noise are represented at this many places.
_PLACES = 10
_GOLDEN = (np.sqrt(5) - 1) / 2
_NEGLIGIBLE = 1e-7
# The most branches to carry into another step, and to end with.
_CARRIED, _KEPT = 4, 12
# An estimate that stays on its peak is at worst spread evenly over a bin.
_LARGEST_VARIANCE = 1 / 12
# Rounding is noise too, of about this share of a peak's height.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Branches:
    """With `probability` (B,), estimates scatter about `found` with `variances`, both (B, P, 4)."""

    probability: Real
    found: Real
    variances: Real


class SearchTree:
    """An `estimator` at work on one scene `truth` (P, 4).

    For "known_data", the link's pilot must be the whole frame.
    """

    def __init__(
        self, truth: Real, link: Link, noise_variance: float, estimator: str, prior: str
    ) -> None:
        self._truth, self._link, self._noise_variance = truth, link, noise_variance
        self._prior, self._free, self._jointly = prior, FREE[prior], estimator != "sequential"
        self._echoes = pilot_echoes(link)
        # The echoes of data that the receiver knows disturb nothing.
        self._interferers = truth[None] * (estimator != "known_data")
        lower, upper = search_box(link)
        # Noise raises about one peak per square bin. The box's edges add half a bin to each side.
        self._cells = float(np.prod((upper - lower + 0.5)[: self._free - 2]))

    def branches(self) -> Branches:
        """Follow the estimator through all its steps."""
        by_size = self._truth[np.argsort(-abs(gains(self._truth)), kind="stable")]
        frames = residual = mean_frames(self._truth[None], self._link)
        probability, found, steps = np.ones(1), np.empty((1, 0, 4)), None
        for step, known in enumerate(by_size):
            points, copies = self._candidates(residual, known, step)
            chances, lifts = self._compete(residual, points, copies, steps)
            most = _KEPT if step == len(by_size) - 1 else _CARRIED
            taken, probability = thinned((probability[:, None] * chances).ravel(), most)
            parent, peak = np.divmod(taken, points.shape[1])
            frames, residual = (old[parent] + lifts[parent, peak] for old in (frames, residual))
            found = self._extend(found[parent], points[parent, peak, None], frames, residual)
            steps = self._linearise(found, frames)
            residual, variances = steps.residual, energies(steps.errors)
        return Branches(
            probability, found, np.pad(variances, [(0, 0), (0, 0), (0, 4 - self._free)])
        )

    def echo_snrs(self) -> Real:
        """Each target's echo energy (P,) over the mean noise in a matched filter, data included."""
        noise = energies(self._noise(self._filters(self._places(1, 0)), None)).mean()
        echoes = self._echoes.at(self._truth[None, :, 2:])[0]
        snrs: Real = abs(gains(self._truth)) ** 2 * energies(echoes) / (noise + TINY)
        return snrs

    def _places(self, total: int, step: int) -> Real:
        """Golden lattices (total, places, 2), which cover the box evenly. No two are the same."""
        shifts = (0.5 + np.sqrt(2) * (np.arange(total)[:, None] + _CARRIED * step)) % 1
        turns = np.arange(_PLACES) + shifts
        lower, upper = search_box(self._link)
        places: Real = lower + (upper - lower) * np.stack(
            [turns * _GOLDEN % 1, turns / _PLACES], -1
        )
        return places

    def _candidates(self, residual: Complex, known: Real, step: int) -> tuple[Real, Real]:
        """Each branch's peaks and then its places of noise (B, K, 2), and their copies (B, K)."""
        total = len(residual)
        scaled = residual / (magnitudes(residual)[:, None] + TINY)
        if self._prior == "none":
            rows, fitted = free_peaks(scaled, self._echoes, _LOWEST_PEAK)
            peaks = fitted.points[:, 0]
        else:
            told = np.tile(known, (total, 1))
            rows, peaks, _ = guided_peaks(scaled, self._echoes, told, self._prior, _LOWEST_PEAK)
        heights = abs(np.vecdot(self._filters(peaks[:, None])[:, 0], scaled[rows]))

        points = np.empty((total, _PEAKS + _PLACES, 2))
        points[:, _PEAKS:] = self._places(total, step)
        points[:, _PEAKS:, self._free - 2 :] = known[self._free :]
        copies = np.zeros(points.shape[:2])
        for branch in range(total):
            own = peaks[rows == branch][np.argsort(-heights[rows == branch])[: 2 * _PEAKS]]
            repeated = np.tril(abs(own[:, None] - own).max(axis=-1) < _SAME_PEAK, -1).any(axis=1)
            own = own[~repeated][:_PEAKS]
            points[branch, :_PEAKS] = np.resize(own, (_PEAKS, 2))
            copies[branch, : len(own)] = 1
            copies[branch, _PEAKS:] = max(self._cells - len(own), 0) / _PLACES
        return points, copies

    def _compete(
        self, residual: Complex, points: Real, copies: Real, steps: Steps | None
    ) -> tuple[Real, Complex]:
        """Each candidate's chance (B, K), and the echo (B, K, N) that noise adds when it wins.

        To win at all, a peak must top the highest of M peaks of noise, whose power is about ln M
        times their variance. Lifting a lower one to there lets the noise-free fit settle on it.
        """
        filters = self._filters(points)
        means = np.vecdot(filters, residual[:, None])
        # With every peak turned to a phase of 0, the real part of its noise changes its height.
        filters *= np.exp(1j * np.angle(means))[..., None]
        heights, noise = abs(means), self._noise(filters, steps)
        variances = energies(noise) + (_ROUNDING * heights[:, :1]) ** 2 + TINY
        covariances = np.vecdot(noise[:, :1], noise)
        shortfalls = np.maximum(np.sqrt(variances * np.log(max(self._cells, 1))) - heights, 0)
        heights[:, _PEAKS:] = covariances[:, _PEAKS:] = 0
        kurtosis = self._kurtosis(noise.real[:, :1] - noise.real)
        contest = Contest(heights, variances, covariances, kurtosis, copies, self._free)
        return contest.win_probabilities(), shortfalls[..., None] * filters

    def _filters(self, points: Real) -> Complex:
        echoes = self._echoes.at(points)
        filters: Complex = echoes / (np.sqrt(energies(echoes))[..., None] + TINY)
        return filters

    def _noise(self, filters: Complex, steps: Steps | None) -> Complex:
        """What filters (B, K, N) pick up after `steps`, as complex rows of `fluctuations`."""
        parts = np.concatenate([filters, 1j * filters], axis=1)
        setting = self._interferers, self._link, self._noise_variance
        if self._link.layout.constellation.real:
            rows = fluctuations(parts, *setting)
        else:
            # Circular data turns with the filter, which spares half of the transforms.
            turning = fluctuations(filters, *setting).view(complex)
            rows = np.concatenate([turning, 1j * turning], axis=1).view(float)
        if steps is not None:
            rows -= steps.inherited(parts, steps.errors.shape[1])
        noise = np.empty((*filters.shape[:2], rows.shape[-1]), complex)
        noise.real, noise.imag = np.split(rows, 2, axis=1)
        return noise

    def _kurtosis(self, rows: Real) -> Real:
        """The excess kurtosis of rows of `fluctuations`, whose last 2N entries are the noise's."""
        shares = rows**2
        shares /= shares.sum(axis=-1, keepdims=True) + TINY
        of_data = energies(shares[..., : -2 * self._link.n])
        return _symbol_kurtosis(self._link.layout.constellation) * of_data

    def _extend(self, found: Real, start: Real, frames: Complex, residual: Complex) -> Real:
        """The targets (B, I + 1, 4) once the estimator has fitted one more from `start`."""
        if self._jointly:
            points = np.concatenate([found[..., 2:], start], axis=1)
            fitted = refit(frames, self._echoes, points, rough=points.shape[1] < len(self._truth))
            return pack_targets(fitted.gains, fitted.points[..., 0], fitted.points[..., 1])
        box = np.repeat(search_box(self._link)[:, None], len(start), axis=1)
        box[..., self._free - 2 :] = start[:, 0, self._free - 2 :]
        fitted = fit(residual, self._echoes, start, box)
        added = pack_targets(fitted.gains, fitted.points[..., 0], fitted.points[..., 1])
        return np.concatenate([found, added], axis=1)

    def _linearise(self, found: Real, frames: Complex) -> Steps:
        """The fit's errors, cut down where they are too large to be linear."""
        setting = self._interferers, self._link, self._noise_variance, self._free
        steps = Steps(found, frames, *setting, jointly=self._jointly)
        errors = np.nan_to_num(steps.errors, copy=False)
        largest = energies(errors[:, :, 2:]).max(axis=-1, initial=_LARGEST_VARIANCE)
        errors *= np.sqrt(_LARGEST_VARIANCE / largest)[..., None, None]
        return steps


def thinned(probability: Real, most: int) -> tuple[Indices, Real]:
    """At most `most` outcomes that stand for all of them: their numbers and probabilities.

    Likely ones are kept as they are. Of the rest, evenly spaced ones take on their neighbours'
    share. The spacing goes by sqrt(p), as a rare outcome can hold most of the error.
    """
    numbers = np.flatnonzero(probability > _NEGLIGIBLE)
    kept = probability[numbers]
    if len(numbers) <= most:
        return numbers, kept / kept.sum()
    sizes = np.sqrt(kept)
    spacing = (np.sort(sizes).cumsum()[-most:] / np.arange(1, most + 1)).min()
    certain = sizes >= spacing
    rest, count = np.flatnonzero(~certain), most - certain.sum()
    picks = rest[np.searchsorted(sizes[rest].cumsum(), (np.arange(count) + 0.5) * spacing)]
    shares = sizes[picks] * kept[rest].sum() / sizes[picks].sum()
    weights = np.concatenate([kept[certain], shares])
    return np.concatenate([numbers[certain], numbers[picks]]), weights / weights.sum()


def _symbol_kurtosis(constellation: Constellation) -> float:
    """The excess kurtosis of a symbol's real part."""
    if not constellation.bits_per_symbol:
        return 0
    powers = constellation.points.real**2
    return float((powers**2).mean() / powers.mean() ** 2 - 3)
