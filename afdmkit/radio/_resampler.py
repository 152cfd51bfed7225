"""Changing a stream's sample rate by any ratio."""

import math
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Indices, Real
from afdmkit._errors import InputError
from afdmkit.radio._pulses import Pulse, low_pass, root_raised_cosine

MAX_RATIO = 1024
# Outputs per matrix product: fewer starve BLAS, and more fill the matrix with zeros.
_TILE = 16
# A ratio is simple if its filter repeats within this many outputs, in a matrix of this size.
_LONGEST_PERIOD, _MATRIX_ENTRIES = 256, 2**20
# This many inputs at a time stay in the processor's cache.
_CACHED_VALUES = 2**15
# The series for any other ratio is exact to -80 dB, which is under the pulse's own cut tails.
_SERIES_ERROR = 1e-4
# Past this many lost samples, a double cannot tell where between two samples an output lies.
_LONGEST_GAP = 2**40


class Resampler:
    """Resample a stream that arrives in pieces, with no delay and a gain of 1.

        y[m] = sum over k of x[k] p((phase + m step - k) / w) / w,     w = max(step, 1)

    Args:
        step: Input samples per output sample, from 1/1024 to 1024. It need not be rational.
        rolloff: Above 0, p is a root-raised-cosine pulse at the lower of the two rates: a matched
            filter going down, and pulse shaping going up. At 0, p is a sharp low-pass filter.
        phase: The time of the first output, in input samples, from 0 to `step`.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.radio import Resampler
        >>> resampler = Resampler(2.5)
        >>> ramp = np.concatenate([resampler.push(np.arange(1000)), resampler.flush()])
        >>> len(ramp), ramp[100:103].real.round(1)
        (400, array([250. , 252.5, 255. ]))
    """

    def __init__(self, step: float, rolloff: float = 0, phase: float = 0) -> None:
        if not 1 / MAX_RATIO <= step <= MAX_RATIO:
            raise InputError(f"the two rates may differ by up to {MAX_RATIO} times, not {step:g}.")
        if not 0 <= rolloff <= 1:
            raise InputError(f"rolloff must be from 0 to 1, not {rolloff:g}.")
        if not 0 <= phase < step:
            raise InputError(f"phase must be at least 0 and under the step, not {phase:g}.")
        self._step, self._phase = step, phase
        self._tiles = _Tiles(
            step, phase, root_raised_cosine(rolloff) if rolloff else low_pass(step)
        )
        self._begin(0)

    def push(self, samples: ArrayLike) -> Complex:
        """Take the next input samples (K,), and return the outputs (M,) that they complete."""
        new = np.asarray(samples, complex)
        if new.ndim != 1:
            raise InputError(f"samples must be a vector, not of shape {new.shape}.")
        self._hold(new)
        self._taken += len(new)
        return self._produce(self._tiles.complete_by(self._taken) * self._tiles.outputs)

    def flush(self, lost: int | None = None) -> Complex:
        """End a run of samples as if zeros followed, and return its remaining outputs.

        More may be pushed after it. If `lost` samples are missing in between, the outputs that
        would have fallen among them are skipped, so that the rest keep their true times.
        """
        self._hold(np.zeros(self._tiles.inputs + 1, complex))
        rest = self._produce(self.ahead())
        self._begin(self._taken + (lost if lost and 0 < lost < _LONGEST_GAP else 0))
        return rest

    def ahead(self, samples: int = 0) -> int:
        """The number of the first output at or after the input that is `samples` ahead.

        Outputs that were skipped for lost samples are counted.
        """
        outputs = (self._taken + samples - self._phase) / self._step
        # An output that falls on an input must not move on by one through rounding.
        return max(math.ceil(outputs * (1 - 2**-50) - 1e-9), 0)

    def _begin(self, position: int) -> None:
        """Start a run at this input, with zeros before it."""
        self._taken = position
        self._given = self.ahead()
        self._first = self._tiles.first_input(self._given // self._tiles.outputs)
        self._held: Real = np.zeros((2, position - self._first))

    def _hold(self, samples: Complex) -> None:
        """Keep I and Q apart: the filter is real, so that halves the arithmetic."""
        kept = self._held.shape[1]
        held = np.empty((2, kept + len(samples)))
        held[:, :kept], held[0, kept:], held[1, kept:] = self._held, samples.real, samples.imag
        self._held = held

    def _produce(self, end: int) -> Complex:
        if end <= self._given:
            return np.empty(0, complex)
        size = self._tiles.outputs
        first, skipped = divmod(self._given, size)
        outputs = self._tiles.filter(self._held, self._first, np.arange(first, -(-end // size)))
        needed = self._tiles.first_input(end // size)
        self._held, self._first = self._held[:, needed - self._first :], needed
        count, self._given = end - self._given, end
        return outputs[skipped : skipped + count]


class _Tiles:
    """The filter as a matrix H that turns a window of `inputs` samples into `outputs` samples.

    Tile j starts at the input time phase + j `outputs` step, a fraction mu past a sample. For a
    simple ratio, mu never changes. For any other, H(mu) is a short Chebyshev series.
    """

    def __init__(self, step: float, phase: float, pulse: Pulse) -> None:
        width = max(step, 1)
        reach = pulse.reach * width
        period = Fraction(step).limit_denominator(_LONGEST_PERIOD)
        periods = -(-_TILE // period.denominator)
        simple = math.isclose(period, step, rel_tol=1e-14) and (
            (periods * period.numerator + 2 * reach) * periods * period.denominator
            <= _MATRIX_ENTRIES
        )
        self.outputs = periods * period.denominator if simple else _TILE
        self._stride = periods * period.numerator if simple else _TILE * step
        self._start = math.floor(phase) if simple else phase
        self._lead = math.ceil(reach)
        self.inputs = math.ceil(self._stride) + 2 * self._lead + 1
        lags: Real = (
            np.arange(float(self.outputs)) * step + self._lead - np.arange(self.inputs)[:, None]
        )
        if simple:
            lags = lags + phase % 1
            self._series = (pulse.at(lags / width) * (np.abs(lags) <= reach) / width)[None]
        else:
            nodes = chebyshev.chebpts1(_terms(pulse.band_edge / width))
            exact = np.array([pulse.at((lags + (node + 1) / 2) / width) / width for node in nodes])
            fit = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
            self._series = np.tensordot(fit, exact * (np.abs(lags + 0.5) <= reach), 1)

    def first_input(self, tile: int) -> int:
        return math.floor(self._start + tile * self._stride) - self._lead

    def complete_by(self, end: int) -> int:
        """How many tiles need only the inputs before `end`. One sample is spare, for rounding."""
        latest = end - 1 - self.inputs + self._lead
        return math.floor((latest - self._start) / self._stride) + 1

    def filter(self, parts: Real, first: int, tiles: Indices) -> Complex:
        """The outputs of `tiles`, from I and Q (2, K) of the inputs from `first` on."""
        whole, mu = np.divmod(self._start + tiles * self._stride, 1)
        starts = whole.astype(int) - self._lead - first
        weights = chebyshev.chebvander(2 * mu - 1, len(self._series) - 1)
        windows = sliding_window_view(parts, self.inputs, axis=1)
        outputs = np.empty((len(tiles), self.outputs), complex)
        at_once = max(_CACHED_VALUES // self.inputs, 16)
        with np.errstate(invalid="ignore", over="ignore"):
            for begin in range(0, len(tiles), at_once):
                some = slice(begin, begin + at_once)
                for part, result in zip(windows, (outputs.real, outputs.imag), strict=True):
                    terms = part[starts[some]] @ self._series
                    result[some] = (
                        np.einsum("td,dtm->tm", weights[some], terms)
                        if len(terms) > 1
                        else terms[0]
                    )
        return outputs.ravel()


def _terms(frequency: float) -> int:
    """Chebyshev terms for a tone over one sample: d leave an error of 2 (pi f / 2)^d / d!."""
    terms = 2
    while 2 * (math.pi * frequency / 2) ** terms / math.factorial(terms) > _SERIES_ERROR:
        terms += 1
    return terms
