"""The model's equations as dense matrices, written without the code that they check."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn
from scipy.stats import unitary_group

from afdmkit.model import Afdm, Otfs, Waveform


@dataclass(frozen=True)
class Scrambled(Waveform):
    """A waveform with no structure at all: a fixed random unitary matrix."""

    def to_time(self, symbols):
        return symbols @ transform(self).conj()

    def from_time(self, samples):
        return samples @ transform(self).T


def waveforms(n):
    """One of each kind with a cyclic prefix, by name; 8 divides n."""
    return {
        "afdm": Afdm.for_doppler(n, 1, 1),
        "ofdm": Afdm(n, 0, 0),
        "ocdm": Afdm(n, 1 / (2 * n), 1 / (2 * n)),
        "otfs": Otfs(n, 8),
        "scrambled": Scrambled(n),
    }


def dft(n):
    return np.exp(-2j * np.pi * (np.outer(np.arange(n), np.arange(n)) % n) / n) / np.sqrt(n)


def transform(waveform):
    """A, which takes time samples to symbols."""
    n = waveform.n
    if isinstance(waveform, Otfs):
        return np.kron(dft(n // waveform.delay_bins), np.eye(waveform.delay_bins))
    if isinstance(waveform, Scrambled):
        return unitary_group.rvs(n, random_state=0)
    first, second = (chirp(rate, np.arange(n) ** 2) for rate in (waveform.c1, waveform.c2))
    return second[:, None] * dft(n) * first


def chirp(rate, counts):
    return np.exp(-2j * np.pi * (np.longdouble(rate) * counts % 1).astype(float))


def raised_cosine(time, rolloff, order=0):
    """The pulse sinc(t) cos(pi b t) / (1 - (2 b t)^2), or its first or second derivative."""

    def envelope(by):
        # Written as two sincs, the second factor has no 0 / 0.
        sincs = _sinc(rolloff * time + 0.5, by) + _sinc(rolloff * time - 0.5, by)
        return np.pi / 4 * rolloff**by * sincs

    return sum(
        math.comb(order, by) * _sinc(time, order - by) * envelope(by) for by in range(order + 1)
    )


def _sinc(x, order):
    if order == 0:
        return np.sinc(x)
    if order == 1:
        return -np.pi * np.sign(x) * spherical_jn(1, np.pi * abs(x))
    return np.pi**2 * (2 * spherical_jn(2, np.pi * abs(x)) - np.sinc(x)) / 3


@lru_cache(maxsize=256)
def pulse_taps(delay, n, rolloff, order=0):
    """The taps (N,) of a path, the pulse's tails wrapped round the frame; or a derivative in l."""
    periods = 5000 // n
    time = np.arange(-periods * n, periods * n).reshape(-1, n)
    return (-1) ** order * raised_cosine(time - delay, rolloff, order).sum(axis=0)


def time_channel(targets, waveform, delay_model="one_sided", rolloff=0):
    """H between time frames without their prefix."""
    n = waveform.n
    time = np.arange(n)
    bins = time if delay_model == "one_sided" else np.fft.fftfreq(n, 1 / n)
    channel = np.zeros((n, n), complex)
    for real, imaginary, doppler, delay in targets:
        kernel = dft(n).conj() @ np.exp(-2j * np.pi * delay * bins / n) / np.sqrt(n)
        if rolloff:
            kernel = pulse_taps(delay, n, rolloff)
        weights = complex(real, imaginary) * np.exp(-2j * np.pi * doppler * time / n)
        if isinstance(waveform, Afdm) and delay % 1 == 0:
            weights *= np.where(time < delay, chirp(waveform.c1, n**2 + 2 * n * (time - delay)), 1)
        channel += weights[:, None] * kernel[time[:, None] - time]
    return channel


def symbol_channel(targets, waveform, delay_model="one_sided", rolloff=0):
    """A H A^H, which takes sent symbols to received ones."""
    matrix = transform(waveform)
    return matrix @ time_channel(targets, waveform, delay_model, rolloff) @ matrix.conj().T
