"""Estimation that decodes the data, and then uses it as more pilot."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit._errors import InputError
from afdmkit.estimation._equaliser import decide
from afdmkit.estimation._frames import (
    Estimates,
    UsableFrames,
    as_frames,
    check_request,
    estimate,
    on_edge,
)
from afdmkit.estimation._greedy import grow, report
from afdmkit.estimation._lmmse import NOISE_FLOOR, scaled_noise
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._constellation import Constellation
from afdmkit.model._echoes import Echoes, energies, pilot_echoes
from afdmkit.model._link import Link, band_of
from afdmkit.search._ambiguity import alias_warning
from afdmkit.search._fit import EchoFit
from afdmkit.search._newton import TINY
from afdmkit.search._refit import refit

MAX_ROUNDS = 100
# The default weighs accuracy against time, as each round costs one run of the equaliser.
_ROUNDS = 3
# The strong pilot turns errors in the targets into interference. So the first round equalises for
# 15 dB whatever the noise, and later rounds for the level that the last one left.
_FIRST_NOISE_SHARE = 0.03
# Decisions on every symbol in a round, after the equaliser's. The last is hard, the others soft.
_PASSES = 3
# The residual understates the doubt about a symbol, as the fit has bent towards wrong ones.
_CAUTION = 2
# A frame that is decoded rightly leaves only its noise, so this many times more means errors.
_EXCESS = 2
# With no noise, the fit's own error leaves up to this share of the paths' power.
_ROUNDING = 1e-6
UNDECODED = (
    "decoding left over twice the noise, so symbols are wrong and the known-data CRB is out of "
    "reach; more pilots or a smaller constellation help"
)


def data_aided(
    received: ArrayLike, link: Link, count: int = 3, *, rounds: int = _ROUNDS
) -> Estimates:
    """Estimate the targets from the pilot, decode the data, and then use the data as more pilot.

        minimise |y - H(targets) (pilot + decoded data)|^2

    It starts from `joint`. Each round equalises, decodes, and fits the targets to the whole frame.
    An LMMSE equaliser makes errors where paths cancel, and a fit to those errors keeps them. So
    each round also decides every symbol three more times, with the others' echoes taken away. Wrong
    decisions limit the accuracy, most for 16-QAM and 64-QAM.

    Args:
        received: DAFT frames y, shape (F, N) or (N,).
        link: The waveform, layout and search box. It needs no `noise_variance`, as each frame's is
            measured. If it has one, frames that leave much more than that are flagged. With a
            window, all samples are decoded but only the window is fitted.
        count: The number of targets to find.
        rounds: How many times to decode and fit again.

    Returns:
        The targets, as rows [Re h, Im h, k, l] of shape (F, count, 4), and a flag for each frame.

    Examples:
        >>> from afdmkit.estimation import data_aided
        >>> from afdmkit.model import Link
        >>> link = Link.paper(n=64, l_max=4)
        >>> _, received = link.simulate([[0.8, 0.5, 0.3, 2]], frames=1)
        >>> data_aided(received, link, 1).targets.round(1)
        array([[[0.8, 0.5, 0.3, 2. ]]])
    """
    frames = as_frames(received, link)
    check_request(link, count)
    whole = isinstance(rounds, int | np.integer) and not isinstance(rounds, bool)
    if not whole or not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"rounds must be a whole number from 1 to {MAX_ROUNDS}, not {rounds!r}.")
    if not link.layout.constellation.bits_per_symbol:
        raise InputError(
            "data_aided cannot decode gaussian data. Choose bpsk, qpsk, 16qam or 64qam, or use ml."
        )
    echoes = pilot_echoes(link)

    def solve(batch: UsableFrames) -> tuple[Real, Array]:
        start = grow(batch.samples(link), echoes, count)
        fitted, level = _decode_and_refit(batch, start, link, rounds)
        targets, flags = report(fitted)
        if link.noise_variance is not None:
            noise = scaled_noise(link.noise_variance, batch.scale)
            # A target outside the box also leaves too much, and its own flag says why.
            excess = level > _EXCESS * noise + _ROUNDING * energies(fitted.gains)
            flags[excess & ~on_edge(targets, link)] = UNDECODED
        return targets, flags

    return estimate(frames, link, count, solve, doubt=alias_warning(link))


def measure_noise(batch: UsableFrames, start: EchoFit, link: Link) -> Real:
    """Each frame's noise variance (F,), from what its targets and decoded data leave."""
    if not link.window:
        return _decode_and_refit(batch, start, link, _ROUNDS)[1]
    residual = pilot_echoes(link).subtract(batch.samples(link), start.gains, start.points)
    return _level(residual, int(link.observed.sum()), start)


