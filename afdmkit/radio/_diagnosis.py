"""Why no frames were found: try the likely causes on an excerpt, and name the one that works."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import fft, ndimage

from afdmkit._arrays import Complex, Real
from afdmkit.model._echoes import energies
from afdmkit.radio._frames import Outbox, Units
from afdmkit.radio._pilot import KnownPilot, half_bins
from afdmkit.radio._resampler import Resampler
from afdmkit.radio._samples import Samples
from afdmkit.radio._search import Search
from afdmkit.radio._tracking import Tracker

# Frames' worth of samples in the excerpt, in a trial of the whole synchroniser, and in a glance.
EXCERPT_FRAMES, TRIAL_FRAMES, GLANCE_FRAMES = 128, 16, 4
LONGEST_EXCERPT = 2**19
# A ratio that is off by this part of 1 / N moves a frame's ends by a fifth of a sample.
RATIO_STEP = 0.8
SPECTRUM_BINS = 512
# Enough to hold the true shift among the aliases of a few chirps.
LIKELY_SHIFTS = 24
# Of the share of a frame with no noise. With a wrong pilot, some shift or ratio matches a little.
CLEAR_FRAME = 0.7


class Excerpt:
    """Keeps the stretch of a stream that is loudest, and so is likeliest to hold a signal."""

    def __init__(self, period: int) -> None:
        self._length = min(EXCERPT_FRAMES * period, LONGEST_EXCERPT)
        self._pieces: list[Complex] = []
        self._count = 0
        self._best: list[Complex] = []
        self._best_energy = 0.0

    def offer(self, samples: Complex) -> None:
        while len(samples):
            room = self._length - self._count
            piece, samples = samples[:room], samples[room:]
            self._pieces.append(piece)
            self._count += len(piece)
            if self._count == self._length:
                self._judge()

    def loudest(self) -> Complex:
        self._judge()
        samples: Complex = np.nan_to_num(np.concatenate([np.empty(0, complex), *self._best]))
        return samples

    def _judge(self) -> None:
        energy = sum(float(energies(piece)) for piece in self._pieces)
        if math.isnan(energy):
            energy = sum(float(energies(np.nan_to_num(piece))) for piece in self._pieces)
        # A clear margin keeps rounding, which depends on the pieces, from choosing.
        if energy > 1.1 * self._best_energy:
            self._best, self._best_energy = self._pieces, energy
        self._pieces, self._count = [], 0


@dataclass(frozen=True)
class Remedy:
    """Changes to the front end. `shift` is in cycles a sample."""

    remove_dc: bool = False
    swap: bool = False
    shift: float = 0
    ratio: float = 1
    rolloff: float = 0
    tune: bool = False

    def mixed(self, samples: Complex) -> Complex:
        """The samples after all of it but the resampling."""
        samples = samples - samples.mean() * self.remove_dc
        samples = samples.conj() if self.swap else samples
        mixed: Complex = samples * np.exp(-2j * np.pi * self.shift * np.arange(len(samples)))
        return mixed

    def advice(self, units: Units) -> str:
        shift = f"{self.shift:.4g} times the sample rate"
        if units.sample_rate:
            shift = f"{self.shift * units.sample_rate:.0f}"
        ratio = f"oversampling={self.ratio * units.oversampling:.6g}"
        changes = [
            (self.remove_dc, "there is a DC offset", "remove_dc=true"),
            (self.swap, "I and Q look swapped", "swap_iq=true (or false, if it is true now)"),
            (self.shift, "the signal is off centre", f"signal_offset={shift} (plus any set now)"),
            (self.ratio != 1, "the signal's bandwidth is not the sample rate", ratio),
            (self.rolloff, "its band's edges slope", f"rolloff={self.rolloff:g} (roughly)"),
            (self.tune, "the carrier is off", "carrier_offset=auto"),
        ]
        causes, settings = zip(*(texts for needed, *texts in changes if needed), strict=True)
        return (
            f"It seems that {', and '.join(causes)}: frames are found with {', '.join(settings)}."
        )


def diagnose(samples: Complex, pilot: KnownPilot, offset: float | None, units: Units) -> str:
    """A sentence on what would find more frames in these samples, or "" if nothing known does."""
    if len(samples) < pilot.period or not samples.var():
        return ""
    samples = samples / np.abs(samples).max()
    best, best_share, as_it_is = None, 0.0, len(_trial(samples, pilot, offset, Remedy()))
    for remedy in _remedies(samples, pilot, offset, units):
        shares = _trial(samples, pilot, offset, remedy)
        if len(shares) > 2 * as_it_is and np.median(shares) > best_share + 0.02:
            best, best_share = remedy, float(np.median(shares))
            # A chirp that is far off centre also fits, less well, at a small carrier offset.
            if not remedy.tune:
                break
    return best.advice(units) if best else ""


def other_period(samples: Complex, pilot: KnownPilot) -> str:
    """A sentence on the length of the frames in these samples, if it is not the pilot's."""
    if len(samples) < pilot.period or not samples.var():
        return ""
    samples = samples / np.abs(samples).max()
    period = _period(samples - samples.mean())
    if period is None or period == pilot.period:
        return ""
    n = 2 ** (period.bit_length() - 1)
    return (
        f"The signal repeats every {period} samples, not every prefix + N = {pilot.period}. "
        f"If its frames follow one another, try n={n}, prefix={period - n}."
    )


