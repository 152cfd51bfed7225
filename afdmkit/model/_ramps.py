"""What a Doppler shift does to a frame's samples, and a delay to its FFT bins."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real as RealNumber
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from afdmkit._arrays import Array, Complex, Real
from afdmkit._errors import InputError, unknown

DelayModel = Literal["one_sided", "centered"]


def doppler_ramp(doppler: ArrayLike, n: int) -> Complex:
    """exp(-j 2 pi k m / N) for m = 0 to N - 1: (...) to (..., N).

    This is the diagonal of D(k) in equation (3) of the paper.
    """
    # With m = side a + b, the ramp is a coarse geometric series in a times a fine one in b. That
    # needs two exponentials in place of N.
    side = math.isqrt(n - 1) + 1
    ratios = np.exp(np.multiply.outer(doppler, [-2j * np.pi * side / n, -2j * np.pi / n]))
    series = ratios[..., None].repeat(side, axis=-1)
    series[..., 0] = 1
    np.multiply.accumulate(series, axis=-1, out=series)
    coarse, fine = series[..., 0, :, None], series[..., 1, None, :]
    ramp: Complex = coarse.repeat(side, axis=-1)
    ramp *= fine.repeat(side, axis=-2)
    return ramp.reshape(*ramp.shape[:-2], side * side)[..., :n]


@dataclass(frozen=True)
class Band:
    """The frequencies that the N bins of a frame's FFT stand for, and so what a delay does.

    A delay of l samples multiplies bin m by

        G(l) = sum over the bin's aliases f of  share(f) exp(-j 2 pi f l / N).

    Without a pulse, a bin has one frequency. In a one-sided band it is m, which is equation (44)
    of the paper. In the upper half of a centered band it is m - N.

    With a `rolloff`, it has both, and their shares are the raised cosine's spectrum there. The
    shares add up to 1, so a whole delay is a plain shift in every band.
    """

    n: int
    delay_model: str
    rolloff: float = 0

    def __post_init__(self) -> None:
        if self.delay_model not in get_args(DelayModel):
            raise unknown("delay model", self.delay_model, get_args(DelayModel))
        if not isinstance(self.rolloff, RealNumber) or not 0 <= self.rolloff <= 1:
            raise InputError(f"rolloff must be from 0 (no pulse) to 1, not {self.rolloff!r}.")

    @cached_property
    def frequencies(self) -> Real:
        """Each bin's aliases, in bins: (1, N), or (2, N) with a pulse."""
        bins = np.arange(self.n, dtype=float)
        if self.rolloff:
            return np.stack([bins, bins - self.n])
        if self.delay_model == "centered":
            bins[(self.n + 1) // 2 :] -= self.n
        return bins[None]

    @cached_property
    def shares(self) -> Real:
        """The weight of each of the `frequencies`."""
        if not self.rolloff:
            return np.ones((1, self.n))
        past_edge = np.clip(
            abs(self.frequencies) / self.n - 0.5, -self.rolloff / 2, self.rolloff / 2
        )
        shares: Real = (1 - np.sin(np.pi * past_edge / self.rolloff)) / 2
        return shares

    @cached_property
    def centre(self) -> float:
        """The mean frequency, in bins."""
        return 0.0 if self.rolloff else float(self.frequencies.mean())

    @cached_property
    def dips(self) -> Real:
        """The energy (N,) that each bin loses to half a sample: |G|^2 = 1 - dips sin^2(pi l)."""
        dips: Real = 4 * self.shares[0] * (1 - self.shares[0])
        return dips

    def response(self, delay: ArrayLike) -> Complex:
        """G(l): (...) to (..., N)."""
        response, *others = self._terms(delay)
        return sum(others, response)

    def derivatives(
        self, delay: ArrayLike, orders: int, spectra: Array | None = None, *, centred: bool = False
    ) -> Complex:
        """G, dG/dl and d2G/dl2 up to `orders`, times any `spectra`: (...) to (orders, ..., N).

        `centred` measures frequencies from the `centre` in the derivatives, as `Echoes` does.
        """
        terms = []
        for term, rates in zip(self._terms(delay), self._rates[int(centred)], strict=True):
            stack = np.empty((orders, *term.shape), complex)
            np.multiply(term, 1 if spectra is None else spectra, out=stack[0])
            for order in range(1, orders):
                np.multiply(stack[0], rates[order - 1], out=stack[order])
            terms.append(stack)
        return sum(terms[1:], terms[0])

    def correlate(self, products: Array, per_sample: int) -> Array:
        """The mean over bins of `products` (..., N) times conj(G(i / per_sample)), for every i.

        The result (..., per_sample N) is cyclic in i, and keeps the products' precision.
        """
        shape = *products.shape[:-1], per_sample * self.n
        padded = np.zeros(shape, np.result_type(products, np.complex64))
        for frequencies, shares in zip(self.frequencies.astype(int), self.shares, strict=True):
            padded[..., frequencies] += shares * products
        return np.asarray(fft.ifft(padded, overwrite_x=True) * per_sample)

    def _terms(self, delay: ArrayLike) -> list[Complex]:
        """Each alias's term of G, (..., N)."""
        ramp = doppler_ramp(delay, self.n)
        if self.delay_model == "one_sided" and not self.rolloff:
            return [ramp]
        to_negative = np.exp(2j * np.pi * np.asarray(delay))[..., None]
        if self.rolloff:
            return [ramp * self.shares[0], ramp * to_negative * self.shares[1]]
        ramp[..., (self.n + 1) // 2 :] *= to_negative
        return [ramp]

    @cached_property
    def _rates(self) -> Complex:
        """What one and two derivatives multiply a term by: (plain or centred, aliases, 2, N)."""
        frequencies = np.stack([self.frequencies, self.frequencies - self.centre])
        first = -1j * (2 * np.pi * frequencies / self.n)
        return np.stack([first, first * first], axis=-2)
