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
from afdmkit.estimation._lmmse import scaled_noise
from afdmkit.model._echoes import blocks, energies, pilot_echoes
from afdmkit.model._guards import reach
from afdmkit.model._link import Link
from afdmkit.model._targets import pack_targets
from afdmkit.model._waveform import whole_doppler
from afdmkit.search._ambiguity import alias_warning

# A dictionary of this many complex entries takes 256 MB.
_MOST_ENTRIES = 2**24
# A grid finer than this many points per bin is no use beside the estimators that need none.
_MOST_OVERSAMPLING = 64
# Temporary arrays hold about this many entries.
_ENTRIES_AT_ONCE = 2**18
# Under this share of a frame's or an echo's energy, there is only rounding.
_NOTHING = 1e-12
# Two echoes whose squared correlation is above this are one and the same.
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
        for part in blocks(len(frames), chosen.shape[1] * frames.shape[1], _ENTRIES_AT_ONCE):
            echoes = self.echoes[chosen[part]] * used[part, :, None]
            gram = echoes.conj() @ echoes.mT + _NOTHING * np.eye(chosen.shape[1])
            solved = np.linalg.solve(gram, echoes.conj() @ frames[part, :, None])
            weights[part] = solved[..., 0]
            residuals[part] = frames[part] - (solved.mT @ echoes)[:, 0]
        dopplers, delays = np.moveaxis(self.points[chosen], -1, 0)
        rows = pack_targets(weights / self.norms[chosen], dopplers, delays)
        rows[~used] = np.nan
        return rows, residuals


def threshold(received: ArrayLike, link: Link, count: int = 16, *, sigmas: float = 3) -> Estimates:
    """Estimate the paths in the classic way for an embedded pilot: by the samples that stand out.

        a path at (k, l) if |y[its sample]| > sigmas sqrt(noise variance),  with h = y / pilot

    A path of whole Doppler and delay moves the pilot to a sample of its own. Dopplers go k_nu past
    k_max, so several rows stand for a path between bins. With other pilots, an echo's matched
    filter takes the sample's place, data that reaches it counts as noise, and the gains come from
    least squares.

    Args:
        received: DAFT frames y, shape (F, N) or (N,).
        link: The waveform, layout, search box and noise variance.
        count: The most paths to report. If there are more, the strongest are kept.
        sigmas: The threshold, in standard deviations of the noise.

    Returns:
        The targets, as rows [Re h, Im h, k, l] of shape (F, count, 4), and a flag for each frame.
        Rows that no path fills are NaN.

    Examples:
        >>> from afdmkit.estimation import threshold
        >>> from afdmkit.model import Link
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
        # A received data symbol has the power of the channel, which is total / sent_energy.
        level = scaled_noise(noise, batch.scale)[:, None] + exposed * total / sent_energy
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
    """Estimate the paths by orthogonal matching pursuit (OMP) over a grid of Doppler and delay.

        (k, l) = the grid point with the largest |v(k, l)^H residual|^2 / |v(k, l)|^2

    This is equation (42) of the paper on a grid, where v is the pilot's echo. Each step adds that
    echo, and then solves for all the gains so far by least squares.

    Args:
        received: DAFT frames, shape (F, N) or (N,).
        link: The waveform, layout and search box.
        count: The number of steps, and so the most paths to find.
        oversampling: Grid points per bin, in both Doppler and delay.
        false_alarm: If given, stop once the next path is no stronger than a peak that noise makes
            with this probability per frame, as `joint` does.

    Returns:
        The targets, as rows [Re h, Im h, k, l] of shape (F, count, 4), and a flag for each frame.
        Rows that no path fills are NaN.

    Examples:
        >>> from afdmkit.estimation import omp
        >>> from afdmkit.model import Link
        >>> link = Link.paper(pilot_length=16)
        >>> _, received = link.simulate([[0.8, 0.5, 0.25, 4.5]], frames=1)
        >>> omp(received, link, 1).targets[..., 2:]
        array([[[0.25, 4.5 ]]])
    """
    frames = as_frames(received, link)
    check_request(link, count)
    check_false_alarm(false_alarm)
    if (
        not isinstance(oversampling, int | np.integer)
        or not 1 <= oversampling <= _MOST_OVERSAMPLING
    ):
        raise InputError(
            f"oversampling must be a whole number from 1 to {_MOST_OVERSAMPLING}, not "
            f"{oversampling!r}."
        )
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
    # Where two paths give one echo, as on a short OTFS grid, only the slower, earlier one stays.
    repeated = [
        np.tril(grid.powers(grid.echoes[part]) > _SAME_ECHO, part.start - 1).any(axis=1)
        for part in blocks(len(grid.points), len(grid.points), _ENTRIES_AT_ONCE)
    ]
    grid.keep(~np.concatenate(repeated))
    reached_by_data = reach(link.waveform, link.layout.data, dopplers, delays)
    return grid, energies(grid.echoes[:, reached_by_data])


@lru_cache(maxsize=4)
def _oversampled(link: Link, per_bin: int) -> _Dictionary:
    dopplers, delays = (
        np.arange(math.ceil(low * per_bin), math.floor(high * per_bin) + 1) / per_bin
        for low, high in (link.doppler_range, link.delay_range)
    )
    return _Dictionary(link, dopplers, delays, "oversampling, k_max or l_max")