def _remedies(
    samples: Complex, pilot: KnownPilot, offset: float | None, units: Units
) -> Iterator[Remedy]:
    """Likely remedies, the simplest first."""
    base = Remedy(remove_dc=bool(abs(samples.mean()) ** 2 > 0.05 * samples.var()))
    both = [base, replace(base, swap=True)]
    tunings = [False, True] if offset is not None else [False]
    simple = [replace(each, tune=tune) for tune in tunings for each in both]
    yield from (remedy for remedy in simple if remedy != Remedy())
    glances = [_best_band(samples, pilot, each, units) for each in both]
    _, wide = max(glances, key=lambda glance: glance[0])
    ratios = dict.fromkeys(Fraction(wide.ratio).limit_denominator(most) for most in (8, 40, 1000))
    for ratio in (ratio for ratio in ratios if abs(ratio / wide.ratio - 1) < 0.5 / pilot.link.n):
        near = replace(wide, ratio=float(ratio))
        if abs(wide.shift * wide.ratio * pilot.link.n) < pilot.offset_range - 1:
            near = replace(near, shift=0)
        if near.shift:
            yield replace(near, tune=offset is not None)
        elif near.ratio != 1:
            yield from (replace(near, tune=tune) for tune in tunings)


def _trial(samples: Complex, pilot: KnownPilot, offset: float | None, remedy: Remedy) -> Real:
    """The shares of the clear frames that are found in the loudest part, after a remedy."""
    samples = _loudest(remedy.mixed(samples), round(TRIAL_FRAMES * pilot.period * remedy.ratio))
    if remedy.ratio != 1:
        resampler = Resampler(remedy.ratio, remedy.rolloff)
        samples = np.append(resampler.push(samples), resampler.flush())
    if remedy.rolloff:
        pilot = KnownPilot(replace(pilot.link, rolloff=remedy.rolloff), pilot.prefix)
    held, outbox = Samples(0), Outbox(pilot.period, Units())
    held.append(samples)
    held.closed = True
    next(Tracker(pilot, None if remedy.tune else offset, outbox).run(held), None)
    frames = outbox.collect()
    good = frames.samples[frames.flags == ""]
    shares = pilot.share(good) if len(good) else np.empty(0)
    return shares[shares > CLEAR_FRAME * pilot.clean_share]