def _decode_and_refit(
    batch: UsableFrames, fitted: EchoFit, link: Link, rounds: int
) -> tuple[EchoFit, Real]:
    """The last fit, and the level (F,) of what it leaves."""
    observed, whole = batch.samples(link), link.waveform.to_time(batch.symbols)
    layout, level = link.layout, _FIRST_NOISE_SHARE * energies(fitted.gains) + TINY
    for rounds_left in range(rounds - 1, -1, -1):
        # The equaliser takes one noise level, so each frame is scaled to a level of 1.
        deviation, targets = np.sqrt(level)[:, None], report(fitted)[0]
        targets[..., :2] /= deviation[..., None]
        data = decide(batch.symbols / deviation, targets, replace(link, noise_variance=1.0))
        for passes_left in range(_PASSES, -1, -1):
            sent = link.waveform.to_time(layout.frame(data))
            echoes = Echoes(link, fft.fft(sent))
            if link.close_paths and passes_left == _PASSES:
                # Rows that the pilot alone spent on chance peaks are placed afresh.
                fitted = grow(observed, echoes, fitted.gains.shape[1])
            else:
                fitted = refit(observed, echoes, fitted.points)
            channel = CyclicChannel(report(fitted)[0], band_of(link))
            residual = whole - channel.apply(sent)
            level = _level(residual, link.n, fitted)
            if passes_left:
                heard, variance = _heard_alone(data, residual, level, channel, fitted, link)
                is_last = passes_left == 1
                data = _expected_symbols(heard, TINY if is_last else variance, layout.constellation)
        if rounds_left and not link.window and layout.data_count >= link.n // 2:
            # Wrong symbols can mimic an error in the strong pilot's echoes, and then hold the fit
            # there. A fit to the data's echoes alone is free of that pull.
            rest = whole - channel.apply(link.waveform.to_time(layout.pilot))
            fitted = refit(rest, Echoes.of(layout.frame(data) - layout.pilot, link), fitted.points)
    return fitted, level


def _heard_alone(
    data: Complex, residual: Complex, level: Real, channel: CyclicChannel, fit: EchoFit, link: Link
) -> tuple[Complex, Real]:
    """Each symbol with the others' echoes taken away, (F, D), and its error's variance, (F, 1).

    heard[m] = data[m] + g^H residual / |g|^2,    where g is the channel's column m
    """
    power = _symbol_power(fit, link)[:, None] + TINY
    matched = link.waveform.from_time(channel.adjoint(residual))[:, link.layout.data]
    return data + matched / power, _CAUTION * level[:, None] / power


def _symbol_power(fitted: EchoFit, link: Link) -> Real:
    """The energy (F,) in the echoes of one symbol, taken as spread over the whole band."""
    delays = fitted.points[..., 1]
    # Sampled between its peaks, a pulse loses part of its energy.
    kept = 1 - band_of(link).dips.mean() * np.sin(np.pi * delays) ** 2
    return energies(fitted.gains * np.sqrt(kept))


def _level(residual: Complex, samples: int, fitted: EchoFit) -> Real:
    """The residual's energy per sample, of which each target has used up two."""
    level = energies(residual) / max(samples - 2 * fitted.gains.shape[1], 1)
    return np.maximum(level, NOISE_FLOOR * energies(fitted.gains) + TINY)


def _expected_symbols(heard: Complex, variance: Real | float, alphabet: Constellation) -> Complex:
    """E[x | x + noise = heard], one axis at a time. A tiny variance gives the nearest points."""
    means = []
    for part in (np.real, np.imag):
        levels = np.unique(part(alphabet.points))
        distances = (part(heard) - levels[:, None, None]) ** 2
        weights = np.exp((distances.min(axis=0) - distances) / variance)
        means.append(np.tensordot(levels, weights, 1) / weights.sum(axis=0))
    return np.asarray(means[0] + 1j * means[1])
