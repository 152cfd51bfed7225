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

# The authors' stopping rule. A symbol is confident if one point has this probability.
_CONFIDENT = 0.99
# A frame stops if this share of its symbols was confident, and the share then fell by the second.
_NEARLY_ALL = 0.95
_RELAPSE = 0.2
# Once no message moves by more than this, further iterations change no decision.
_SETTLED = 1e-4
# Entries this far under the strongest in power are the rounding errors of zeros.
_ROUNDING = 1e-24

# The second axis of the messages holds one for each strong edge, and then one for all weak edges.
_STRONG, _WEAK = slice(None, -1), -1


def message_passing(
    frames: ArrayLike,
    channels: ArrayLike,
    link: Link,
    *,
    iterations: int = 200,
    damping: float = 0.6,
    edges: int = 16,
) -> Equalised:
    """Detect the data symbols x in y = G x + noise by message passing.

    Each received sample treats all but one of its symbols as Gaussian interference, and tells that
    symbol what it heard. Each symbol combines what it is told with its constellation, and answers
    with a mean and a variance.

    A symbol is confident when one point has a probability above 0.99. The result comes from the
    first iteration with the most confident symbols; for 16-QAM and 64-QAM, from the last if there
    never were any.

    Args:
        frames: DAFT frames y with the pilot's echo already taken out, shape (F, N).
        channels: G, the channel matrix's columns for the D data symbols, shape (F, N, D) or (N, D).
        link: The layout, with its constellation, and the noise variance.
        iterations: The most iterations for one frame.
        damping: The weight of each new message; the previous message keeps the rest.
        edges: How many of each column's strongest entries carry messages of their own. Fractional
            delay and Doppler fill the rest of the column with weak entries, which share one: the
            symbol's belief.

    Returns:
        Estimates, shape (F, D), whose nearest points are the decisions. Their variances are the
        detector's own opinion, which is too low where it has settled on wrong symbols.

    Examples:
        >>> from afdmkit import channels, detection, model
        >>> link = model.Link.paper(n=64, l_max=4, pilot_length=0)
        >>> paths = [[0.9, 0, 1, 0], [0, 0.4, -1, 3]]
        >>> sent, received = link.simulate(paths, frames=2)
        >>> found = detection.message_passing(received, channels.channel_matrix(paths, link), link)
        >>> bool(abs(found.symbols - sent).max() < 0.5)  # Every QPSK symbol is in its own quadrant.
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
        # The first iteration cancels no interference, so until a symbol is confident, QAM's
        # amplitudes are better taken from the latest one.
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
            # QPSK's I and Q are each a BPSK symbol.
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
        """The graph of these channels before any message, with `edges` strong edges a symbol."""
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
        # A strong edge is told what all the others said. Weak edges are told the whole belief.
        matches[:, _WEAK] = precisions[:, _WEAK] = 0
        means, energies = alphabet.moments(
            match[:, None] - matches, precision[:, None] - precisions
        )
        step = means - self.means
        self.means += damping * step
        self.energies += damping * (energies - self.energies)
        return match, precision, abs(step[:, _WEAK]).max(axis=1)

    def _from_samples(self) -> tuple[Complex, Real]:
        """The likelihood on each strong edge, and then that of all weak ones: (F, K + 1, D).

        At a sample y, with sums over its edges g and their symbols' means and variances,

            residual = y - sum of g mean,    spread = noise + sum of |g|^2 variance.

        An edge takes its own part out of both sums, and says

            match = conj(g) (residual + g mean) / (spread - |g|^2 variance),
            precision = |g|^2 / (spread - |g|^2 variance).
        """
        variances = np.maximum(self.energies - _power(self.means), 0)
        echoes = self.gains * self.means[:, _STRONG]
        doubts = self.powers * variances[:, _STRONG]
        # Where each strong edge's sample lies among all the frames' samples, laid end to end.
        places = self.rows + self.frames.shape[1] * np.arange(len(self.rows))[:, None, None]
        residual = self.frames - self._sum_by_sample(echoes, places)
        spread = self.noise + self._sum_by_sample(doubts, places)

        matches, precisions = np.zeros_like(self.means), np.zeros_like(self.energies)
        if self.weak.size:
            belief = self.means[:, _WEAK]
            residual -= _onto_samples(self.weak, belief)
            spread += _onto_samples(self.weak_powers, variances[:, _WEAK])
            # A weak edge's own part of the spread is too small to be worth taking out.
            precisions[:, _WEAK] = _onto_symbols(self.weak_powers, 1 / spread)
            matches[:, _WEAK] = _onto_symbols(self.weak, (residual / spread).conj()).conj()
            matches[:, _WEAK] += precisions[:, _WEAK] * belief
        weights = 1 / np.maximum(spread.take(places) - doubts, self.noise[..., None])
        matches[:, _STRONG] = self.gains.conj() * (residual.take(places) + echoes) * weights
        precisions[:, _STRONG] = self.powers * weights
        return matches, precisions

    def _sum_by_sample(self, values: Array, places: Indices) -> Array:
        """Values on the strong edges, (F, K, D), added up at their samples, (F, N)."""
        sums = np.zeros(self.frames.size, values.dtype)
        np.add.at(sums, places.ravel(), values.ravel())
        return sums.reshape(self.frames.shape)


def _onto_samples(matrices: Array, symbols: Array) -> Array:
    """G x for each frame: (F, N, D) and (F, D) to (F, N)."""
    return np.asarray((matrices @ symbols[..., None])[..., 0])


def _onto_symbols(matrices: Array, samples: Array) -> Array:
    """G^T y for each frame: (F, N, D) and (F, N) to (F, D)."""
    return np.asarray((samples[:, None] @ matrices)[:, 0])


def _power(values: Complex) -> Real:
    power: Real = values.real**2 + values.imag**2
    return power