def _best_band(
    samples: Complex, pilot: KnownPilot, base: Remedy, units: Units
) -> tuple[float, Remedy]:
    """The shift and ratio at which one path has the largest share, and that share."""
    centre, width = _occupied(base.mixed(samples))
    # The band holds the waveform's rate, and a roll-off of up to as much again.
    lowest, highest = 0.95 / width, 2.05 / width
    if width == 1:
        lowest, highest = max(1 / units.oversampling, 0.45), 1.3
    length = round(GLANCE_FRAMES * pilot.period * highest)
    spectrum = fft.fft(_loudest(replace(base, shift=centre).mixed(samples), length))

    wide, narrow = Search(pilot, None), Search(pilot, 0)

    def share(ratio: float, shift: float = 0, search: Search = wide) -> float:
        size = max(round(len(spectrum) / ratio), 1)
        bins = np.round(fft.fftfreq(size) * size).astype(int)
        moved = spectrum.take(bins + round(shift * len(spectrum)), mode="wrap")
        return search.best_path_share(fft.ifft(moved * (np.abs(bins) <= len(spectrum) / 2)))

    step = max(RATIO_STEP / pilot.link.n, 5e-4)
    ratio = max(np.exp(np.arange(math.log(lowest), math.log(highest), step)), key=share)
    sizes = round(len(spectrum) / ratio) + np.arange(-4, 5)
    ratio = float(max(len(spectrum) / sizes[sizes > 0], key=share))
    rolloff = min(round((width * ratio - 1) / 0.85 * 20) / 20, 1)
    shaped = width < 1 and rolloff >= 0.1 and not pilot.link.rolloff
    best = share(ratio), replace(base, shift=centre, ratio=ratio, rolloff=rolloff * shaped)
    if width < 1:
        return best
    shifts = np.linspace(
        -0.5, 0.5, min(math.ceil(pilot.link.n / (2 * pilot.link.k_max + 0.5)), 512)
    )
    likely = sorted(shifts, key=lambda shift: share(1, shift, narrow))[-LIKELY_SHIFTS:]
    shift = _best_shift(fft.ifft(spectrum), pilot, narrow, np.array(likely))
    return max(best, (share(1, shift), replace(base, shift=shift)), key=lambda each: each[0])


def _best_shift(samples: Complex, pilot: KnownPilot, search: Search, likely: Real) -> float:
    """The shift near one of the `likely` at which the whole search box fits best.

    One path fits a chirp's aliases as well as the chirp, give or take where the grid falls.
    """
    held, n = Samples(0), pilot.link.n
    held.append(samples)
    offsets = np.add.outer(n * likely, half_bins(-1, 1)).ravel()
    shares = search.box_shares(held, 0, max(len(samples) - pilot.period, 1), offsets).max(axis=1)
    best = offsets[shares.argmax()]
    return float(offsets[(shares > shares.max() - 0.01) & (abs(offsets - best) < 2)].mean() / n)


def _occupied(samples: Complex) -> tuple[float, float]:
    """The centre and the width of the band that stands above the noise, in cycles a sample."""
    size = min(SPECTRUM_BINS, len(samples))
    rows = samples[: len(samples) // size * size].reshape(-1, size) * np.hanning(size)
    power = ndimage.uniform_filter1d(energies(fft.fft(rows).T), 3, mode="wrap")
    level = max(3 * np.quantile(power, 0.03), np.average(power, weights=power) / 300)
    above = np.flatnonzero(power > level)
    if not len(above):
        return 0, 1
    # The widest empty stretch is outside the band; narrower ones are fades within it.
    gaps = np.diff(above, append=above[0] + size)
    last, empty = above[gaps.argmax()], gaps.max() - 1
    if empty < size / 10:
        return 0, 1
    width = (size - empty) / size
    return float(((last + 0.5) / size - width / 2 + 0.5) % 1 - 0.5), float(width)


def _period(samples: Complex) -> int | None:
    """The shortest lag at whose multiples the samples are much like themselves."""
    likeness = np.abs(fft.ifft(np.abs(fft.fft(samples, 2 * len(samples))) ** 2))
    lags = np.arange(32, len(samples) // 12)
    if not len(lags):
        return None
    # A chirp is like itself within a frame too, and half a period has every second multiple.
    recurring: Real = np.median(likeness[np.outer(np.arange(3, 10), lags)], axis=0) / likeness[0]
    if recurring.max() < max(0.2, 4 * np.median(recurring)):
        return None
    # Paths of different Dopplers can be more in step after a few frames than after one.
    divides = lags[recurring.argmax()] % lags == 0
    return int(lags[(divides & (recurring > recurring.max() / 2)).argmax()])


def _loudest(samples: Complex, length: int) -> Complex:
    running = np.cumsum(np.append(0, np.abs(samples) ** 2))
    length = min(length, len(samples))
    first = int((running[length:] - running[: len(running) - length]).argmax())
    return samples[first : first + length]
