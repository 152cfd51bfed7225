"""The noise level of frames that also hold a pilot and unknown data."""

import math

import numpy as np

from afdmkit._arrays import Complex, Real
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._echoes import energies
from afdmkit.model._link import band_of
from afdmkit.model._targets import pack_targets
from afdmkit.radio._frames import Units
from afdmkit.radio._pilot import KnownPilot
from afdmkit.radio._survey import Fit, Paths

NOISE_FRAMES = 24
DECODING_ROUNDS = 6
SOLVER_STEPS = 5
# Frames after which the noise is measured again, by how much the power has changed meanwhile.
LIFETIMES = ((1024, 2), (0, 10))
# At a steady power it is measured after this many frames or seconds, whichever is longer.
STEADY_FRAMES, STEADY_SECONDS = 16384, 2.0
# A power measured on K samples is uncertain by about this many times 1 / sqrt(K) of itself.
SCATTER = 1.5
# Decoding is tried while the noise is under this share of what the pilot leaves.
DECODABLE = 0.3
# Unsure decisions still count if the plain estimate is within this many scatters of zero, and
# they agree with it to within half as many.
NEAR_ZERO = 4
# Up to one in this many of the frames' degrees of freedom goes to each kind of pattern.
FRAMES_PER_PATTERN = 4
# The channel's strength is sampled at this many frequencies and times, in every few frames.
GRID_FREQUENCIES, GRID_TIMES, GRID_FRAME_STEP = 64, 8, 4
# The solver and the decoder stop once what is left to gain is under this share.
CONVERGED = 1e-3
# The decoder's belief keeps at most this share of its doubt, which stops it from swinging.
MOST_TRUST = 0.9
# Decisions are sure when their variance, times the size of the alphabet, is under this.
SURE_SPREAD = 0.02


class NoiseMeter:
    """The latest `variance`. Measuring is slow, so it is repeated only when there is a reason."""

    def __init__(self, pilot: KnownPilot, units: Units) -> None:
        self._pilot = pilot.unguarded
        self._lifetime = max(STEADY_FRAMES, units.frames_in(STEADY_SECONDS, pilot.period))
        self.variance = self._power = 0.0
        self._age = self._frames = 0

    def due(self, frames: Complex, count: int, *, trusted: bool) -> bool:
        """Count `count` frames, and say whether to `measure` these (F, prefix + N) of them."""
        if not trusted:
            return not self.variance
        sample = frames[:NOISE_FRAMES]
        power = float(energies(sample).mean())
        stale = self._age >= self._lifetime or any(
            self._age >= age and not power / change < self._power < power * change
            for age, change in LIFETIMES
        )
        self._age += count
        return stale or len(sample) >= 2 * self._frames

    def measure(self, frames: Complex, paths: Paths, *, trusted: bool) -> None:
        sample = frames[:NOISE_FRAMES]
        self.variance = noise_variance(self._pilot, sample, paths)
        self._power = float(energies(sample).mean())
        self._age, self._frames = 0, len(sample) * trusted


def noise_variance(pilot: KnownPilot, frames: Complex, paths: Paths) -> float:
    """The power per sample of frames (F, prefix + N) that is neither pilot nor data.

    The pilot's echoes give the channel, and so the power of the data. Where the noise is strong,
    the difference is the answer. Where it is weak, the data are decoded and subtracted.
    """
    link = pilot.link
    bodies = frames[:, pilot.prefix :]
    level = float(energies(bodies).mean()) / link.n
    if not len(paths):
        return level
    bodies = bodies / math.sqrt(level)
    rest = Remainder(pilot, bodies, paths)
    symbols = link.layout.constellation.draw(np.random.default_rng(0), bodies.shape)
    noise = rest.power - float(energies(rest.send(symbols)).mean()) / link.n
    scatter = SCATTER * rest.power / math.sqrt(bodies.size)
    if noise < -rest.power:
        # The data were the same in every frame, and went with the pilot.
        return level * rest.power
    decodable = link.waveform.cyclic and link.layout.constellation.bits_per_symbol
    if noise < DECODABLE * rest.power and decodable and link.layout.data_count:
        decoded, sure = _after_decoding(pilot, bodies, rest, max(noise, scatter))
        margin = NEAR_ZERO * scatter
        if sure or (noise < margin and decoded < max(noise, 0) + margin / 2):
            return level * decoded
    return level * max(noise, scatter)


