"""Maximum likelihood with unknown data."""

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.estimation._data_aided import measure_noise
from afdmkit.estimation._frames import (
    MERGED,
    UNSETTLED,
    Estimates,
    UsableFrames,
    as_frames,
    check_request,
    estimate,
)
from afdmkit.estimation._greedy import grow, report
from afdmkit.estimation._likelihood import expand_likelihood, is_diagonal
from afdmkit.estimation._lmmse import NOISE_FLOOR, scaled_noise
from afdmkit.model._dense import require_dense
from afdmkit.model._echoes import blocks, centring, pilot_echoes, search_box
from afdmkit.model._link import Link
from afdmkit.model._targets import gains, pack_targets
from afdmkit.search._ambiguity import alias_warning
from afdmkit.search._fit import fit_gains
from afdmkit.search._newton import TINY, Expansion, descend

# A step this short, in bins or in units of the strongest gain, ends the search.
_LAST_STEP = 1e-8
# Frames that need no matrix are solved together, about this many samples at a time.
_CACHED_SAMPLES = 2**14


def ml(received: ArrayLike, link: Link, count: int = 3) -> Estimates:
    """Estimate the targets by maximum likelihood, with the unknown data taken as Gaussian.

        maximise -(y - mu)^H C^-1 (y - mu) - ln det C        equation (9) of the paper

    The mean mu is the pilot's echo, and the covariance C that of the data's echo and the noise, as
    in equations (7) and (8). The CRB is this estimator's bound. The search starts from `joint`.
    BPSK is taken as real Gaussian. One target with no window or pulse costs O(N log N); anything
    else needs N x N matrices and is limited to N = 2048.

    Args:
        received: DAFT frames y, shape (F, N) or (N,).
        link: The waveform, layout, search box and noise variance. Noise is taken as at least 1e-10
            of the strongest path's power. With no `noise_variance`, each frame's is measured from
            what is left in the window, or once its data is decoded.
        count: The number of targets to find.

    Returns:
        The targets, as rows [Re h, Im h, k, l] of shape (F, count, 4), and a flag for each frame.

    Examples:
        >>> from afdmkit.estimation import ml
        >>> from afdmkit.model import Link
        >>> link = Link.paper(n=64, l_max=4, pilot_length=8)
        >>> _, received = link.simulate([[0.8, 0.5, 0.3, 2]], frames=1)
        >>> ml(received, link, 1).targets.round(1)
        array([[[0.8, 0.5, 0.3, 2. ]]])
    """
    frames, layout = as_frames(received, link), link.layout
    if layout.data_count and not is_diagonal(link, count):
        require_dense(link.n, "ml with a window, a pulse or more than one target")
    check_request(link, count)
    echoes = pilot_echoes(link)
    measurable = layout.constellation.bits_per_symbol or link.window or not layout.data_count
    if link.noise_variance is None and not measurable:
        raise InputError(
            "ml cannot tell gaussian data from noise of unknown level. "
            "Set the link's noise_variance, or use joint."
        )

    def solve(batch: UsableFrames) -> tuple[Real, Array]:
        samples = batch.samples(link)
        start = grow(samples, echoes, count)
        targets, flags = report(start)
        # With no data the covariance is white, and least squares is the maximum.
        if not layout.data_count:
            return targets, flags
        if link.noise_variance is None:
            noise = measure_noise(batch, start, link)
        else:
            noise = scaled_noise(link.noise_variance, batch.scale)
        distinct = np.flatnonzero(~start.merged)
        for part in blocks(
            len(distinct), link.n, _CACHED_SAMPLES if is_diagonal(link, count) else 1
        ):
            rows = distinct[part]
            targets[rows], settled = _maximise(samples[rows], targets[rows], noise[rows], link)
            flags[rows[~settled]] = UNSETTLED
        if count > 1:
            merged = fit_gains(samples, echoes, targets[..., 2:]).merged
            targets[merged], flags[merged] = report(start)[0][merged], MERGED
        return targets, flags

    return estimate(frames, link, count, solve, doubt=alias_warning(link))


def _maximise(frames: Complex, start: Real, noise: Real, link: Link) -> tuple[Real, Mask]:
    """The likelihood's maximum nearest to the targets `start` (F, P, 4), and where it settled."""
    total, count, _ = start.shape
    # With the strongest gain at 1, one step length suits gains and positions alike.
    unit = np.abs(gains(start)).max(axis=1, keepdims=True) + TINY
    frames = frames / unit
    power = unit[:, 0] ** 2
    noise = np.clip(noise, NOISE_FLOOR * power, power / NOISE_FLOOR**2) / power
    # Each frame's last point and gradient, from which the next step corrects the Hessian.
    visited = _with_gains(start, 1 / (unit * centring(start[..., 2:], link))).reshape(total, -1)
    slopes = np.zeros_like(visited)
    corrections = np.zeros((total, 4 * count, 4 * count))

    def expand(rows: Indices, trial: Real) -> Expansion:
        parameters = trial.reshape(-1, count, 4)
        cost, gradient, hessian = expand_likelihood(frames[rows], parameters, noise[rows], link)
        step, change = trial - visited[rows], gradient - slopes[rows]
        corrections[rows] = _secant_update(corrections[rows], hessian, step, change)
        visited[rows], slopes[rows] = trial, gradient
        return cost, gradient, hessian + corrections[rows]

    any_gain = np.array([[-np.inf, -np.inf], [np.inf, np.inf]])
    lower, upper = np.tile(np.hstack([any_gain, search_box(link)]), count)
    best, settled = descend(expand, visited.copy(), lower, upper, _LAST_STEP)
    best = best.reshape(start.shape)
    return _with_gains(best, unit * centring(best[..., 2:], link)), settled


def _secant_update(correction: Real, hessian: Real, step: Real, change: Real) -> Real:
    """What Gauss-Newton lacks of the Hessian, after a `step` that changed the gradient.

    This is the update of Dennis, Gay and Welsch (1981): the least change, in the metric of the
    curvature just seen, after which the sum maps `step` to `change`.
    """
    curvature = np.vecdot(step, change)[:, None]
    direction = change / np.where(curvature > TINY, curvature, np.inf)
    missing = change - ((hessian + correction) @ step[..., None])[..., 0]
    missing -= 0.5 * np.vecdot(missing, step)[:, None] * direction
    half = missing[:, :, None] * direction[:, None, :]
    updated: Real = correction + half + half.mT
    return updated


def _with_gains(targets: Real, factor: Array) -> Real:
    """`targets` (F, P, 4) with their gains multiplied by `factor` (F, P)."""
    return pack_targets(gains(targets) * factor, targets[..., 2], targets[..., 3])
