"""How targets move."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Real
from afdmkit._errors import InputError


@dataclass(frozen=True)
class Motion:
    """How targets move: at a nearly constant velocity, with an acceleration that is white noise.

        state(t + dt) = F state(t) + a Gaussian step of covariance Q

    A state is [range, velocity] in m and m/s, and with `angles` also [angle, angle rate] in degrees
    and degrees per second. Range and angle move independently.

    Args:
        manoeuvre: The RMS change of velocity in one second, in m/s. Its square is the
            acceleration's spectral density q.
        angles: Whether angles are measured and tracked.
        angle_manoeuvre: The RMS change of the angle's rate in one second, in degrees per second.
        angle_rate: The RMS angle rate of a new target, in degrees per second.

    Examples:
        >>> Motion(manoeuvre=2).noise(3)
        array([[36., 18.],
               [18., 12.]])
    """

    manoeuvre: float = 1.0
    _: KW_ONLY
    angles: bool = False
    angle_manoeuvre: float = 1.0
    angle_rate: float = 5.0

    def __post_init__(self) -> None:
        for name in ("manoeuvre", "angle_manoeuvre", "angle_rate"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(
                    f"{name} must be finite and at least 0, not {getattr(self, name)}."
                )

    @property
    def size(self) -> int:
        """D, the numbers in a state."""
        return 4 if self.angles else 2

    @property
    def measured(self) -> int:
        """M, the numbers in a measurement. They are the first M of a state."""
        return 3 if self.angles else 2

    def transition(self, seconds: float) -> Real:
        """F (D, D) for a step of t `seconds`: [[1, t], [0, 1]] for each coordinate and its rate."""
        return self._for_each([[1.0, seconds], [0.0, 1.0]], 1, 1)

    def noise(self, seconds: float) -> Real:
        """Q (D, D) for a step of t `seconds`: q [[t^3 / 3, t^2 / 2], [t^2 / 2, t]] for each."""
        unit = [[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]]
        return self._for_each(unit, self.manoeuvre**2, self.angle_manoeuvre**2)

    def simulate(self, first: ArrayLike, times: ArrayLike, rng: np.random.Generator) -> Real:
        """Random paths (T, ..., D) over rising `times` (T,), from the `first` states (..., D)."""
        states, steps = [np.asarray(first, float)], np.diff(np.ravel(times).astype(float))
        if states[0].shape[-1:] != (self.size,):
            raise InputError(f"expected states (..., {self.size}), not {states[0].shape}.")
        if not (np.isfinite(steps) & (steps >= 0)).all():
            raise InputError("times must be finite and never fall.")
        scales = np.repeat([self.manoeuvre, self.angle_manoeuvre], 2)[: self.size]
        for seconds in steps:
            # The Cholesky factor of Q at q = 1.
            unit = np.sqrt(seconds) * np.array([[seconds / 3**0.5, 0], [3**0.5 / 2, 0.5]])
            kicks = rng.standard_normal(states[0].shape) @ self._for_each(unit, 1, 1).T
            states.append(states[-1] @ self.transition(seconds).T + scales * kicks)
        return np.stack(states)

    def _for_each(self, block: ArrayLike, in_range: float, in_angle: float) -> Real:
        """The block-diagonal (D, D) with `block` times `in_range`, and then times `in_angle`."""
        matrix = np.zeros((self.size, self.size))
        matrix[:2, :2] = np.multiply(block, in_range)
        if self.angles:
            matrix[2:, 2:] = np.multiply(block, in_angle)
        return matrix
