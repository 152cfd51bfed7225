"""The paths that a few frames have in common, with gains that may differ from frame to frame."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from afdmkit._arrays import Array, Complex, Mask, Real
from afdmkit.model._echoes import energies
from afdmkit.model._ramps import doppler_ramp
from afdmkit.radio._pilot import KnownPilot, half_bins, unit_rows

SURVEY_FRAMES = 8
MAX_PATHS = 16
# Of a frame's energy. Filters and drift leave traces of a strong path up to about this level.
FAINTEST = 1e-3
# Of the power of all paths.
CLEAR = 0.02
PATH_FALSE_ALARM = 1e-8
# The part of what a survey explains that earlier paths must explain too, to be the same scene.
SAME_SCENE = 0.97
# A path that earlier frames have shown needs less evidence to stay than a new one to come.
KNOWN_PATH_FALSE_ALARM = 1e-3
# Bins by which the outermost path may overshoot a spread: a clear one, and a faint one.
CLEAR_OVERSHOOT, FAINT_OVERSHOOT = 1, 0.3
# Gauss-Newton steps: how many at most, the longest and the last in bins, and their damping.
MOST_STEPS, LONGEST_STEP, LAST_STEP, DAMPING = 6, 0.3, 0.03, 1e-3
# Between the grid's points a path shows at least this much of its power, and once fitted this much.
ON_GRID, ONCE_FITTED = 1 / 1.5, 1 / 1.2
# Each surveyed path has fitted about this many samples' worth of the noise.
NOISE_PER_PATH = 4
# The strongest known path may now be any of this many strongest, and each may have faded this far.
RIVALS, DEEPEST_FADE = 3, 0.1
# The grid reaches half a bin past the box, and this has room for its rounding.
PAST_THE_BOX = 0.51


@dataclass(frozen=True, eq=False)
class Paths:
    """Dopplers, delays and shares of a frame's energy, each (P,)."""

    doppler: Real
    delay: Real
    power: Real

    def __len__(self) -> int:
        return len(self.power)

    def __getitem__(self, chosen: Array) -> "Paths":
        return Paths(self.doppler[chosen], self.delay[chosen], self.power[chosen])

    def moved(self, *, doppler: float = 0, delay: float = 0) -> "Paths":
        return replace(self, doppler=self.doppler + doppler, delay=self.delay + delay)

    def within(self, doppler_spread: float, delay_spread: float) -> "Paths":
        """What is left when the weaker of the outermost paths go until the rest fit.

        Faint paths may be artefacts, so they may overshoot less than clear ones.
        """
        for values, spread in ((self.delay, delay_spread), (self.doppler, doppler_spread)):
            weaker = min(values.argmin(), values.argmax(), key=lambda end: self.power[end])
            clear = self.power[weaker] > CLEAR * self.power.sum()
            if np.ptp(values) > spread + (CLEAR_OVERSHOOT if clear else FAINT_OVERSHOOT):
                return self[np.arange(len(self)) != weaker].within(doppler_spread, delay_spread)
        return self

    def strongest(self, count: int) -> "Paths":
        return self[self.power.argsort()[::-1][:count]]

    @property
    def clear(self) -> "Paths":
        """Those that are too strong to be artefacts."""
        return self[self.power > CLEAR * self.power.sum()]

    @property
    def doppler_centre(self) -> float:
        return float(self.doppler.min() + self.doppler.max()) / 2


NO_PATHS = Paths(np.empty(0), np.empty(0), np.empty(0))


class Fit:
    """Least-squares gains (F, P) of given paths in frames (F, N)."""

    def __init__(self, pilot: KnownPilot, frames: Complex, doppler: Real, delay: Real) -> None:
        self._pilot, self._frames = pilot, frames
        self._echoes, self._slopes = pilot.echoes_and_slopes(doppler, delay)
        gram = self._echoes @ self._echoes.conj().T
        inverse = np.linalg.inv(gram + 1e-9 * np.eye(len(gram)))
        self._solver = self._echoes.conj().T @ inverse
        self.gains = frames @ self._solver
        self.residual = frames - self.gains @ self._echoes
        # The energy that the fit would lose without each path: twins that cancel have little.
        power = energies(self.gains.T) / len(frames) / inverse.diagonal().real
        self.paths = Paths(doppler, delay, power)

    def lateness(self) -> float:
        """The common delay e that best explains the residual r = e sum of h dv/dl."""
        slopes = self._slopes[len(self.paths) :]
        change = self.gains @ (slopes - slopes @ self._solver @ self._echoes)
        step = np.vdot(change, self.residual).real / (energies(change).sum() + 1e-30)
        return float(np.clip(step, -0.5, 0.5))

    @property
    def share(self) -> float:
        """The part of the frames' energy that the paths explain."""
        return float(1 - energies(self.residual).sum() / energies(self._frames).sum())

    def refined(self, steps: int = MOST_STEPS) -> "Fit":
        """Gauss-Newton steps in Doppler and delay, with the gains projected out."""
        slopes = self._slopes - self._slopes @ self._solver @ self._echoes
        gains = np.tile(self.gains, 2).conj()
        curvature = ((slopes.conj() @ slopes.T) * (gains.T @ gains.conj())).real
        gradient = (gains * (self.residual @ slopes.conj().T)).real.sum(axis=0)
        damping = DAMPING * curvature.diagonal() + 1e-9
        step = np.linalg.solve(curvature + np.diag(damping), gradient)
        step = step.clip(-LONGEST_STEP, LONGEST_STEP)
        doppler, delay = step.reshape(2, -1)
        fit = Fit(self._pilot, self._frames, self.paths.doppler + doppler, self.paths.delay + delay)
        done = steps == 1 or np.abs(step).max(initial=0) < LAST_STEP
        return fit if done else fit.refined(steps - 1)

    def faintest(self, false_alarm: float) -> float:
        """The least power that is not chance. A residual that repeats counts as fewer frames."""
        gram = self.residual @ self.residual.conj().T
        total = gram.trace().real
        count = max(total**2 / (energies(gram).sum() + 1e-30), 1)
        level = total / len(gram) / max(self._pilot.width - 2 * len(self.paths), 1)
        return max(FAINTEST, float(level * special.gammainccinv(count, false_alarm) / count))


