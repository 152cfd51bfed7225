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
from afdmkit.model import Link

NOISE_FLOOR = 1e-10
FAINTEST = 1e-12
LOUDEST = 1e100
CACHED_SAMPLES = 2**13


@dataclass(frozen=True, eq=False)
class Equalised:
    """Unbiased `symbols`, and the `noise_variance` of noise plus interference on each.

    Both are (F, data_count), as `Constellation.log_likelihood_ratios` takes them. BPSK symbols
    are real, and their variance is that of circular noise with the same real part: twice the
    mean squared error. An erased symbol is zero, with infinite variance.
    """

    symbols: Complex
    noise_variance: Real


def equalise(received: ArrayLike, targets: ArrayLike, link: Link) -> Equalised:
    """Estimate the data in demodulated frames (F, N), given targets (P, 4) or (F, P, 4).

    With G the channel from data to frame, and the pilot's echo taken from y, the LMMSE estimate
    is (G^H G + noise I)^-1 G^H y. Each symbol is then divided by its own gain. The targets are
    taken as true, and their rows with NaN are ignored. A frame with no target, or with a sample
    that is not finite, is erased. Consecutive frames with equal targets share one factorisation.
    Noise is taken as at least 1e-10 of the strongest path's power.

    An array's frames (F, antennas, N) are combined: G then stacks the antennas' channels. With
    bursts, the targets are those at each burst's start, and there may be one set for each burst.

    Results are exact, except with more than 1024 subcarriers, most of which hold data:

    - With fractional delays, or whole ones far apart (N / 8, or 2^23 / N), the LMMSE estimate is
      exact but the variances are approximate: within about 5% for AFDM and 10% for OFDM. A
      symbol's gain, 1 / (1 + variance), inherits that error.
    - With more than 2048, variances are interpolated between symbols, to about 0.1%.
    - BPSK, otherwise equalised widely linearly, is the real part of the linear estimate once
      there are more than 1024 symbols, and its variance takes the interference as circular.

    >>> link, targets = Link.paper(), [[0.8, 0.5, 0.3, 4], [0.2, 0, -0.6, 7.5]]
    >>> sent, received = link.simulate(targets, frames=2)
    >>> symbols = equalise(received, targets, link).symbols
    >>> demap = link.layout.constellation.demap
    >>> bool((demap(symbols) == demap(sent[:, link.layout.data])).all())
    True
    """
    return _equalise(*normalise(received, targets, link), link, unbiased=True)


def decide(received: ArrayLike, targets: ArrayLike, link: Link) -> Complex:
    """The constellation points nearest to the symbols of `equalise`, (F, data_count).

    Erased frames give zeros. BPSK and QPSK decisions need only signs, which come much sooner.
    """
    alphabet = link.layout.constellation
    unbiased = len(alphabet.points) > 4
    frames, scenes, noise = normalise(received, targets, link)
    symbols = np.full((len(frames), link.layout.data_count), np.nan, complex)
    linear_bpsk = alphabet.real and not widely_linear(link)
    if symbols.size and link.waveform.cyclic and not (unbiased or linear_bpsk or link.antennas > 1):
        lone = np.array([run[0] for run in _runs(scenes, noise) if len(run) == 1], int)
        for rows in chunks(lone, link.n, CACHED_SAMPLES):
            symbols[rows] = settle_signs(frames[rows], scenes[rows], noise[rows], link)
    rest = np.isnan(symbols).any(axis=1)
    if rest.any():
        solved = _equalise(frames[rest], scenes[rest], noise[rest], link, unbiased=unbiased)
        symbols[rest] = solved.symbols
    return np.where(symbols == 0, 0, alphabet.map(alphabet.demap(symbols)))


def _equalise(
    frames: Complex, scenes: Real, noise: Real, link: Link, *, unbiased: bool
) -> Equalised:
    symbols = np.zeros((len(frames), link.layout.data_count), complex)
    variances = np.full(symbols.shape, np.inf)
    pilot = link.waveform.to_time(link.layout.pilot)
    for run in _runs(scenes, noise) if symbols.size else ():
        paths = scenes[run[0]]
        channel, solver = solver_for(paths[paths[:, :2].any(axis=1)], link, noise[run[0]])
        echo = channel.apply(pilot)
        weights: Real | float = 1.0
        if unbiased:
            errors = solver.errors()
            heard = 1 - errors > FAINTEST
            weights = heard / np.maximum(1 - errors, FAINTEST)
            halves = 2 if widely_linear(link) else 1
            variances[run] = np.where(heard, halves * errors * weights, np.inf)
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
        noise = np.maximum(link.noise_variance / scale / scale, NOISE_FLOOR)
    usable = (noise < 1 / FAINTEST) & (abs(frames) < LOUDEST).all(axis=1)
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
