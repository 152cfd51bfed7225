"""Recordings with a radio's faults all at once, and how well `receiver` did on them.

The signal is made from the equations at four samples a chip, and sampled by a clock of its own.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
from radio_recordings import transmit
from scipy import fft, special

import afdmkit
from afdmkit.model import Link, complex_normal

RATE, CARRIER, FINE = 15.36e6, 5.8e9, 4
LINK = Link.paper(delay_model="centered")
TWO_PATHS = ((0.8, 0.25, 2), (0.5j, -0.5, 7))
PREAMBLE = np.tile(np.exp(-1j * np.pi * 25 * np.arange(139) * np.arange(1, 140) / 139), 2)


@dataclass
class Recording:
    """Paths are (gain, k, l). `gaps` are the chips before each frame, or the samples that fill
    them. `drops` are (place from 0 to 1, file samples lost). `offset` is in subcarriers."""

    gaps: list = field(default_factory=lambda: [500] + [0] * 39)
    paths: tuple = TWO_PATHS
    link: Link = LINK
    prefix: int = 10
    ratio: float = 1
    rolloff: float = 0
    drops: tuple = ()
    dc: complex = 0
    offset: float = 0
    ppm: float = 0
    snr_db: float = 20
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        frames = transmit(self.link, self.prefix, len(self.gaps), rng).reshape(len(self.gaps), -1)
        fronts = [np.zeros(gap) if np.isscalar(gap) else gap for gap in self.gaps]
        period = frames.shape[1]
        chips = np.cumsum([len(front) + period for front in fronts]) - period
        sent = np.concatenate([*map(np.append, fronts, frames), np.zeros(60)])
        pace = self.ratio * (1 + self.ppm / 1e6)
        samples = sample(
            self._through_the_air(sent), np.arange(int(len(sent) * pace)) * FINE / pace
        )
        noise = complex_normal(rng, samples.shape, self.ratio * 10 ** (-self.snr_db / 10))
        samples += noise + self.dc * np.sqrt(np.mean(np.abs(frames) ** 2))
        kept = np.ones(len(samples), bool)
        for place, lost in self.drops:
            kept[int(place * len(kept)) :][:lost] = False
        missing = np.cumsum(~kept)
        delays = [delay for _, _, delay in self.paths]
        first = np.round((chips + min(delays)) * pace).astype(int)
        last = np.round((chips + period + max(delays)) * pace).astype(int)
        self.lost_before_first = missing[last[0]] > 0
        self.samples = samples[kept].astype(np.complex64)
        self.arrivals = first - missing[first]
        self.whole = (missing[last] == missing[first]) & kept[first]

    def _through_the_air(self, sent):
        size = fft.next_fast_len(len(sent) + 200)
        frequency, time = fft.fftfreq(FINE * size, 1 / FINE), np.arange(FINE * size) / FINE
        edge = (np.abs(frequency) - (1 - self.rolloff) / 2) / max(self.rolloff, 1e-12)
        pulse = np.cos(np.pi / 2 * np.clip(edge, 0, 1)) ** (2 if self.ratio == 1 else 1)
        spectrum = FINE * np.tile(fft.fft(sent, size), FINE) * pulse
        return sum(
            gain
            * np.exp(2j * np.pi * (self.offset - doppler) * time / self.link.n)
            * fft.ifft(spectrum * np.exp(-2j * np.pi * frequency * delay))
            for gain, doppler, delay in self.paths
        )

    def receive(self, folder, batch=None, **settings):
        self.samples.tofile(folder / "field.cf32")
        usual = {
            "source": str(folder / "field.cf32"),
            "sample_rate": RATE * self.ratio,
            "carrier": CARRIER,
            "oversampling": self.ratio,
            "rolloff": self.rolloff,
            "targets": len(self.paths),
            "estimator": "joint",
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Outcome(self, afdmkit.run("receiver", usual | settings, workers=1, batch=batch))


class Outcome:
    """`found` marks the whole frames that came out; `good` the results with no flag, of which
    `errors` (good, P, 2) are those of k and l, and `wrong` counts those over half a bin."""

    def __init__(self, recording, capture):
        self.capture, self.notes = capture, " ".join(capture.notes)
        stored, starts = capture.stream("estimates"), capture["frame_start"]
        self.flags = {tag.position: tag.value for tag in stored.tags if tag.key == "flag"}
        self.good = ~np.isin(np.arange(len(starts)), list(self.flags))
        lead = (recording.arrivals[recording.whole, None] - starts) / recording.ratio
        in_place = (lead > -2) & (lead < recording.link.l_max + 2)
        self.found, self.trusted = in_place.any(axis=1), in_place[:, self.good].any(axis=1)
        gains, *places = np.transpose(sorted(recording.paths, key=lambda path: path[2]))
        truth, relative = np.real(places).T, stored.description.facts["relative"]
        truth[:, 0] -= truth[np.abs(gains).argmax(), 0] * ("Doppler" in relative)
        truth[:, 1] -= truth[0, 1] * ("delay" in relative)
        places = stored[:][self.good, :, 2:]
        if places.shape[1] != len(truth):
            return
        self.errors = np.take_along_axis(places, places[..., 1:].argsort(axis=1), axis=1) - truth
        self.wrong = int((~(np.abs(self.errors) <= 0.5).all(axis=(1, 2))).sum())

    @property
    def bias(self):
        return np.abs(np.median(self.errors, axis=0)).max()


def sample(fine, times, taps=8):
    """An oversampled signal at any `times`, by a Kaiser-windowed sinc."""
    whole, phases = np.divmod(np.round(times * 4096).astype(int), 4096)
    result = np.zeros(len(times), complex)
    for tap in range(1 - taps, taps + 1):
        distance = tap - np.arange(4096) / 4096
        window = special.i0(9 * np.sqrt(1 - (distance / taps) ** 2)) / special.i0(9)
        result += (np.sinc(distance) * window)[phases] * fine.take(whole + tap, mode="wrap")
    return result


def draw(seed, frames=40, **fixed):
    """Ratio, roll-off, gaps, drops, DC, carrier offset, clock drift, scene and SNR at random."""
    rng = np.random.default_rng([seed, 11])
    rolloff = rng.choice([0, rng.uniform(0.1, 0.5)], p=[0.25, 0.75])
    ratio = rng.choice([1, 2, 4, rng.uniform(1.05 + rolloff, 5)], p=[0.2, 0.15, 0.15, 0.5])
    burst, longest = rng.choice([1, 2, 5, 13, frames]), rng.choice([12, 300, 2000])
    gaps = rng.integers(1, longest, frames) * (np.arange(frames) % burst == 0)
    gaps[0] = rng.integers(20, 2000)
    count = rng.integers(1, 4)
    delays = np.sort(rng.uniform(0, 9.5 - 1.5 * (count - 1), count)) + 1.5 * np.arange(count)
    gains = rng.permutation([1, *rng.uniform(0.3, 0.75, count - 1)])
    gains = gains / np.linalg.norm(gains) * np.exp(2j * np.pi * rng.random(count))
    drawn = {
        "gaps": list(gaps),
        "paths": tuple(zip(gains, rng.uniform(-0.9, 0.9, count), delays, strict=True)),
        "ratio": float(ratio),
        "rolloff": float(rolloff),
        "drops": [(rng.random(), int(2000 ** rng.random())) for _ in range(rng.integers(4))],
        "dc": rng.choice([0, 10 ** rng.uniform(-1.5, 0.75)]) * np.exp(2j * np.pi * rng.random()),
        "offset": rng.uniform(-4, 4),
        "ppm": rng.uniform(-50, 50),
        "snr_db": rng.uniform(10, 30),
    }
    return Recording(**(drawn | fixed), seed=seed)
