"""Why no frames were found: try the likely causes on an excerpt, and name the one that works."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import fft

from afdmkit._arrays import Complex, Real
from afdmkit.radio._excerpt import loudest_part, occupied_band, repeat_period
from afdmkit.radio._frames import Outbox, Units
from afdmkit.radio._pilot import KnownPilot, half_bins
from afdmkit.radio._resampler import Resampler
from afdmkit.radio._samples import Samples
from afdmkit.radio._search import Search, peak_offset
from afdmkit.radio._tracking import Tracker

# Frames' worth of samples in a trial of the whole synchroniser, and in a glance.
TRIAL_FRAMES, GLANCE_FRAMES = 16, 4
# A ratio that is off by this part of 1 / N moves a frame's ends by a fifth of a sample.
RATIO_STEP = 0.8
# Enough to hold the true shift among the aliases of a few chirps.
LIKELY_SHIFTS = 24
# Of the share of a frame with no noise. With a wrong pilot, some shift or ratio matches a little.
CLEAR_FRAME = 0.7
# A remedy must fit this much better than a simpler one to replace it.
BETTER_SHARE = 0.02
# A mean with this share of the variance is taken for a DC offset.
DC_SHARE = 0.05
# A measured ratio is tried as fractions with denominators up to each of these, the simplest first.
DENOMINATORS = (8, 40, 1000)
# The band is as wide as the waveform's rate, or with a roll-off up to twice that, give or take 5%.
NARROWEST_BAND, WIDEST_BAND = 0.95, 2.05
# Where the band fills the spectrum, the ratio is sought between these.
LOWEST_RATIO, HIGHEST_RATIO = 0.45, 1.3
# These keep a diagnosis of long frames to a few seconds.
FINEST_RATIO_STEP, MOST_SHIFTS = 5e-4, 512
# The best ratio of that search is refined over this many FFT sizes either way.
NEARBY_SIZES = 4
# About this much of a roll-off stands above the noise. It is reported in twentieths, from 0.1.
VISIBLE_ROLLOFF, ROLLOFF_STEPS, LEAST_ROLLOFF = 0.85, 20, 0.1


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
        if len(shares) > 2 * as_it_is and np.median(shares) > best_share + BETTER_SHARE:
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
    period = repeat_period(samples - samples.mean())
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
    base = Remedy(remove_dc=bool(abs(samples.mean()) ** 2 > DC_SHARE * samples.var()))
    both = [base, replace(base, swap=True)]
    tunings = [False, True] if offset is not None else [False]
    simple = [replace(each, tune=tune) for tune in tunings for each in both]
    yield from (remedy for remedy in simple if remedy != Remedy())
    glances = [_best_band(samples, pilot, each, units) for each in both]
    _, wide = max(glances, key=lambda glance: glance[0])
    ratios = dict.fromkeys(Fraction(wide.ratio).limit_denominator(most) for most in DENOMINATORS)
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
    samples = loudest_part(remedy.mixed(samples), round(TRIAL_FRAMES * pilot.period * remedy.ratio))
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
    centre, width = occupied_band(base.mixed(samples))
    lowest, highest = NARROWEST_BAND / width, WIDEST_BAND / width
    if width == 1:
        lowest, highest = max(1 / units.oversampling, LOWEST_RATIO), HIGHEST_RATIO
    length = round(GLANCE_FRAMES * pilot.period * highest)
    spectrum = fft.fft(loudest_part(replace(base, shift=centre).mixed(samples), length))

    wide, narrow = Search(pilot, None), Search(pilot, 0)

    def share(ratio: float, shift: float = 0, search: Search = wide) -> float:
        size = max(round(len(spectrum) / ratio), 1)
        bins = np.round(fft.fftfreq(size) * size).astype(int)
        moved = spectrum.take(bins + round(shift * len(spectrum)), mode="wrap")
        return search.best_path_share(fft.ifft(moved * (np.abs(bins) <= len(spectrum) / 2)))

    step = max(RATIO_STEP / pilot.link.n, FINEST_RATIO_STEP)
    ratio = max(np.exp(np.arange(math.log(lowest), math.log(highest), step)), key=share)
    sizes = round(len(spectrum) / ratio) + np.arange(-NEARBY_SIZES, NEARBY_SIZES + 1)
    ratio = float(max(len(spectrum) / sizes[sizes > 0], key=share))
    rolloff = min(round((width * ratio - 1) / VISIBLE_ROLLOFF * ROLLOFF_STEPS) / ROLLOFF_STEPS, 1)
    shaped = width < 1 and rolloff >= LEAST_ROLLOFF and not pilot.link.rolloff
    best = share(ratio), replace(base, shift=centre, ratio=ratio, rolloff=rolloff * shaped)
    if width < 1:
        return best
    shifts = np.linspace(
        -0.5, 0.5, min(math.ceil(pilot.link.n / (2 * pilot.link.k_max + 0.5)), MOST_SHIFTS)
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
    return peak_offset(offsets, shares) / n
