"""Circular Gaussian noise."""

import cmath
import math

import numpy as np

from afdmkit._arrays import Complex

# The table of this many phases stays in the cache.
_STEPS = 2**12
_TURNS = np.exp(2j * np.pi * np.arange(_STEPS) / _STEPS)


def complex_normal(
    rng: np.random.Generator, shape: tuple[int, ...], variance: float = 1
) -> Complex:
    """Return circular Gaussian values, such as the noise w in equation (3) of the paper.

    Each is a Rayleigh magnitude at one of 4,096 phases, on a grid that is turned at random. That
    takes half the time of two real normal draws. Each value is exactly Gaussian, and all joint
    moments below order 4,096 are those of independent ones.

    Args:
        rng: The source of random numbers.
        shape: The shape of the result.
        variance: The mean of |w|^2, of which the real and imaginary parts each have half.

    Examples:
        >>> import numpy as np
        >>> noise = complex_normal(np.random.default_rng(0), (10_000,), variance=2)
        >>> round(float(np.mean(abs(noise) ** 2)), 1)
        2.0
    """
    power = rng.standard_exponential(shape)
    # Each random word of 64 bits gives four phases, in the same order on every machine.
    words = rng.integers(2**64, size=power.size // 4 + 1, dtype=np.uint64)
    steps = words.astype("<u8", copy=False).view("<u2")[: power.size] & (_STEPS - 1)
    turns = _TURNS * cmath.rect(math.sqrt(variance), math.tau * rng.random())
    values: Complex = turns.take(steps).reshape(shape)
    values *= np.sqrt(power, out=power)
    return values
