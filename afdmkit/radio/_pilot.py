"""The pilot as a receiver meets it: repeated every prefix + N samples, delayed and shifted."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from afdmkit._arrays import Array, Complex, Indices, Mask, Real, unbuffered
from afdmkit._errors import InputError
from afdmkit.model import Afdm, Link, Otfs
from afdmkit.model._echoes import energies
from afdmkit.model._ramps import Band, doppler_ramp

MAX_CELLS = 4096
MAX_ECHO_SAMPLES = 2**24
MAX_OFFSET = 32.0
FRAME_FALSE_ALARM = 1e-6
# This many zeros in a row are a radio's filler, not a signal.
DROPOUT = 16
# The search needs one filter for each sample of a guard window. Longer frames hold enough of
# even a weak pilot to do without.
MAX_WINDOW_SAMPLES = 2**17
# Bins past the search box that its subspace also holds, so that a path on the edge fits.
BOX_MARGIN = 0.25
# A direction with under this share of a typical one's strength would add more noise than signal.
FAINT_DIRECTION = 0.01
# The subspace fills at most this share of a window, so that enough is left to measure the noise.
LARGEST_SPAN = Fraction(2, 3)
# The share that an alias beyond the range of carrier offsets loses, so that the one within wins.
ALIAS_HANDICAP = 0.02
# Standard deviations by which noise may lift a mean share.
CHANCE_SPREAD = 5
# A frame's ends are an eighth of it, and at least this many samples, so that data averages out.
SHORTEST_END = 16
# An end with under this share of the least that a whole frame has there is missing.
MISSING_END = 0.2
# A tone's neighbouring samples correlate at least this well, and this much better than the pilot's.
TONE_CORRELATION, TONE_MARGIN = 0.9, 0.1
# A guard window with fewer samples than this is too short to judge a frame by.
SHORTEST_WINDOW = 32


def half_bins(low: float, high: float) -> Real:
    """Points from `low` to `high`, at most half a bin apart."""
    return np.linspace(low, high, math.ceil(2 * (high - low)) + 1)


def unit_rows(rows: Array) -> Complex:
    """Rows (..., N) scaled to unit energy. Rows of zeros stay so."""
    norms = np.sqrt(np.maximum(energies(rows), np.finfo(float).tiny))
    scaled: Complex = np.multiply(rows, 1 / norms[..., None])
    return scaled


class Span:
    """The subspace that holds `echoes` (cells, W) of the pilot from anywhere in the search box.

    A window's share is the part of its energy inside the subspace. For white noise it follows
    Beta(d, W - d) at any power, with d the dimension and W the `width` that noise fills.
    """

    def __init__(self, echoes: Complex, width: int) -> None:
        self.width = width
        strengths, mixtures = np.linalg.eigh(echoes @ echoes.conj().T)
        typical = (strengths**2).sum() / strengths.sum()
        most = int(LARGEST_SPAN * self.width)
        self.dimension = min(int((strengths > FAINT_DIRECTION * typical).sum()), most)
        basis = unit_rows(mixtures[:, -self.dimension :].conj().T @ echoes)
        self.basis = basis.astype(np.complex64)
        self.noise_share: float = self.dimension / self.width

    def threshold(self, false_alarm: float, windows: int = 1) -> float:
        """The mean share of `windows` windows that noise exceeds with this probability."""
        inside, outside = self.dimension * windows, (self.width - self.dimension) * windows
        return float(special.betainccinv(inside, outside, false_alarm))

    def share(self, windows: Array) -> Real:
        """(F, W) to (F,)."""
        return energies(unit_rows(windows).astype(np.complex64) @ self.basis.conj().T).astype(float)


class KnownPilot:
    """The pilot of `link`, sent with `prefix`.

    Where it is weaker than the data and guards shield it, frames are judged by their guard
    `window` alone, in which it is strong. `width` is the number of samples that are judged.
    """

    def __init__(self, link: Link, prefix: int, *, use_guards: bool = True) -> None:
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
        self._edge = max(link.n // 8, min(SHORTEST_END, link.n // 2))
        self._spectrum = fft.fft(sent / math.sqrt(energies(sent[prefix:])))
        self._band = Band(self.period, link.delay_model, link.rolloff)
        self._doppler_slope = -2j * np.pi * np.arange(link.n) / link.n
        layout = link.layout
        self.data_share = layout.data_count / (layout.data_count + float(energies(layout.pilot)))
        self.window = self._guard_window() if use_guards and self.data_share > 0.5 else None
        self.width = link.n
        if self.window is not None:
            self.width, self.data_share = int(self.window.sum()), 0.0
        # How far a frame can reach into the one before it: by new paths, or a shortened prefix.
        self.overlap = min(max(math.ceil(link.l_max), prefix) + 2, link.n // 4)

    @cached_property
    def unguarded(self) -> "KnownPilot":
        """The same pilot, seen in all N samples."""
        return self if self.window is None else KnownPilot(self.link, self.prefix, use_guards=False)

    def seen(self, bodies: Array) -> Complex:
        """The part (..., N) of frames without their prefix (..., N) by which they are judged."""
        if self.window is None:
            return bodies
        return self.link.waveform.to_time(self.link.waveform.from_time(bodies) * self.window)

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
        return np.interp(np.abs(offsets) - self.offset_range, [-1, 0], [0, ALIAS_HANDICAP])

    @cached_property
    def body(self) -> Span:
        """The search box as the N samples after the prefix see it."""
        echoes = self._box_echoes(half_bins(-BOX_MARGIN, self.link.l_max + BOX_MARGIN))
        return Span(self.seen(echoes[:, self.prefix :]), self.width)

    @cached_property
    def whole(self) -> Span:
        """The search box as whole frames see it. Their edges tell a chirp from its aliases."""
        # Whole delays only: with fractions, a tone at the band's edge would fit in too.
        return Span(self._box_echoes(np.arange(-1, self.link.l_max + 1.5)), self.period)

    @cached_property
    def threshold(self) -> float:
        """The share above which one frame holds the pilot."""
        return self.body.threshold(FRAME_FALSE_ALARM)

    @cached_property
    def clean_share(self) -> float:
        """The share of a frame without noise."""
        return 1 - self.data_share * (1 - self.body.noise_share)

    def share(self, frames: Array) -> Real:
        """The share (F,) of frames (F, prefix + N) in the search box; zero unless `plausible`."""
        shares = self.body.share(self.seen(frames[:, self.prefix :]))
        return np.where(self.plausible(frames), shares, 0)

    @cached_property
    def resembles_a_tone(self) -> bool:
        """Whether the search box fits most of some steady tone."""
        return bool(energies(fft.fft(self.whole.basis).T).max() > 0.5 * self.period)

    def chance(self, share: float, frames: int) -> float:
        """How far noise can lift the box's mean share of some frames at another start or offset."""
        return CHANCE_SPREAD * (1 - share) * math.sqrt(self.body.dimension / frames) / self.width

    def plausible(self, frames: Array) -> Mask:
        """Which frames (F, prefix + N) are `intact` and not a tone.

        A pilot of impulses, as in OTFS, adds up to a tone over the delays of the search box.
        """
        bodies = frames[:, self.prefix :]
        tones = np.abs(np.vecdot(bodies[:, 1:], bodies[:, :-1])) > self._purest * energies(bodies)
        plausible: Mask = self.intact(frames) & ~tones
        return plausible

    def intact(self, frames: Array, body_energy: Real | None = None) -> Mask:
        """Which frames (F, prefix + N) have no invalid sample and no dropout to zero.

        A `body_energy` (F,) that is known already spares a pass over the frames.
        """
        bodies, size = frames[:, self.prefix :], min(DROPOUT, self.link.n)
        if not self.link.layout.data_count:
            size = self.link.n
        pieces = bodies[:, self.link.n % size :].reshape(len(frames), -1, size)
        energy = energies(bodies) if body_energy is None else body_energy
        energy = energy + energies(frames[:, : self.prefix])
        intact: Mask = np.isfinite(energy) & (energy > 0)
        # A piece of zeros starts with one, which spares most frames a closer look.
        suspects = np.flatnonzero(~pieces[:, :, 0].all(axis=1))
        intact[suspects] &= np.count_nonzero(pieces[suspects], axis=2).all(axis=1)
        return intact

    def is_stump(self, frame: Array) -> bool:
        """Whether the signal starts or stops within a frame (prefix + N,)."""
        body = frame[self.prefix :]
        ends = energies(np.array([body[: self._edge], body[-self._edge :]]))
        return bool(ends.min() < MISSING_END * self._faintest_edge * energies(body))

    def shift(self, doppler: Array | float) -> Complex:
        """exp(-j 2 pi k n / N) over a frame: (...) to (..., prefix + N)."""
        return doppler_ramp(np.multiply(doppler, self.period / self.link.n), self.period)

    def delayed(self, delay: Array, first: int = 0) -> Complex:
        """The pilot from its sample `first` on, delayed: (...) to (..., prefix + N)."""
        spectrum = self._spectrum
        if first:
            spectrum = fft.fft(fft.ifft(spectrum) * (np.arange(self.period) >= first))
        frames: Complex = fft.ifft(spectrum * self._band.response(delay))
        return frames

    def echoes(self, doppler: Array, delay: Array) -> Complex:
        """The echoes (..., N) of paths (...), as they are `seen`."""
        bodies = self.delayed(delay)[..., self.prefix :]
        return self.seen(bodies * doppler_ramp(doppler, self.link.n))

    def echoes_and_slopes(self, doppler: Real, delay: Real) -> tuple[Complex, Complex]:
        """`echoes` (P, N), and their slopes (2P, N) in Doppler and then delay."""
        both = fft.ifft(self._band.derivatives(delay, 2, self._spectrum))[..., self.prefix :]
        echoes, slopes = both * doppler_ramp(doppler, self.link.n)
        return self.seen(echoes), self.seen(np.concatenate([echoes * self._doppler_slope, slopes]))

    def tune(self, frames: Complex, starts: Indices, offset: float) -> Complex:
        """Remove a carrier offset from frames (F, prefix + N), as one oscillator would."""
        if offset:
            with unbuffered():
                frames = frames * self.shift(offset)
                frames *= np.exp(-2j * np.pi * (starts * (offset / self.link.n) % 1))[:, None]
        return frames

    @cached_property
    def _purest(self) -> float:
        """The correlation of neighbouring samples above which a frame is a tone."""
        sent = unit_rows(self.link.waveform.to_time(self.link.layout.pilot)[None])[0]
        return max(TONE_CORRELATION, float(abs(np.vdot(sent[1:], sent[:-1]))) + TONE_MARGIN)

    @cached_property
    def _faintest_edge(self) -> float:
        """The least part of a frame's energy that one of its ends holds."""
        layout, n = self.link.layout, self.link.n
        power = np.abs(self.link.waveform.to_time(layout.pilot)) ** 2 + layout.data_count / n
        edge = self._edge
        return float(edge * ndimage.uniform_filter1d(power, edge, mode="wrap").min() / power.sum())

    def _guard_window(self) -> Mask | None:
        """The samples (N,) that no data symbol reaches, if they hold the pilot's echoes."""
        link = self.link
        try:
            window = replace(link, window=True).observed
        except InputError:
            return None
        bodies = self._box_echoes(np.arange(link.l_max + 0.5))[:, self.prefix :]
        kept = energies(unit_rows(link.waveform.from_time(bodies)) * window)
        affordable = SHORTEST_WINDOW <= window.sum() <= MAX_WINDOW_SAMPLES / self.period
        return window if affordable and kept.min() > 0.5 else None

    def _box_echoes(self, delays: Array) -> Complex:
        reach = self.link.k_max + BOX_MARGIN
        shifts = self.shift(half_bins(-reach, reach))
        return (shifts[:, None] * self.delayed(delays)).reshape(-1, self.period)
