"""Recordings as a radio would make them, built without afdmkit's channel."""

import numpy as np
from scipy import fft, special

from afdmkit.estimation import joint
from afdmkit.model import complex_normal
from afdmkit.radio import Frames, Synchroniser, relative

PATHS = [[0.8, 0, -0.35, 2], [0, 0.5, 0.65, 5], [-0.35, 0, -0.1, 9]]


def transmit(link, prefix, frames, rng):
    layout = link.layout
    symbols = layout.frame(layout.constellation.draw(rng, (frames, layout.data_count)))
    return link.waveform.modulate(symbols, prefix).ravel()


def record(link, prefix, frames, paths=PATHS, *, before=500, after=100, offset=0, ppm=0, seed=0):
    """One unbroken signal through `paths`, with only noise `before` and `after` it.

    Doppler phases run on from frame to frame, and fractional delays leak across frames.
    """
    rng = np.random.default_rng(seed)
    sent = np.pad(transmit(link, prefix, frames, rng), (before, after))
    size = fft.next_fast_len(len(sent) + 1000)
    spectrum, time = fft.fft(sent, size), np.arange(len(sent))
    samples = np.zeros_like(sent)
    for real, imag, doppler, delay in paths:
        echo = fft.ifft(spectrum * np.exp(-2j * np.pi * delay * fft.fftfreq(size)))[: len(sent)]
        samples += (
            (real + 1j * imag) * echo * np.exp(2j * np.pi * (offset - doppler) * time / link.n)
        )
    if ppm:
        samples = resample(samples, ppm)
    return samples + np.sqrt(link.noise_variance) * complex_normal(rng, samples.shape)


def resample(samples, ppm, taps=32):
    """What a receiver whose clock runs `ppm` fast would sample, by a Kaiser-windowed sinc."""
    times = np.arange(int(len(samples) * (1 + ppm / 1e6))) / (1 + ppm / 1e6)
    whole, phases = np.divmod(np.round(times * 1024).astype(int), 1024)
    padded = np.pad(samples, taps + 1)
    result = np.zeros(len(times), complex)
    for tap in range(1 - taps, taps + 1):
        distance = tap - np.arange(1024) / 1024
        window = special.i0(4 * np.sqrt(1 - (distance / taps) ** 2)) / special.i0(4)
        result += (np.sinc(distance) * window)[phases] * padded[whole + tap + taps + 1]
    return result


def join(parts):
    names = ("samples", "start", "carrier_offset", "noise_variance")
    arrays = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
    notes = tuple(note for part in parts for note in part.notes)
    return Frames(*arrays, notes, np.concatenate([part.flags for part in parts]))


def synchronise(samples, link, prefix, **settings):
    synchroniser = Synchroniser(link, prefix, **settings)
    return join([synchroniser.push(samples), synchroniser.flush()])


def estimates(frames, link, count=3, *, delay=True, doppler=False, estimator=joint):
    """Rows [k, l] (F, count, 2) in order of delay."""
    received = link.waveform.demodulate(frames.samples, frames.samples.shape[1] - link.n)
    targets = relative(estimator(received, link, count).targets, delay=delay, doppler=doppler)
    return np.take_along_axis(targets[..., 2:], targets[..., 3:].argsort(axis=1), axis=1)


def medians(frames, link, count=3, **settings):
    return np.median(estimates(frames, link, count, **settings), axis=0)
