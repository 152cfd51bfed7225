"""Two ways to solve M d = G^H r, where M = G^H G + noise I and G takes data to time samples.

`solve` maps matched time frames H^H r (R, N) to d (R, data_count). `errors` gives the mean
squared error of each symbol, noise diag(M^-1).
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit._errors import InputError, RunError
from afdmkit.channels._matrix import channel_of
from afdmkit.estimation._equaliser_factors import MAX_DENSE, MAX_ENTRIES, factorise
from afdmkit.estimation._equaliser_variances import across_symbols
from afdmkit.estimation._lmmse import inverse_diagonal, real_dot
from afdmkit.model import Link, Waveform, complex_normal
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._link import band_of

# Frames are transformed about this many samples at a time, which bounds the memory.
_CHUNK_SAMPLES = 2**18
# With fewer at a time, a long frame's banded factor spends its time in Python.
_FEWEST_CARRIERS = 16
# Up to this N, every symbol's variance is measured. That takes a time of N^2.
MAX_MEASURED = 2048
# A spline that is this close at its test points is within about 0.1% everywhere.
_SPLINE_TOLERANCE = 3e-4
# The variances from a factor that is not exact are only good to a few percent.
_ROUGH_SPLINE_TOLERANCE = 2e-3
# Conjugate gradients stop at this relative residual, a little above rounding.
_TOLERANCE = 1e-11
# Random vectors that find where a rough factor is most wrong. They need only two digits.
_PROBES = 24
_PROBE_TOLERANCE = 1e-2


class DataSolver:
    """Factors M itself. It serves arrays, frames with few data symbols, and real symbols.

    For real symbols, M is the real part of G^H G, plus half the noise.
    """

    def __init__(self, channel: CyclicChannel, link: Link, noise: float) -> None:
        self.link = link
        self.real = link.layout.constellation.real
        self.noise = noise / 2 if self.real else noise
        carriers = _carriers(link.waveform, np.flatnonzero(link.layout.data))
        echoes = np.concatenate([channel.apply(chunk) for chunk in carriers])
        if self.real:
            gram = blas.dsyrk(1, echoes.view(float).T, trans=1, lower=1)
        else:
            gram = blas.zherk(1, echoes.T, trans=2, lower=1)
        gram[np.diag_indices_from(gram)] += self.noise
        self.lower = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, matched: Complex) -> Array:
        symbols: Array = linalg.cho_solve((self.lower, True), self._data(matched).T).T
        return symbols

    def errors(self) -> Real:
        return self.noise * inverse_diagonal(self.lower)

    def _data(self, frames: Complex) -> Array:
        symbols = self.link.waveform.from_time(frames)[:, self.link.layout.data]
        return symbols.real if self.real else symbols


class FrameSolver:
    """Factors T = H^H H + noise I = L L^H, and projects out the subcarriers without data.

    M^-1 = A L^-H (I - B B^H) L^-1 A^H on the data, where B is an orthonormal basis for L^-1 times
    the other subcarriers. If L is not exact, that is a preconditioner for conjugate gradients.
    """

    def __init__(self, channel: CyclicChannel, targets: Real, link: Link, noise: float) -> None:
        self.channel, self.noise = channel, noise
        self.waveform, self.data = link.waveform, link.layout.data
        self.factor = factorise(channel, targets, band_of(link), noise)
        others = _carriers(self.waveform, np.flatnonzero(~self.data))
        known = np.concatenate([np.zeros((0, link.n)), *map(self.factor.whiten, others)])
        self.known = np.linalg.qr(known.T).Q

    def solve(self, matched: Complex) -> Array:
        if self.factor.exact:
            return self.waveform.from_time(self._invert(matched))[:, self.data]
        right = self.waveform.from_time(matched) * self.data
        return self._conjugate_gradients(right, _TOLERANCE)[:, self.data]

    def errors(self) -> Real:
        if self.waveform.n <= MAX_MEASURED:
            diagonal = self._energies(np.flatnonzero(self.data), self._whiten)
        else:
            # What the subcarriers without data take away is not smooth, but it has low rank.
            measure = partial(self._energies, whiten=self.factor.whiten)
            tolerance = _SPLINE_TOLERANCE if self.factor.exact else _ROUGH_SPLINE_TOLERANCE
            diagonal = across_symbols(measure, self.waveform, tolerance)
            taken = self.waveform.from_time(self.factor.unwhiten(self.known.T))
            diagonal = (diagonal - real_dot(taken.T, taken.T))[self.data]
        if not self.factor.exact:
            diagonal += self._missed_diagonal()
        return self.noise * diagonal

    def _energies(self, symbols: Indices, whiten: Callable[[Complex], Complex]) -> Real:
        """The energy of these subcarriers once whitened, which is their diagonal of the inverse."""
        carriers = map(whiten, _carriers(self.waveform, symbols))
        return np.concatenate([real_dot(white, white) for white in carriers])

    def _missed_diagonal(self) -> Real:
        """diag(D), for D = M^-1 less the preconditioner, from D's strongest directions.

        The cut Doppler tails misplace a few deep fades at the frame's ends, so D has low rank.
        """

        def miss(symbols: Complex) -> Complex:
            return self._conjugate_gradients(symbols, _PROBE_TOLERANCE) - self._precondition(
                symbols
            )

        probes = complex_normal(np.random.default_rng(0), (_PROBES, self.waveform.n)) * self.data
        basis = np.linalg.qr(miss(probes).T).Q.T * self.data
        images = miss(basis)
        # With the projection Q on the basis, D is about Q D + D Q - Q D Q.
        inside = (images @ basis.conj().T) @ basis
        return real_dot(basis.T, (2 * images - inside).T)[self.data]

    def _whiten(self, frames: Complex) -> Complex:
        """(I - B B^H) L^-1 s for each time frame s."""
        white = self.factor.whiten(frames)
        white -= (white @ self.known.conj()) @ self.known.T
        return white

    def _invert(self, frames: Complex) -> Complex:
        return self.factor.unwhiten(self._whiten(frames))

    def _precondition(self, symbols: Complex) -> Complex:
        return self.waveform.from_time(self._invert(self.waveform.to_time(symbols))) * self.data

    def _conjugate_gradients(self, residual: Complex, tolerance: float) -> Complex:
        """M^-1 b for each row b of `residual`. A row leaves the loop once it has settled."""
        to_time, from_time = self.waveform.to_time, self.waveform.from_time
        solution = np.zeros_like(residual)
        direction = self._precondition(residual)
        size = real_dot(residual, direction)
        goal = tolerance**2 * size
        rows = np.arange(len(residual))
        for _ in range(self.waveform.n):
            unsettled = size > goal[rows]
            if not unsettled.any():
                return solution
            rows, size = rows[unsettled], size[unsettled]
            residual, direction = residual[unsettled], direction[unsettled]
            product = from_time(self.channel.adjoint(self.channel.apply(to_time(direction))))
            product = product * self.data + self.noise * direction
            step = (size / real_dot(direction, product))[:, None]
            solution[rows] += step * direction
            residual -= step * product
            descent = self._precondition(residual)
            previous, size = size, real_dot(residual, descent)
            direction = descent + (size / previous)[:, None] * direction
        raise RunError("the equaliser did not converge on this channel. Raise noise_variance.")


def solver_for(targets: Real, link: Link, noise: float) -> tuple[CyclicChannel, "Solver"]:
    """The channel of targets (P, 4), exact for any prefix, and the cheaper solver for it."""
    channel = channel_of(targets, link)
    count = link.layout.data_count
    if link.antennas > 1:
        if count > MAX_DENSE or link.antennas * link.n * count > MAX_ENTRIES:
            raise InputError(
                f"to combine antennas, the equaliser needs at most {MAX_DENSE} data symbols, and "
                f"antennas x n x symbols up to {MAX_ENTRIES:,}; this link has {link.antennas} x "
                f"{link.n} x {count}. Lower n or antennas."
            )
        return channel, DataSolver(channel, link, noise)
    if link.n * min(count, link.n - count) > MAX_ENTRIES:
        most = MAX_ENTRIES // link.n
        raise InputError(
            f"at n = {link.n} the equaliser needs at most {most} subcarriers with data, or at "
            f"most {most} without; this layout has {count} and {link.n - count}. Lower n."
        )
    if 2 * count <= link.n or widely_linear(link):
        return channel, DataSolver(channel, link, noise)
    return channel, FrameSolver(channel, targets, link, noise)


Solver = DataSolver | FrameSolver


def widely_linear(link: Link) -> bool:
    """Whether the data are real, and few enough for the solver that makes use of it."""
    count = link.layout.data_count
    return link.layout.constellation.real and (count <= MAX_DENSE or 2 * count <= link.n)


def chunks(indices: Indices, n: int, samples: int = _CHUNK_SAMPLES) -> Iterator[Indices]:
    """`indices` in pieces whose frames of `n` hold about `samples` in all."""
    size = max(samples // n, 1)
    return (indices[first : first + size] for first in range(0, len(indices), size))


def _carriers(waveform: Waveform, indices: Indices) -> Iterator[Complex]:
    """The time signals of these subcarriers, a chunk at a time."""
    for chunk in chunks(indices, waveform.n, max(_CHUNK_SAMPLES, _FEWEST_CARRIERS * waveform.n)):
        symbols = np.zeros((len(chunk), waveform.n), complex)
        symbols[np.arange(len(chunk)), chunk] = 1
        yield waveform.to_time(symbols)