class Survey:
    """Finds paths in and around the search box.

    The box may be misplaced in delay, and with `free_doppler` in Doppler too, so paths are also
    sought as far from the strongest as the box is wide.
    """

    def __init__(self, pilot: KnownPilot, *, free_doppler: bool) -> None:
        self._pilot = pilot
        link = pilot.link
        self._doppler_reach = 2 * link.k_max + 0.5 if free_doppler else 0
        self._delay_reach = link.l_max + 1
        top = link.k_max + 0.5 + self._doppler_reach
        self._dopplers = half_bins(-top, top)
        self._delays = half_bins(-0.5 - self._delay_reach, link.l_max + 0.5 + self._delay_reach)

    def lateness(self, frames: Complex, known: Paths) -> float:
        """The part of a sample by which the `known` paths are late in frames (F, prefix + N)."""
        return self._fit(self._bodies(frames), known).lateness()

    def displacement(self, frames: Complex, known: Paths, found: Paths) -> float | None:
        """The delay that moves the `known` paths on to those `found` in frames (F, prefix + N).

        It is None if no delay does: the scene is another one.
        """
        bodies, first = self._bodies(frames), float(known.strongest(1).delay[0])
        share = self._fit(bodies, found).share
        needed = SAME_SCENE * share - (1 - share) * NOISE_PER_PATH * len(found) / self._pilot.width
        clear = known.power > CLEAR * known.power.sum()
        for delay in found.strongest(RIVALS).delay - first:
            fit = self._fit(bodies, known.moved(delay=delay))
            if fit.share > needed and (fit.paths.power > DEEPEST_FADE * known.power)[clear].all():
                return float(delay) + fit.lateness()
        return None

    def paths(
        self, frames: Complex, known: Paths = NO_PATHS, false_alarm: float = PATH_FALSE_ALARM
    ) -> Paths:
        """Every path that stands out in frames (F, prefix + N), starting from the `known`."""
        bodies = self._bodies(frames)
        fit = self._fit(bodies, known)
        if len(known):
            fit = self._pruned(fit.refined(), bodies, KNOWN_PATH_FALSE_ALARM)
        for _ in range(MAX_PATHS - len(fit.paths)):
            doppler, delay, power = self._peak(fit)
            least = fit.faintest(false_alarm if not len(fit.paths) else PATH_FALSE_ALARM)
            if power < ON_GRID * least:
                break
            dopplers = np.append(fit.paths.doppler, doppler)
            more = Fit(self._pilot, bodies, dopplers, np.append(fit.paths.delay, delay)).refined()
            if more.share - fit.share < ONCE_FITTED * least:
                break
            fit = more
        return self._pruned(fit, bodies, KNOWN_PATH_FALSE_ALARM).paths

    def _bodies(self, frames: Complex) -> Complex:
        return unit_rows(self._pilot.seen(frames[:, self._pilot.prefix :]))

    def _fit(self, bodies: Complex, paths: Paths) -> Fit:
        return Fit(self._pilot, bodies, paths.doppler, paths.delay)

    def _pruned(self, fit: Fit, bodies: Complex, false_alarm: float) -> Fit:
        while len(fit.paths) and fit.paths.power.min() < fit.faintest(false_alarm):
            fit = self._fit(bodies, fit.paths[fit.paths.power.argsort()[1:]]).refined()
        return fit

    def _peak(self, fit: Fit) -> tuple[float, float, float]:
        """The Doppler, delay and power of the best grid point for one more path."""
        link = self._pilot.link
        rows: Mask = np.abs(self._dopplers) <= link.k_max + PAST_THE_BOX
        columns: Mask = np.abs(self._delays - link.l_max / 2) <= link.l_max / 2 + PAST_THE_BOX
        if len(fit.paths):
            strongest = fit.paths.power.argmax()
            rows |= np.abs(self._dopplers - fit.paths.doppler[strongest]) < self._doppler_reach
            columns |= np.abs(self._delays - fit.paths.delay[strongest]) < self._delay_reach
        shifts, delayed = self._grid
        shifted = shifts[rows, None] * fit.residual.astype(np.complex64)
        matched = shifted.reshape(-1, link.n) @ delayed[columns].T
        power = (np.abs(matched) ** 2).reshape(*shifted.shape[:2], -1).mean(axis=1)
        row, column = np.unravel_index(power.argmax(), power.shape)
        return float(self._dopplers[rows][row]), float(self._delays[columns][column]), power.max()

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        shifts = doppler_ramp(-self._dopplers, self._pilot.link.n)
        delayed = unit_rows(self._pilot.delayed(self._delays)[:, self._pilot.prefix :])
        return shifts.astype(np.complex64), delayed.conj().astype(np.complex64)
