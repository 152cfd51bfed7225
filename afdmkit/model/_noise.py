"""Circular Gaussian noise."""

import cmath
import math

import numpy as np

from afdmkit._arrays import Complex

_STEPS = 2**12
_TURNS = np.exp(2j * np.pi * np.arange(_STEPS) / _STEPS)


def complex_normal(
    rng: np.random.Generator, shape: tuple[int, ...], variance: float = 1
) -> Complex:
    """Circular Gaussian values, in half the time of two real normal draws.

    Each is a Rayleigh magnitude at one of 4,096 phases, on a grid that is turned at random. So
    each value is exactly Gaussian, and all joint moments below order 4,096 are those of
    independent ones.
    """
    power = rng.standard_exponential(shape)
    words = rng.integers(2**64, size=power.size // 4 + 1, dtype=np.uint64)
    steps = words.astype("<u8", copy=False).view("<u2")[: power.size] & (_STEPS - 1)
    turns = _TURNS * cmath.rect(math.sqrt(variance), math.tau * rng.random())
    values: Complex = turns.take(steps).reshape(shape)
    values *= np.sqrt(power, out=power)
    return values
