"""The field's two baselines, which choose paths from a grid: a threshold, and matching pursuit."""

import math
from functools import lru_cache
from numbers import Real as RealNumber

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.estimation._detection import check_false_alarm, detection_level, detection_share
from afdmkit.estimation._frames import Estimates, UsableFrames, as_frames, check_request, estimate
from afdmkit.model._echoes import blocks, energies, pilot_echoes
from afdmkit.model._guards import reach
from afdmkit.model._link import Link
from afdmkit.model._targets import pack_targets
from afdmkit.model._waveform import whole_doppler
from afdmkit.search._ambiguity import alias_warning

_MOST_ENTRIES = 2**24
# Under this share of a frame's or an echo's energy, there is only rounding.
_NOTHING = 1e-12
_SAME_ECHO = 0.999


class _Dictionary:
    """The pilot's observed echoes (A, N) at `points` (A, 2), scaled from `norms` to unit length."""

    def __init__(self, link: Link, dopplers: Real, delays: Real, advice: str) -> None:
        if len(dopplers) * len(delays) * link.n > _MOST_ENTRIES:
            raise InputError(
                f"a grid of {len(dopplers)} by {len(delays)} echoes of {link.n} samples is over "
                f"the limit of {_MOST_ENTRIES:,} numbers. Lower {advice}."
            )
        least = _NOTHING * pilot_echoes(link).energy
        points = np.stack(np.meshgrid(dopplers, delays, indexing="ij"), axis=-1).reshape(-1, 2)
        parts = [link.echoes(*points[part].T) for part in blocks(len(points), link.n)]
        echoes = np.concatenate(parts) * link.observed
        self.points, self.norms = points, np.sqrt(energies(echoes))
        self.echoes = echoes / np.maximum(self.norms, math.sqrt(least))[:, None]
        self.keep(self.norms**2 > least)

    def keep(self, wanted: Mask) -> None:
        self.points, self.norms = self.points[wanted], self.norms[wanted]
        self.echoes = self.echoes[wanted]

    def powers(self, frames: Complex) -> Real:
        """|a^H y|^2 for every echo a: (F, N) to (F, A)."""
        powers: Real = np.abs(frames.conj() @ self.echoes.T) ** 2
        return powers

    def fit(self, frames: Complex, chosen: Indices, used: Mask) -> tuple[Real, Complex]:
        """Least squares over the `used` ones of the echoes `chosen` (F, P): rows, and residuals."""
        weights, residuals = np.empty(chosen.shape, complex), np.empty_like(frames)
        for part in blocks(len(frames), chosen.shape[1] * frames.shape[1], 2**18):
            echoes = self.echoes[chosen[part]] * used[part, :, None]
            gram = echoes.conj() @ echoes.mT + _NOTHING * np.eye(chosen.shape[1])
            solved = np.linalg.solve(gram, echoes.conj() @ frames[part, :, None])
            weights[part], residuals[part] = (
                solved[..., 0],
                frames[part] - (solved.mT @ echoes)[:, 0],
            )
        rows = pack_targets(weights / self.norms[chosen], *np.moveaxis(self.points[chosen], -1, 0))
        rows[~used] = np.nan
        return rows, residuals


def threshold(received: ArrayLike, link: Link, count: int = 16, *, sigmas: float = 3) -> Estimates:
    """The classic estimator for an embedded pilot: every sample that stands out is a path.

    A path of whole Doppler and delay moves the pilot to a sample of its own. Each such sample above
    `sigmas` times the noise's deviation gives a row, with the sample over the pilot as its gain; of
    more than `count`, the strongest. Dopplers go k_nu past k_max, so several rows stand for a path
    between bins. `received` is (F, N) or (N,).

    With other pilots, an echo's matched filter takes the sample's place, data that reaches it
    counts as noise, and the gains come from least squares.

    >>> link = Link.paper(pilot_length=1, guard=120)
    >>> _, received = link.simulate([[0.8, 0.5, 1, 4]], frames=1)
    >>> threshold(received, link, 2, sigmas=4).targets.round(1)
    array([[[0.8, 0.5, 1. , 4. ],
            [nan, nan, nan, nan]]])
    """
    frames = as_frames(received, link)
    check_request(link, count)
    if not isinstance(sigmas, RealNumber) or not 0 <= sigmas < math.inf:
        raise InputError(f"sigmas must be a finite number from 0, not {sigmas!r}.")
    if (noise := link.noise_variance) is None:
        raise InputError("a threshold needs the noise variance. Set it, or use omp or joint.")
    grid, exposed = _whole_bins(link)
    sent_energy = pilot_echoes(link).energy + link.layout.data_count

    def solve(batch: UsableFrames) -> tuple[Real, Array]:
        powers, total = grid.powers(batch.symbols), energies(batch.symbols)[:, None]
        with np.errstate(over="ignore"):
            own_noise = (noise / batch.scale / batch.scale)[:, None]
        level = own_noise + exposed * total / sent_energy
        powers[powers <= sigmas**2 * level + _NOTHING * total] = 0
        strongest = np.argsort(-powers, axis=1, kind="stable")[:, :count]
        used = np.take_along_axis(powers, strongest, axis=1) > 0
        most = max(int(used.sum(axis=1).max()), 1)
        targets = np.full((len(powers), count, 4), np.nan)
        targets[:, :most] = grid.fit(batch.symbols, strongest[:, :most], used[:, :most])[0]
        return targets, np.array("")

    return estimate(frames, link, count, solve, doubt=alias_warning(link))


