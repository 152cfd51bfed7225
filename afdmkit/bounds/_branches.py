"""Every way that a search for one target after another can go, each with its probability.

A branch is a noise-free run of the estimator that takes one particular peak at every step. At each
step a branch splits: the highest peak of its residual may win, or a lower one, or a peak of noise
anywhere in the search box. The branches of several scenes are followed together, on one axis B.
"""

from dataclasses import dataclass

import numpy as np

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.bounds._candidates import (
    PEAKS,
    PLACES,
    candidates,
    matched_filters,
    noise_peaks,
    noise_places,
    ranks,
)
from afdmkit.bounds._contest import Contest
from afdmkit.bounds._disturbance import Disturbance
from afdmkit.bounds._steps import FREE, Steps, mean_frames
from afdmkit.model import Constellation, Link
from afdmkit.model._echoes import blocks, energies, pilot_echoes, search_box
from afdmkit.model._targets import gains
from afdmkit.search._fit import fit
from afdmkit.search._newton import TINY
from afdmkit.search._refit import refit

# A branch that is less likely than this is dropped.
_NEGLIGIBLE = 1e-7
# The most branches of a scene to carry into another step, and to end with.
_CARRIED, _KEPT = 4, 12
# An estimate that stays on its peak is at worst spread evenly over a bin.
_LARGEST_VARIANCE = 1 / 12
# Rounding is noise too, of about this share of a peak's height.
_ROUNDING = 1e-12
# Filters with this many samples in all spread the overheads, and their rows stay in the cache.
_BLOCK_SAMPLES = 2**16


@dataclass(frozen=True, eq=False)
class Branches:
    """Branches, sorted by the number of their `scene` (B,), in which each has a `probability` (B,).

    A branch has `found` (B, I, 4) targets in the time `frames` (B, N). Those are the scene's mean,
    plus the echoes that noise must add for the branch's peaks to win.
    """

    scene: Indices
    probability: Real
    found: Real
    frames: Complex


