"""The pilot as a receiver meets it: repeated every prefix + N samples, delayed and shifted."""

import math
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.model import Afdm, Link, Otfs
from afdmkit.model._channel import delay_bins, delay_ramp, doppler_ramp

MAX_CELLS = 4096
MAX_ECHO_SAMPLES = 2**24
MAX_OFFSET = 32.0
FRAME_FALSE_ALARM = 1e-6
DROPOUT = 16


def half_bins(low: float, high: float) -> Real:
    """Points from `low` to `high`, at most half a bin apart."""
    return np.linspace(low, high, math.ceil(2 * (high - low)) + 1)


def energy(rows: Array) -> Real:
    """The sum of |x|^2: (..., N) to (...)."""
    total: Real = np.vecdot(rows, rows).real
    return total


def unit_rows(rows: Array) -> Complex:
    """Rows (F, N) scaled to unit energy. Rows of zeros stay so."""
    norms = np.sqrt(np.maximum(energy(rows), np.finfo(float).tiny))
    scaled: Complex = np.multiply(rows, 1 / norms[:, None])
    return scaled


class Span:
    """The subspace that holds `echoes` (cells, W) of the pilot from anywhere in the search box.

    A window's share is the part of its energy inside the subspace. For white noise it follows
    Beta(d, W - d) at any power, with d the dimension.
    """

    def __init__(self, echoes: Complex) -> None:
        self.width: int = echoes.shape[1]
        strengths, mixtures = np.linalg.eigh(echoes @ echoes.conj().T)
        typical = (strengths**2).sum() / strengths.sum()
        self.dimension = min(int((strengths > 0.01 * typical).sum()), 2 * self.width // 3)
        basis = unit_rows(mixtures[:, -self.dimension :].conj().T @ echoes)
        self.basis = basis.astype(np.complex64)
        self.noise_share: float = self.dimension / self.width

    def threshold(self, false_alarm: float, windows: int = 1) -> float:
        """The mean share of `windows` windows that noise exceeds with this probability."""
        inside, outside = self.dimension * windows, (self.width - self.dimension) * windows
        return float(special.betainccinv(inside, outside, false_alarm))

    def share(self, windows: Array) -> Real:
        """(F, W) to (F,)."""
        return energy(unit_rows(windows).astype(np.complex64) @ self.basis.conj().T).astype(float)


class Pilot:
    """The pilot of `link`, sent with `prefix`."""

    def __init__(self, link: Link, prefix: int) -> None:
        self.link, self.prefix, self.period = link, prefix, prefix + link.n
        sent = link.waveform.modulate(link.layout.pilot, prefix)
        if not sent.any():
            raise InputError("frames are found by their pilot, and this layout has none. Add one.")
        cells = (4 * link.k_max + 3) * (2 * link.l_max + 2)
        most = min(MAX_CELLS, MAX_ECHO_SAMPLES // self.period)
        if cells > most:
            raise InputError(
                f"the search box has (4 k_max + 3)(2 l_max + 2) = {cells:.0f} cells; with "
                f"frames of {self.period} samples at most {most} "
                "can be synchronised. Lower k_max or l_max."
            )
        self._edge = max(link.n // 8, min(16, link.n // 2))
        self._spectrum = fft.fft(sent / math.sqrt(energy(sent[prefix:])))
        self._delay_slope = -2j * np.pi * delay_bins(self.period, link.delay_model) / self.period
        self._doppler_slope = -2j * np.pi * np.arange(link.n) / link.n

    @property
    def offset_range(self) -> float:
        """How many subcarriers each way a carrier offset is sought."""
        waveform, reach = self.link.waveform, 0.0
        if isinstance(waveform, Afdm):
            reach = waveform.n * abs(waveform.c1)
        elif isinstance(waveform, Otfs):
            reach = waveform.n / waveform.delay_bins / 2
        return min(max(reach, 0.5), MAX_OFFSET)

    def handicap(self, offsets: Real) -> Real:
        """What to take off the shares at carrier offsets (C,) whose box reaches out of range.

        One chirp fits as well 2 N c1 subcarriers away, and the alias within range should win.
        """
        return np.interp(np.abs(offsets) - self.offset_range, [-1, 0], [0, 0.02])

    @cached_property
    def body(self) -> Span:
        """The search box as the N samples after the prefix see it."""
        return Span(self._box_echoes(half_bins(-0.25, self.link.l_max + 0.25))[:, self.prefix :])

    @cached_property
    def whole(self) -> Span:
        """The search box as whole frames see it. Their edges tell a chirp from its aliases."""
        # Whole delays only: with fractions, a tone at the band's edge would fit in too.
        return Span(self._box_echoes(np.arange(-1, self.link.l_max + 1.5)))

    @cached_property
    def threshold(self) -> float:
        """The share above which one frame holds the pilot."""
        return self.body.threshold(FRAME_FALSE_ALARM)

    @cached_property
    def clean_share(self) -> float:
        """The share of a frame without noise."""
        layout = self.link.layout
        data: float = layout.data_count / (layout.data_count + float(energy(layout.pilot)))
        return 1 - data * (1 - self.body.noise_share)

    def share(self, frames: Array) -> Real:
        """The share (F,) of frames (F, prefix + N); zero for tones and those not `intact`.

        A pilot of impulses, as in OTFS, adds up to a tone over the delays of the search box.
        """
        bodies = frames[:, self.prefix :]
        tones = np.abs(np.vecdot(bodies[:, 1:], bodies[:, :-1])) > self._purest * energy(bodies)
        return np.where(self.intact(frames) & ~tones, self.body.share(bodies), 0)

    def intact(self, frames: Array) -> Mask:
        """Which frames (F, prefix + N) have no invalid sample and no dropout to zero."""
        bodies, size = frames[:, self.prefix :], min(DROPOUT, self.link.n)
        if not self.link.layout.data_count:
            size = self.link.n
        pieces = energy(bodies[:, self.link.n % size :].reshape(len(frames), -1, size))
        intact: Mask = (pieces.min(axis=1) > 0) & (energy(frames) > 0)
        return intact

    def stumps(self, frames: Array, present: Mask) -> Mask:
        """Which of consecutive frames (F, prefix + N) the signal starts or stops in.

        The share cannot tell: the search box fits part of a frame next to silence well. A fade
        can silence an end too, so only ends with no `present` neighbour count.
        """
        bodies, edge = frames[:, self.prefix :], self._edge
        least = 0.2 * self._faintest_edge * energy(bodies)
        absent = np.concatenate([[True], ~present, [True]])
        late = absent[:-2] & (energy(bodies[:, :edge]) < least)
        stumps: Mask = late | absent[2:] & (energy(bodies[:, -edge:]) < least)
        return stumps

    def shift(self, doppler: Array | float) -> Complex:
        """exp(-j 2 pi k n / N) over a frame: (...) to (..., prefix + N)."""
        return doppler_ramp(np.multiply(doppler, self.period / self.link.n), self.period)

    def delayed(self, delay: Array) -> Complex:
        """(...) to (..., prefix + N)."""
        frames: Complex = fft.ifft(self._delayed_spectrum(delay))
        return frames

    def echoes(self, doppler: Real, delay: Real) -> tuple[Complex, Complex]:
        """Echoes (P, N) after the prefix, and their slopes (2P, N) in Doppler and then delay."""
        spectra = self._delayed_spectrum(delay)
        both = fft.ifft([spectra, spectra * self._delay_slope])[..., self.prefix :]
        echoes, slopes = both * doppler_ramp(doppler, self.link.n)
        return echoes, np.concatenate([echoes * self._doppler_slope, slopes])

    def tune(self, frames: Complex, starts: Indices, offset: float) -> Complex:
        """Remove a carrier offset from frames (F, prefix + N), as one oscillator would."""
        if offset:
            frames = frames * self.shift(offset)
            frames *= np.exp(-2j * np.pi * (starts * (offset / self.link.n) % 1))[:, None]
        return frames

    @cached_property
    def _purest(self) -> float:
        """The correlation of neighbouring samples above which a frame is a tone."""
        sent = unit_rows(self.link.waveform.to_time(self.link.layout.pilot)[None])[0]
        return max(0.9, float(abs(np.vdot(sent[1:], sent[:-1]))) + 0.1)

    @cached_property
    def _faintest_edge(self) -> float:
        """The least part of a frame's energy that one of its ends holds."""
        layout, n = self.link.layout, self.link.n
        power = np.abs(self.link.waveform.to_time(layout.pilot)) ** 2 + layout.data_count / n
        edge = self._edge
        return float(edge * ndimage.uniform_filter1d(power, edge, mode="wrap").min() / power.sum())

    def _delayed_spectrum(self, delay: Array) -> Complex:
        spectra: Complex = self._spectrum * delay_ramp(delay, self.period, self.link.delay_model)
        return spectra

    def _box_echoes(self, delays: Array) -> Complex:
        reach = self.link.k_max + 0.25
        shifts = self.shift(half_bins(-reach, reach))
        return (shifts[:, None] * self.delayed(delays)).reshape(-1, self.period)