class Remainder:
    """What is left of frames (F, N) without the pilot, and the channel that the pilot shows.

    All that recurs from frame to frame, with the paths' gains or otherwise, counts as pilot. The
    part of it that the model misses, behind a filter or a drifting clock, can far exceed the noise.
    """

    def __init__(self, pilot: KnownPilot, frames: Complex, paths: Paths) -> None:
        self._link = link = pilot.link
        fit = Fit(pilot, frames, paths.doppler, paths.delay).refined(1)
        self.paths = fit.paths
        most = len(frames) // FRAMES_PER_PATTERN
        self._turns = np.linalg.svd(fit.gains, full_matrices=False)[0][:, :most]
        self._turns = np.hstack(
            [self._turns, _patterns(self._without_turns(fit.residual))[:, :most]]
        )
        self.kept = 1 - self._turns.shape[1] / len(frames)
        self.samples = self._without_turns(fit.residual)
        self.power: float = (
            float(energies(self.samples).mean()) / self.kept / max(link.n - len(paths), 1)
        )
        gains = fit.gains / math.sqrt(energies(link.layout.pilot))
        targets = pack_targets(*np.broadcast_arrays(gains, self.paths.doppler, self.paths.delay))
        self._channel = CyclicChannel(targets, band_of(link))

    def send(self, symbols: Complex) -> Complex:
        """Data symbols (F, N) to their echo (F, N)."""
        return self._channel.apply(self._link.waveform.to_time(symbols * self._link.layout.data))

    def strengths(self) -> Real:
        """The channel's power gain on a grid of frames, times and frequencies."""
        n, channel = self._link.n, self._channel
        step = max(n // GRID_FREQUENCIES, 1)
        in_time = channel.doppler[::GRID_FRAME_STEP, :, :: step * GRID_FREQUENCIES // GRID_TIMES]
        gains = in_time.mT @ channel.delay[0, :, ::step]
        strengths: Real = np.abs(gains) ** 2
        return strengths

    def solve(self, ridge: float) -> Complex:
        """Conjugate-gradient steps to the symbols (F, N) of least misfit plus `ridge` |x|^2.

        Every frame has its own gains, so the equaliser would need a factorisation for each.
        """
        direction = error = self._matched(self.samples)
        symbols = np.zeros_like(error)
        for _ in range(SOLVER_STEPS):
            image = self._matched(self._without_turns(self.send(direction))) + ridge * direction
            size = energies(error).sum()
            step = size / np.vdot(direction, image).real
            symbols, error = symbols + step * direction, error - step * image
            if energies(error).sum() < CONVERGED * size:
                break
            direction = error + energies(error).sum() / size * direction
        return symbols

    def _matched(self, samples: Complex) -> Complex:
        link = self._link
        return link.waveform.from_time(self._channel.adjoint(samples)) * link.layout.data

    def _without_turns(self, samples: Complex) -> Complex:
        rest: Complex = samples - self._turns @ (self._turns.conj().T @ samples)
        return rest


def _patterns(samples: Complex) -> Complex:
    """The patterns (F, R) across frames (F, N) that stand out from chance, strongest first."""
    count, n = samples.shape
    powers, patterns = np.linalg.eigh(samples @ samples.conj().T)
    # Noise alone reaches the Marchenko-Pastur edge, and a pattern must have twice that.
    chance = 2 * np.median(powers) * (1 + math.sqrt(count / n)) ** 2
    clear: Complex = patterns[:, powers > chance][:, ::-1]
    return clear


def _after_decoding(
    pilot: KnownPilot, bodies: Complex, rest: Remainder, noise: float
) -> tuple[float, bool]:
    """The power that decisions leave, and whether nearly all of them are sure.

    This is expectation propagation: a linear estimate and the alphabet take turns, each passing
    on only what it has added.
    """
    points, data = pilot.link.layout.constellation.points, pilot.link.layout.data
    belief, doubt = np.zeros_like(bodies), 1.0
    for _ in range(DECODING_ROUNDS):
        noise = max(min(noise, rest.power), 1e-12)
        strengths = rest.strengths()
        gain = rest.kept * np.mean(strengths / (strengths + noise / doubt))
        seen, blur = belief + rest.solve(noise / doubt) / gain, doubt * max(1 / gain - 1, 1e-6)
        distances = np.abs(seen - points[:, None, None]) ** 2
        odds = np.exp(np.maximum((distances.min(axis=0) - distances) / blur, -50))
        odds /= odds.sum(axis=0)
        mean = np.tensordot(points, odds, 1)
        spread = np.mean((np.tensordot(np.abs(points) ** 2, odds, 1) - np.abs(mean) ** 2)[:, data])
        if spread < CONVERGED * noise:
            break
        trust = min(spread / blur, MOST_TRUST)
        belief, doubt = (mean - trust * seen) / (1 - trust), blur * trust / (1 - trust)
        rest = Remainder(pilot, bodies - rest.send(belief), rest.paths)
    # The first fit corrects the gains with which the second subtracts the data.
    for _ in range(2):
        rest = Remainder(pilot, bodies - rest.send(points[distances.argmin(axis=0)]), rest.paths)
    return rest.power, bool(spread < SURE_SPREAD / len(points))
