"""The search for pilot values, by gradient descent, and for positions, by exchange."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from afdmkit._arrays import Complex, Indices
from afdmkit.model import Waveform, complex_normal, zadoff_chu

Objective = Callable[[Complex], tuple[float, Complex]]
"""A unit-energy time signal (N,) to a value and its derivative by the signal's conjugate."""

STEPS = 25
"""The steps of one descent: enough to rank candidates, of which only the best is polished."""

# The objective has many local minima, so the search starts from several random pilots.
_STARTS = 6
# So many times, the best pilot gains a few subcarriers and then loses its weakest.
_EXCHANGES = 40
# With fixed positions there is nothing to exchange, which pays for more and longer descents.
_EFFORT_ON_VALUES = 3
# A descent ends when a step lowers the score by less than this share.
_TOLERANCE = 1e-5
# A subcarrier's promise is scaled at random, down to this, so that exchanges try different ones.
_LEAST_LUCK = 0.3
# A new subcarrier starts at this size, since a value of exactly zero can be a saddle.
_FIRST_SIZE = 0.01


@dataclass(frozen=True, eq=False)
class Candidate:
    """Unit-energy `values` at `indices`, their score, and its gradient on all N subcarriers."""

    indices: Indices
    values: Complex
    score: float
    gradient: Complex


@dataclass(frozen=True)
class PilotSearch:
    """Searches for the pilot of unit energy that minimises `objective` on this `waveform`."""

    waveform: Waveform
    objective: Objective

    def values(self, indices: Indices, rng: np.random.Generator) -> Candidate:
        """The best values found for fixed positions."""
        length = len(indices)
        starts = [zadoff_chu(length), *complex_normal(rng, (_EFFORT_ON_VALUES * _STARTS, length))]
        return _best([self.descend(indices, start, _EFFORT_ON_VALUES * STEPS) for start in starts])

    def positions(self, comb: Indices, rng: np.random.Generator) -> Candidate:
        """The best pilot found with as many subcarriers as `comb`."""
        length, n = len(comb), self.waveform.n
        starts = [self.descend(comb, zadoff_chu(length), STEPS)]
        starts += [self._grow(length, rng) for _ in range(_STARTS)]
        best = _best(starts)
        for _ in range(_EXCHANGES if length < n else 0):
            count = int(rng.integers(1, max(length // 4, 2) + 1))
            wider = self._widen(best, min(count, n - length), rng)
            best = _best([best, self._narrow(wider, length)])
        return best

    def descend(self, indices: Indices, values: Complex, steps: int) -> Candidate:
        """At most `steps` steps of L-BFGS from these values."""

        def score(parts: Complex) -> tuple[float, Complex]:
            candidate = self._evaluate(indices, parts.view(complex))
            slope = 2 * candidate.gradient[indices] / np.linalg.norm(parts)
            return candidate.score, slope.view(float)

        start = (values / np.linalg.norm(values)).view(float)
        options = {"maxiter": steps, "ftol": _TOLERANCE}
        found = scipy.optimize.minimize(score, start, jac=True, method="L-BFGS-B", options=options)
        return self._evaluate(indices, found.x.view(complex))

    def _evaluate(self, indices: Indices, values: Complex) -> Candidate:
        symbols = np.zeros(self.waveform.n, complex)
        symbols[indices] = values / np.linalg.norm(values)
        score, slope = self.objective(self.waveform.to_time(symbols))
        gradient = self.waveform.from_time(slope)
        # The energy is fixed, so only the part across the pilot counts.
        gradient -= np.vdot(symbols, gradient).real * symbols
        return Candidate(indices, symbols[indices], score, gradient)

    def _grow(self, length: int, rng: np.random.Generator) -> Candidate:
        """Start from two random subcarriers, and add those that promise most."""
        first = rng.choice(self.waveform.n, min(length, 2), replace=False)
        pilot = self.descend(first, complex_normal(rng, first.shape), STEPS)
        while (size := len(pilot.indices)) < length:
            pilot = self._widen(pilot, min(size // 2, length - size), rng)
        return pilot

    def _widen(self, pilot: Candidate, count: int, rng: np.random.Generator) -> Candidate:
        """Add the `count` free subcarriers on which the score is steepest."""
        promise = abs(pilot.gradient) * rng.uniform(_LEAST_LUCK, 1, self.waveform.n)
        promise[pilot.indices] = -1
        added = np.argsort(-promise, kind="stable")[:count]
        seeds = _FIRST_SIZE * complex_normal(rng, added.shape)
        return self.descend(np.r_[pilot.indices, added], np.r_[pilot.values, seeds], STEPS)

    def _narrow(self, pilot: Candidate, length: int) -> Candidate:
        """Keep the `length` strongest subcarriers."""
        kept = np.argsort(-abs(pilot.values), kind="stable")[:length]
        return self.descend(pilot.indices[kept], pilot.values[kept], STEPS)


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score)
