"""The LMMSE equaliser: demodulated frames and targets to data symbols."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.channels._matrix import paths_by_frame, usable_paths
from afdmkit.estimation._equaliser_signs import settle_signs
from afdmkit.estimation._equaliser_solvers import chunks, solver_for, widely_linear
from afdmkit.estimation._lmmse import FAINTEST, NOISE_FLOOR, scaled_noise, unbiasing
from afdmkit.model import Link
from afdmkit.model._constellation import hard_decisions

# A frame that is this much louder than its strongest path would overflow, and is erased.
_LOUDEST = 1e100
# Frames that iterate together hold about this many samples, which stay in the cache.
_CACHED_SAMPLES = 2**13


@dataclass(frozen=True, eq=False)
class Equalised:
    """Estimates of the data symbols, and how far each can be trusted.

    BPSK symbols are real. Their variance is that of circular noise with the same real part, which
    is twice the mean squared error. An erased symbol is zero, with infinite variance.

    Attributes:
        symbols: Unbiased estimates, shape (F, data_count).
        noise_variance: The variance of the noise and interference on each, in the same shape, as
            `Constellation.log_likelihood_ratios` takes it.

    Examples:
        >>> from afdmkit.estimation import equalise
        >>> from afdmkit.model import Link
        >>> link, path = Link.paper(n=64, l_max=4, snr_db=20), [[0.5, 0, 0, 0]]
        >>> equalised = equalise(link.simulate(path, frames=2)[1], path, link)
        >>> equalised.symbols.shape, round(float(equalised.noise_variance.mean()), 6)
        ((2, 61), 0.04)
    """

    symbols: Complex
    noise_variance: Real


def equalise(received: ArrayLike, targets: ArrayLike, link: Link) -> Equalised:
    """Estimate the data symbols with the linear minimum mean square error (LMMSE) equaliser.

        x = (G^H G + noise_variance I)^-1 G^H (y - pilot's echo)

    G holds the data subcarriers' columns of the channel matrix in equation (4) of the paper. Each
    symbol is then divided by its own gain, which makes it unbiased. Consecutive frames with equal
    targets share one factorisation.

    Results are exact, except with more than 1024 subcarriers, most of which hold data:

    - With fractional delays, or whole ones far apart (N / 8, or 2^23 / N), the LMMSE estimate is
      exact but the variances are approximate: within about 5% for AFDM and 10% for OFDM. A
      symbol's gain, 1 / (1 + variance), inherits that error.
    - With more than 2048, variances are interpolated between symbols, to about 0.1%.
    - BPSK, otherwise equalised widely linearly, is the real part of the linear estimate once
      there are more than 1024 symbols, and its variance takes the interference as circular.

    Args:
        received: DAFT frames y, shape (F, N). An array's frames, shape (F, antennas, N), are
            combined: G then stacks the antennas' channels.
        targets: The paths, taken as true, as rows [Re h, Im h, k, l] of shape (P, 4) or (F, P, 4).
            Rows with NaN are ignored. With bursts, they hold at each burst's start, and there may
            be one set for each burst.
        link: The waveform, layout and noise variance. Noise is taken as at least 1e-10 of the
            strongest path's power.

    Returns:
        The symbols and their variances, each of shape (F, data_count). A frame with no target, or
        with a sample that is not finite, is erased.

    Examples:
        >>> from afdmkit.estimation import equalise
        >>> from afdmkit.model import Link
        >>> link, paths = Link.paper(n=64, l_max=4, snr_db=80), [[1, 0, 0.3, 1], [0, 0.4, -1, 3.5]]
        >>> sent, received = link.simulate(paths, frames=2)
        >>> symbols = equalise(received, paths, link).symbols
        >>> bool(abs(symbols - sent[:, link.layout.data]).max() < 0.01)
        True
    """
    return _equalise(*normalise(received, targets, link), link, unbiased=True)


def decide(received: ArrayLike, targets: ArrayLike, link: Link) -> Complex:
    """Return the constellation points nearest to the LMMSE estimates of the data symbols.

    They are the decisions on `afdmkit.estimation.equalise`. BPSK and QPSK need only the estimates'
    signs, which come much sooner than the estimates do.

    Args:
        received: DAFT frames, shape (F, N) or (F, antennas, N).
        targets: The paths, as rows [Re h, Im h, k, l] of shape (P, 4) or (F, P, 4).
        link: The waveform, layout and noise variance.

    Returns:
        Constellation points, shape (F, data_count). An erased frame gives zeros.

    Examples:
        >>> from afdmkit.detection import lmmse_decisions
        >>> from afdmkit.model import Link
        >>> link, paths = Link.paper(n=64, l_max=4), [[1, 0, 0.3, 1], [0, 0.4, -0.6, 3.5]]
        >>> sent, received = link.simulate(paths, frames=2)
        >>> int((lmmse_decisions(received, paths, link) != sent[:, link.layout.data]).sum())
        0
    """
    alphabet = link.layout.constellation
    # A positive gain changes no sign, so only QAM's amplitudes need it removed.
    unbiased = len(alphabet.points) > 4
    frames, scenes, noise = normalise(received, targets, link)
    symbols = np.full((len(frames), link.layout.data_count), np.nan, complex)
    linear_bpsk = alphabet.real and not widely_linear(link)
    if symbols.size and link.waveform.cyclic and not (unbiased or linear_bpsk or link.antennas > 1):
        # Frames that share a channel are quicker with one factorisation for all of them.
        lone = np.array([run[0] for run in _runs(scenes, noise) if len(run) == 1], int)
        for rows in chunks(lone, link.n, _CACHED_SAMPLES):
            symbols[rows] = settle_signs(frames[rows], scenes[rows], noise[rows], link)
    rest = np.isnan(symbols).any(axis=1)
    if rest.any():
        solved = _equalise(frames[rest], scenes[rest], noise[rest], link, unbiased=unbiased)
        symbols[rest] = solved.symbols
    return hard_decisions(symbols, alphabet)


def _equalise(
    frames: Complex, scenes: Real, noise: Real, link: Link, *, unbiased: bool
) -> Equalised:
    """`equalise` for what `normalise` returned. Unless `unbiased`, no variance is computed."""
    symbols = np.zeros((len(frames), link.layout.data_count), complex)
    variances = np.full(symbols.shape, np.inf)
    pilot = link.waveform.to_time(link.layout.pilot)
    for run in _runs(scenes, noise) if symbols.size else ():
        paths = scenes[run[0]]
        has_gain = paths[:, :2].any(axis=1)
        channel, solver = solver_for(paths[has_gain], link, noise[run[0]])
        echo = channel.apply(pilot)
        weights: Real | float = 1.0
        if unbiased:
            errors = solver.errors()
            weights = unbiasing(1 - errors)
            # A real symbol's error is the real half of a circular one's.
            circular_errors = 2 * errors if widely_linear(link) else errors
            variances[run] = np.where(weights > 0, circular_errors * weights, np.inf)
        for rows in chunks(run, frames.shape[1]):
            samples = link.waveform.to_time(frames[rows].reshape(-1, link.n))
            matched = channel.adjoint(samples.reshape(len(rows), -1) - echo)
            symbols[rows] = solver.solve(matched) * weights
    if link.layout.constellation.real:
        symbols.imag = 0
    return Equalised(symbols, variances)


def normalise(received: ArrayLike, targets: ArrayLike, link: Link) -> tuple[Complex, Real, Real]:
    """Frames, targets and noise (F,), scaled to a strongest path of 1. Infinite noise erases."""
    if link.noise_variance is None:
        raise InputError("the equaliser needs the noise level. Set the link's noise_variance.")
    frames = _as_frames(received, link.frame_shape)
    scenes = paths_by_frame(usable_paths(targets, link, angles=True), len(frames), link).copy()
    scale = np.hypot(scenes[..., 0], scenes[..., 1]).max(axis=1)
    with np.errstate(all="ignore"):
        frames = frames / scale[:, None]
        scenes[..., :2] /= scale[:, None, None]
        noise = np.maximum(scaled_noise(link.noise_variance, scale), NOISE_FLOOR)
    usable = (noise < 1 / FAINTEST) & (abs(frames) < _LOUDEST).all(axis=1)
    return frames, scenes, np.where(usable, noise, np.inf)


def _as_frames(received: ArrayLike, shape: tuple[int, ...]) -> Complex:
    """Each frame in one row, antenna by antenna."""
    frames = np.asarray(received)
    if frames.dtype.kind not in "iufc" or frames.shape[1:] != shape:
        raise InputError(
            f"expected demodulated frames of shape (F, {', '.join(map(str, shape))}), got "
            f"{frames.dtype} values of shape {frames.shape}."
        )
    return frames.astype(complex, copy=False).reshape(len(frames), math.prod(shape))


def _runs(scenes: Real, noise: Real) -> Iterator[Indices]:
    """The frames that are not erased, in runs with equal targets and noise."""
    usable = np.flatnonzero(np.isfinite(noise))
    changes = np.diff(scenes[usable], axis=0).any(axis=(1, 2)) | (np.diff(noise[usable]) != 0)
    return (run for run in np.split(usable, np.flatnonzero(changes) + 1) if run.size)
