"""The message-passing detector of Raviteja, Phan, Hong and Viterbo (2018), for any waveform.

Received samples and data symbols are the two sides of a graph, whose edges are the entries g of
the channel matrix. A sample takes all its other symbols as Gaussian interference, so what it says
about a symbol x is a likelihood exp(2 Re(conj(x) match) - precision |x|^2). Such likelihoods
multiply by adding their two numbers. A symbol answers with its mean and variance.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.detection._inputs import as_problem
from afdmkit.estimation import Equalised
from afdmkit.model import Constellation, Link

# The stopping rule of the authors' code.
_CONFIDENT = 0.99
_NEARLY_ALL = 0.95
_RELAPSE = 0.2
# Once no message moves by more than this, further iterations change no decision.
_SETTLED = 1e-4
# Entries this far under the strongest in power are the rounding errors of zeros.
_ROUNDING = 1e-24


def message_passing(
    frames: ArrayLike,
    channels: ArrayLike,
    link: Link,
    *,
    iterations: int = 200,
    damping: float = 0.6,
    edges: int = 16,
) -> Equalised:
    """Detect the data x in frames y = G x + noise, (F, N), given channels G, (F, N, D) or (N, D).

    G has a column for each of the D data symbols, and the pilot's echo is already out of y.
    `damping` is the weight of each new message against the last. The `edges` strongest entries
    of each column carry messages of their own. Fractional delay and Doppler fill the rest of the
    column with weak entries, which share one: the symbol's belief.

    A symbol is confident when one point has a probability above 0.99. The result comes from the
    first iteration with the most confident symbols; for 16-QAM and 64-QAM, from the last if there
    never were any. Its nearest points are the decisions. Its variances are the detector's own
    opinion, which is too low where it has settled on wrong symbols.

    >>> from afdmkit.channels import channel_matrix
    >>> link, paths = Link.paper(pilot_length=0), [[0.8, 0, 1, 0], [0, 0.6, -1, 3]]
    >>> sent, received = link.simulate(paths, frames=2)
    >>> symbols = message_passing(received, channel_matrix(paths, link), link).symbols
    >>> demap = link.layout.constellation.demap
    >>> bool((demap(symbols) == demap(sent)).all())
    True
    """
    if iterations < 1 or edges < 1 or not 0 < damping <= 1:
        raise InputError("iterations and edges must be at least 1, and damping above 0, up to 1.")
    alphabet = _Alphabet(link.layout.constellation)
    graph = _Graph.of(*as_problem(frames, channels, link), edges)
    going, best = np.arange(len(graph.frames)), np.full(len(graph.frames), -1.0)
    matches = np.zeros((len(going), link.layout.data_count), complex)
    precisions = np.zeros(matches.shape)
    for _ in range(iterations if matches.size else 0):
        match, precision, change = graph.iterate(alphabet, damping)
        share = (alphabet.confidence(match, precision) > _CONFIDENT).mean(axis=1)
        # A first iteration cancels nothing, which is too poor a fallback for amplitudes.
        better = (share > best) | ((best == 0) & (len(alphabet.levels) > 2))
        matches[going[better]], precisions[going[better]] = match[better], precision[better]
        best = np.maximum(best, share)
        relapsed = (best > _NEARLY_ALL) & (share < best - _RELAPSE)
        done = (share == 1) | relapsed | (change < _SETTLED)
        if done.all():
            break
        if done.any():
            going, best, graph = going[~done], best[~done], graph.only(~done)
    variances = np.divide(1, precisions, out=np.full(matches.shape, np.inf), where=precisions > 0)
    symbols = matches * np.where(precisions > 0, variances, 0)
    return Equalised(symbols.real + 0j if alphabet.real else symbols, variances)


class _Alphabet:
    """A square constellation, whose I and Q are independent choices among the same levels."""

    def __init__(self, constellation: Constellation) -> None:
        self.real = constellation.real
        self.levels = np.unique(constellation.points.real)

    def moments(self, match: Complex, precision: Real) -> tuple[Complex, Real | float]:
        """E[x] and E[|x|^2] under a likelihood."""
        if self.real:
            return np.tanh(2 * match.real) + 0j, 1.0
        if len(self.levels) == 2:
            level = self.levels[1]
            return (level * np.tanh(2 * level * match.view(float))).view(complex), 1.0
        in_phase, quadrature = (self._chances(part, precision) for part in (match.real, match.imag))
        levels = self.levels.reshape(-1, *[1] * match.ndim)
        mean = (levels * in_phase).sum(axis=0) + 1j * (levels * quadrature).sum(axis=0)
        return mean, (levels**2 * (in_phase + quadrature)).sum(axis=0)

    def confidence(self, match: Complex, precision: Real) -> Real:
        """The probability of the likeliest point."""
        parts = [match.real] if self.real else [match.real, match.imag]
        chance: Real = np.prod([self._chances(part, precision).max(axis=0) for part in parts], 0)
        return chance

    def _chances(self, match: Real, precision: Real) -> Real:
        """The probability of each level, on a new first axis."""
        levels = self.levels.reshape(-1, *[1] * match.ndim)
        scores = 2 * levels * match - levels**2 * precision
        weights: Real = np.exp(scores - scores.max(axis=0))
        weights /= weights.sum(axis=0)
        return weights


@dataclass
class _Graph:
    """The edges and messages of F frames.

    Each symbol has K strong edges, (F, K, D), to the samples `rows`. `weak` is the rest of the
    channel, (F, N, D), or (F, 0, D) if nothing is left. `means` and `energies` hold E[x] and
    E[|x|^2] as each strong edge was last told them, and then the symbol's belief: (F, K + 1, D).
    """

    frames: Complex
    noise: Real
    rows: Indices
    gains: Complex
    powers: Real
    weak: Complex
    weak_powers: Real
    means: Complex
    energies: Real

    @classmethod
    def of(cls, frames: Complex, channels: Complex, noise: Real, edges: int) -> Self:
        powers = _power(channels)
        present = powers > _ROUNDING * powers.max(axis=(1, 2), keepdims=True, initial=0)
        weak = np.ascontiguousarray(channels * present)
        fullest = int(present.sum(axis=1).max(initial=1))
        rows = np.ascontiguousarray(np.argsort(-powers, axis=1)[:, : min(edges, fullest)])
        gains = np.take_along_axis(weak, rows, axis=1)
        np.put_along_axis(weak, rows, 0, axis=1)
        weak = weak if fullest > edges else weak[:, :0]
        shape = (len(frames), rows.shape[1] + 1, rows.shape[2])
        uniform = np.zeros(shape, complex), np.ones(shape)
        return cls(frames, noise[:, None], rows, gains, _power(gains), weak, _power(weak), *uniform)

    def only(self, kept: Mask) -> Self:
        return type(self)(*(getattr(self, field.name)[kept] for field in fields(self)))

    def iterate(self, alphabet: _Alphabet, damping: float) -> tuple[Complex, Real, Real]:
        """Pass messages both ways: each symbol's match and precision, and the largest change."""
        matches, precisions = self._from_samples()
        match, precision = matches.sum(axis=1), precisions.sum(axis=1)
        # A strong edge hears all but itself. The belief hears all.
        matches[:, -1] = precisions[:, -1] = 0
        means, energies = alphabet.moments(
            match[:, None] - matches, precision[:, None] - precisions
        )
        step = means - self.means
        self.means += damping * step
        self.energies += damping * (energies - self.energies)
        return match, precision, abs(step[:, -1]).max(axis=1)

    def _from_samples(self) -> tuple[Complex, Real]:
        """The likelihood on each strong edge, and then that of all weak ones: (F, K + 1, D)."""
        variances = np.maximum(self.energies - _power(self.means), 0)
        echoes, doubts = self.gains * self.means[:, :-1], self.powers * variances[:, :-1]
        places = self.rows + self.frames.shape[1] * np.arange(len(self.rows))[:, None, None]
        residual = self.frames - self._sum_by_sample(echoes, places)
        spread = self.noise + self._sum_by_sample(doubts, places)

        matches, precisions = np.zeros_like(self.means), np.zeros_like(self.energies)
        if self.weak.size:
            belief = self.means[:, -1]
            residual -= (self.weak @ belief[..., None])[..., 0]
            spread += (self.weak_powers @ variances[:, -1, :, None])[..., 0]
            precisions[:, -1] = ((1 / spread)[:, None] @ self.weak_powers)[:, 0]
            matches[:, -1] = ((residual / spread).conj()[:, None] @ self.weak)[:, 0].conj()
            matches[:, -1] += precisions[:, -1] * belief
        weights = 1 / np.maximum(spread.take(places) - doubts, self.noise[..., None])
        matches[:, :-1] = self.gains.conj() * (residual.take(places) + echoes) * weights
        precisions[:, :-1] = self.powers * weights
        return matches, precisions

    def _sum_by_sample(self, values: Array, places: Indices) -> Array:
        """Values on the strong edges, (F, K, D), added up at their samples, (F, N)."""
        sums = np.zeros(self.frames.size, values.dtype)
        np.add.at(sums, places.ravel(), values.ravel())
        return sums.reshape(self.frames.shape)


def _power(values: Complex) -> Real:
    power: Real = values.real**2 + values.imag**2
    return power