class SearchTree:
    """An `estimator` at work on the scenes `truth` (S, P, 4).

    For "known_data", the link's pilot must be the whole frame.
    """

    def __init__(
        self, truth: Real, link: Link, noise_variance: float, estimator: str, prior: str
    ) -> None:
        self._truth, self._link, self._noise_variance = truth, link, noise_variance
        self._prior, self._free, self._jointly = prior, FREE[prior], estimator != "sequential"
        self._echoes, self._means = pilot_echoes(link), mean_frames(truth, link)
        # The echoes of data that the receiver knows disturb nothing.
        self._interferers = truth[:, :0] if estimator == "known_data" else truth

    def branches(self) -> Branches:
        """Follow the estimator through all its steps."""
        scenes, count, _ = self._truth.shape
        by_size = np.argsort(-abs(gains(self._truth)), axis=1, kind="stable")
        known = np.take_along_axis(self._truth, by_size[..., None], axis=1)
        nothing = np.empty((scenes, 0, 4))
        branches = Branches(np.arange(scenes), np.ones(scenes), nothing, self._means)
        for step in range(count):
            most = _KEPT if step == count - 1 else _CARRIED
            branches = self._split(branches, known[branches.scene, step], most)
        return branches

    def variances(self, branches: Branches) -> Real:
        """The variances (B, P, 4) with which estimates scatter about what each branch found."""
        total, count, _ = branches.found.shape
        variances = np.zeros((total, count, 4))
        for part in blocks(total, 4 * count * self._link.n, _BLOCK_SAMPLES):
            steps = self._linearise(branches, part, self._disturbance(branches.scene[part]))
            variances[part, :, : self._free] = energies(steps.errors)
        return variances

    def echo_snrs(self, scene: Indices) -> Real:
        """Each echo's energy (S, P) over the mean noise in a matched filter, data included."""
        filters = matched_filters(self._echoes, noise_places(self._link, np.zeros(1, int)))
        rows = self._disturbance(scene).turned_rows(filters.repeat(len(scene), axis=0))
        noise = energies(rows).sum(axis=1).mean(axis=1, keepdims=True)
        truth = self._truth[scene]
        echoes = abs(gains(truth)) ** 2 * energies(self._echoes.at(truth[..., 2:]))
        snrs: Real = echoes / (noise + TINY)
        return snrs

    def _split(self, branches: Branches, known: Real, most: int) -> Branches:
        """Take one more step, and keep at `most` so many branches of each scene."""
        scene, found, step = branches.scene, branches.found, branches.found.shape[1]
        residual = branches.frames
        if step:
            residual = self._echoes.subtract(residual, gains(found), found[..., 2:])
        # Each branch of a scene, at each step, tries other places of noise.
        lattice = ranks(scene) + _CARRIED * step
        points, copies = candidates(residual, scene, self._echoes, self._prior, known, lattice)
        chances, shortfalls = self._compete(branches, residual, points, copies)

        parent, peak, probability = _survivors(scene, branches.probability[:, None] * chances, most)
        start = points[parent, peak][:, None]
        lifts = shortfalls[parent, peak, None] * matched_filters(self._echoes, start)[:, 0]
        frames = branches.frames[parent] + lifts
        if self._jointly:
            starts = np.concatenate([found[parent, :, 2:], start], axis=1)
            found = self._fit_all(frames, scene[parent], starts)
        else:
            added = self._fit_one(residual[parent] + lifts, start)
            found = np.concatenate([found[parent], added], axis=1)
        return Branches(scene[parent], probability, found, frames)

    def _compete(
        self, branches: Branches, residual: Complex, points: Real, copies: Real
    ) -> tuple[Real, Complex]:
        """Each candidate's chance (B, K), and what noise adds to its output (B, K) when it wins.

        To win at all, a peak must top the highest of M peaks of noise, whose power is about ln M
        times their variance. Lifting a lower one to there lets the noise-free fit settle on it.
        """
        outputs, covariances = np.empty((2, *copies.shape), complex)
        variances, kurtosis = np.empty((2, *copies.shape))
        for part in blocks(len(points), (PEAKS + PLACES) * self._link.n, _BLOCK_SAMPLES):
            filters = matched_filters(self._echoes, points[part])
            outputs[part] = np.vecdot(filters, residual[part, None])
            # With every peak turned to a phase of 0, the real part of its noise changes its height.
            filters *= np.exp(1j * np.angle(outputs[part]))[..., None]
            variances[part], covariances[part], kurtosis[part] = self._noise(
                branches, part, filters
            )

        heights = abs(outputs)
        variances += (_ROUNDING * heights[:, :1]) ** 2 + TINY
        to_win = np.sqrt(variances * np.log(max(noise_peaks(self._link, self._prior), 1)))
        shortfalls = np.maximum(to_win - heights, 0) * np.exp(1j * np.angle(outputs))
        # A peak of noise stands for many, which have no echo and nothing to do with the leader.
        heights[:, PEAKS:] = covariances[:, PEAKS:] = 0
        contest = Contest(heights, variances, covariances, kurtosis, copies, self._free)
        return contest.win_probabilities(), shortfalls

    def _noise(
        self, branches: Branches, part: slice, filters: Complex
    ) -> tuple[Real, Complex, Real]:
        """The `Contest`'s variances, covariances and kurtosis (B, K) of filters (B, K, N)."""
        disturbance = self._disturbance(branches.scene[part])
        rows = disturbance.turned_rows(filters)
        if done := branches.found.shape[1]:
            # The earlier steps subtract their own errors' echoes too, and with them some noise.
            turned = np.concatenate([filters, 1j * filters], axis=1)
            inherited = self._linearise(branches, part, disturbance).inherited(turned, done)
            rows -= inherited.reshape(rows.shape)
        real, imaginary = rows[:, 0], rows[:, 1]

        # E[Z conj(Z_0)], from the products of each part of Z with each of the leader's.
        leader = rows[:, None, :, 0]
        (re_re, re_im), (im_re, im_im) = (rows @ leader.mT).transpose(1, 3, 0, 2)
        covariances = re_re + im_im + 1j * (im_re - re_im)
        variances = energies(real) + energies(imaginary)

        # A sum of independent sources has their kurtosis times the sum of their squared shares.
        leads = real[:, :1] - real
        spreads = energies(leads) + TINY
        squared_shares = energies(leads[..., : disturbance.data_width] ** 2) / spreads / spreads
        kurtosis = _symbol_kurtosis(self._link.layout.constellation) * squared_shares
        return variances, covariances, kurtosis

    def _fit_one(self, residual: Complex, start: Real) -> Real:
        """The target (B, 1, 4) on the peak at `start` (B, 1, 2). What a prior tells is held."""
        box, searched = np.repeat(search_box(self._link)[:, None], len(start), 1), self._free - 2
        box[..., searched:] = start[:, 0, searched:]
        fitted = fit(residual, self._echoes, start, box)
        return self._echoes.targets(fitted.gains, fitted.points)

    def _fit_all(self, frames: Complex, scene: Indices, starts: Real) -> Real:
        """The targets (B, I, 4) of a joint fit from `starts` (B, I, 2).

        A rough fit will do before the last step. It also does where noise had to lift a peak,
        since that noise moves the estimates by far more than the fit's 0.01 bins.
        """
        last = starts.shape[1] == self._truth.shape[1]
        precise = last & (frames == self._means[scene]).all(axis=1)
        found = np.empty((*starts.shape[:2], 4))
        for rows, rough in ((precise, False), (~precise, True)):
            if rows.any():
                fitted = refit(frames[rows], self._echoes, starts[rows], rough=rough)
                found[rows] = self._echoes.targets(fitted.gains, fitted.points)
        return found

    def _disturbance(self, scene: Indices) -> Disturbance:
        return Disturbance(self._interferers[scene], self._link, self._noise_variance)

    def _linearise(self, branches: Branches, part: slice, disturbance: Disturbance) -> Steps:
        """The errors of a `part` of the branches, cut down where too large to be linear."""
        found, frames = branches.found[part], branches.frames[part]
        steps = Steps(found, frames, disturbance, self._link, self._free, jointly=self._jointly)
        # A singular step has no linear errors. Its branch keeps the error of its place alone.
        steps.errors[steps.singular] = np.nan_to_num(steps.errors[steps.singular])
        largest = energies(steps.errors[:, :, 2:]).max(axis=-1, initial=_LARGEST_VARIANCE)
        wild = largest > _LARGEST_VARIANCE
        steps.errors[wild] *= np.sqrt(_LARGEST_VARIANCE / largest[wild])[:, None, None]
        return steps


def _survivors(scene: Indices, probability: Real, most: int) -> tuple[Indices, Indices, Real]:
    """`thinned` for each scene's outcomes (B, K): their branches, candidates and probabilities."""
    width, numbers, weights = probability.shape[1], [], []
    firsts = np.flatnonzero(ranks(scene) == 0)
    for first, outcomes in zip(firsts, np.split(probability, firsts[1:]), strict=True):
        taken, shares = thinned(outcomes.ravel(), most)
        numbers.append(first * width + taken)
        weights.append(shares)
    branch, candidate = np.divmod(np.concatenate(numbers), width)
    return branch, candidate, np.concatenate(weights)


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
    # The spacing d solves sum of min(size / d, 1) = most: a size of d or more is taken for certain.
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