def omp(
    received: ArrayLike,
    link: Link,
    count: int = 3,
    *,
    oversampling: int = 4,
    false_alarm: float | None = None,
) -> Estimates:
    """Orthogonal matching pursuit over pilot echoes on a grid of `oversampling` points per bin.

    Each of `count` steps adds the echo that best matches the residual, and solves for all gains.
    With `false_alarm` it stops sooner, by the test of `joint`. `received` is (F, N) or (N,).

    >>> link = Link.paper(pilot_length=16)
    >>> _, received = link.simulate([[0.8, 0.5, 0.25, 4.5]], frames=1)
    >>> omp(received, link, 1).targets[..., 2:]
    array([[[0.25, 4.5 ]]])
    """
    frames = as_frames(received, link)
    check_request(link, count)
    check_false_alarm(false_alarm)
    if not isinstance(oversampling, int | np.integer) or not 1 <= oversampling <= 64:
        raise InputError(f"oversampling must be a whole number from 1 to 64, not {oversampling!r}.")
    grid = _oversampled(link, int(oversampling))
    level = None if false_alarm is None else detection_level(pilot_echoes(link), false_alarm)

    def solve(batch: UsableFrames) -> tuple[Real, Array]:
        observed = residual = batch.symbols * link.observed
        targets = np.full((len(observed), count, 4), np.nan)
        rows, chosen = np.arange(len(observed)), np.empty((len(observed), 0), np.int64)
        for found in range(count):
            powers, least = grid.powers(residual), _NOTHING * energies(observed[rows])
            if level is not None:
                least += detection_share(level, link, found) * energies(residual)
            more = powers.max(axis=1) > least
            rows, chosen = rows[more], np.column_stack([chosen, powers.argmax(axis=1)])[more]
            if not len(rows):
                break
            everything = np.ones(chosen.shape, bool)
            targets[rows, : found + 1], residual = grid.fit(observed[rows], chosen, everything)
        return targets, np.array("")

    return estimate(frames, link, count, solve, doubt=alias_warning(link))


@lru_cache(maxsize=4)
def _whole_bins(link: Link) -> tuple[_Dictionary, Real]:
    """The echoes of whole-bin paths, and the share (A,) of each that data can reach."""
    spread = whole_doppler(link.k_max) + link.k_nu
    dopplers, delays = range(-spread, spread + 1), range(math.ceil(link.l_max) + 1)
    nearest_first = np.array(sorted(dopplers, key=abs), float)
    grid = _Dictionary(link, nearest_first, np.array(delays, float), "k_max, k_nu or l_max")
    # Where two paths give one echo, as on a short OTFS grid, the slower one is meant.
    repeated = [
        np.tril(grid.powers(grid.echoes[part]) > _SAME_ECHO, part.start - 1).any(axis=1)
        for part in blocks(len(grid.points), len(grid.points), 2**20)
    ]
    grid.keep(~np.concatenate(repeated))
    return grid, energies(grid.echoes[:, reach(link.waveform, link.layout.data, dopplers, delays)])


@lru_cache(maxsize=4)
def _oversampled(link: Link, per_bin: int) -> _Dictionary:
    dopplers, delays = (
        np.arange(math.ceil(low * per_bin), math.floor(high * per_bin) + 1) / per_bin
        for low, high in (link.doppler_range, link.delay_range)
    )
    return _Dictionary(link, dopplers, delays, "oversampling, k_max or l_max")
