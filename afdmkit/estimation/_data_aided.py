"""Estimation that decodes the data, and then uses it as more pilot."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError
from afdmkit.estimation._equaliser import NOISE_FLOOR, decide
from afdmkit.estimation._frames import Batch, Estimates, as_frames, check_request, estimate
from afdmkit.estimation._greedy import grow, refit, report
from afdmkit.model._ambiguity import alias_warning
from afdmkit.model._echoes import Echoes, energies, pilot_echoes
from afdmkit.model._fit import Fit
from afdmkit.model._link import Link
from afdmkit.model._newton import TINY

MAX_ROUNDS = 100
_ROUNDS = 3
# The strong pilot turns errors in the targets into interference. So the first round equalises for
# 15 dB whatever the noise, and later rounds for the level that the last one left.
_FIRST_NOISE_SHARE = 0.03


def data_aided(
    received: ArrayLike, link: Link, count: int = 3, *, rounds: int = _ROUNDS
) -> Estimates:
    """Start from `joint`; then equalise, decode and refit to the whole frame, `rounds` times.

    `received` is (F, N) or (N,). The level of noise and interference is measured in each frame,
    so the link needs no `noise_variance`. With a window, all samples are decoded but only the
    window is fitted. Wrong decisions limit the accuracy; 16-QAM and 64-QAM gain from more rounds.

    >>> link = Link.paper()
    >>> _, received = link.simulate([[0.8, 0.5, 0.3, 4]], frames=1)
    >>> data_aided(received, link, 1).targets.round(1)
    array([[[0.8, 0.5, 0.3, 4. ]]])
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

    def solve(batch: Batch) -> tuple[Real, Array]:
        start = grow(batch.samples(link), echoes, count)
        return report(_decode_and_refit(batch, start, link, rounds)[0])

    return estimate(frames, link, count, solve, doubt=alias_warning(link))


def measure_noise(batch: Batch, start: Fit, link: Link) -> Real:
    """Each frame's noise variance (F,), from what its decoded data and targets leave."""
    return _decode_and_refit(batch, start, link, _ROUNDS)[1]


def _decode_and_refit(batch: Batch, fitted: Fit, link: Link, rounds: int) -> tuple[Fit, Real]:
    samples = batch.samples(link)
    freedom = max(int(link.observed.sum()) - 2 * fitted.gains.shape[1], 1)
    measured = _FIRST_NOISE_SHARE * energies(fitted.gains)
    # The equaliser takes one noise level, so each frame is scaled to a level of 1.
    unit_link = replace(link, noise_variance=1.0)
    for _ in range(rounds):
        floor = NOISE_FLOOR * np.abs(fitted.gains).max(axis=1) ** 2 + TINY
        deviation = np.sqrt(np.maximum(measured, floor))[:, None]
        targets = report(fitted)[0]
        targets[..., :2] /= deviation[..., None]
        data = decide(batch.symbols / deviation, targets, unit_link)
        echoes = Echoes.of(link.layout.frame(data), link)
        fitted = refit(samples, echoes, fitted.points)
        measured = energies(echoes.subtract(samples, fitted.gains, fitted.points)) / freedom
    return fitted, measured
