"""The two axes that a radar adds to a frame: the frames of a burst, and a line of antennas.

Frame m starts T = m (N + prefix) samples after the first, and antenna a receives

    r[m, a, n] = sum of  h exp(j 2 pi d a sin(angle)) exp(-j 2 pi k (n + T) / N) s_m[n - l_m],
    l_m = l + k (T / N) sample_rate / carrier.

For one frame and one antenna, this is equation (3) of the paper.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array, Complex, Indices, Real
from afdmkit.model._targets import gains, pack_targets

# An echo's tangents: the echo itself, and its derivatives by k, by l and by sin(angle).
ITSELF, BY_DOPPLER, BY_DELAY, BY_SINE = range(4)
# Entry (x, y) of a table of moments differentiates as tangent x and then as tangent y. These count
# its derivatives in k, and in l.
DOPPLER_ORDER = np.add.outer([0, 1, 0], [0, 1, 0])
DELAY_ORDER = np.add.outer([0, 0, 1], [0, 0, 1])


@dataclass(frozen=True)
class Aperture:
    """`antennas` that are `spacing` wavelengths apart, and a `burst` of frames `period` N apart.

    `migration` is sample_rate / carrier: the delay that a target adds with each Doppler cycle.
    """

    antennas: int
    spacing: float
    burst: int
    period: float
    migration: float

    @property
    def size(self) -> int:
        """The frames in one observation, counting each antenna's."""
        return self.antennas * self.burst

    @cached_property
    def starts(self) -> Real:
        """T / N for each frame, (B,)."""
        return self.period * np.arange(self.burst, dtype=float)

    @cached_property
    def drifts(self) -> Real:
        """dl_m / dk for each frame, (B,)."""
        return self.migration * self.starts

    @cached_property
    def steering_rates(self) -> Complex:
        """What a derivative by sin(angle) multiplies each antenna by, (A,)."""
        return np.asarray(2j * np.pi * self.spacing * np.arange(self.antennas))

    def steering(self, sines: ArrayLike) -> Complex:
        """exp(j 2 pi d a sin(angle)): (...) to (..., A)."""
        phases: Complex = np.exp(np.multiply.outer(sines, self.steering_rates))
        return phases

    def steering_derivatives(self, sines: Real) -> Complex:
        """`steering` and its first two derivatives by sin(angle): (...) to (..., 3, A).

        One antenna has no angle, and so no derivatives: (..., 1, 1).
        """
        orders = np.arange(3 if self.antennas > 1 else 1)[:, None]
        return self.steering(sines)[..., None, :] * self.steering_rates**orders

    @cached_property
    def steering_orders(self) -> Indices:
        """How often each of an echo's tangents differentiates the steering vector.

        The tangents are the echo itself, and its derivatives by k, l and any sin(angle).
        """
        return np.array([0, 0, 0, 1] if self.antennas > 1 else [0, 0, 0])

    @cached_property
    def chain(self) -> Complex:
        """The chain rule (B, tangents, 3), from a frame's echo and its derivatives by k and l.

        Within a burst, k also turns a frame's phase and moves its delay.
        """
        tangents = len(self.steering_orders)
        chain = np.zeros((self.burst, tangents, 3), complex)
        chain[:, ITSELF, ITSELF] = 1
        chain[:, BY_DOPPLER, ITSELF] = -2j * np.pi * self.starts
        chain[:, BY_DOPPLER, BY_DOPPLER] = 1
        chain[:, BY_DOPPLER, BY_DELAY] = self.drifts
        chain[:, BY_DELAY, BY_DELAY] = 1
        if self.antennas > 1:
            # The angle changes the steering vector only, and leaves a frame's echo as it is.
            chain[:, BY_SINE, ITSELF] = 1
        return chain

    def beams(self, observations: Array, steering: Complex) -> Complex:
        """b^H r for each target's vectors b (F, P, Q, A): (F, 1 or P, B A N) to (F, B, P, Q, N)."""
        shape = *observations.shape[:2], self.burst, self.antennas, -1
        frames = observations.reshape(shape).swapaxes(1, 2)
        weights = steering.conj()[:, None]
        return np.asarray(weights @ frames if self.antennas > 1 else weights * frames)

    def moments(
        self, beams: Complex, by_delay: Complex, slopes: Complex, chain: Complex
    ) -> Complex:
        """r^H d_x d_y a for the tangents x and y of whole echoes a, (F, P, tangents, tangents).

        `beams` are those of r for each derivative of the steering vector. `by_delay`
        (3, F, B, P, N) holds each frame's echo and its two derivatives by l, and `slopes` (3, N)
        are the factors that give its derivatives by k.
        """
        products = by_delay[..., None, :] * beams.conj()
        sums = products.reshape(-1, slopes.shape[1]) @ slopes.T
        # Each frame's own moments (i, j), for each beam: (3, 3, F, B, P, beams).
        local = sums.reshape(*products.shape[:-1], 3)[DELAY_ORDER, ..., DOPPLER_ORDER]
        # whole[x, y] = sum over frames m, i and j of  chain[m, x, i] chain[m, y, j] local[i, j, m].
        pairs = chain[:, :, None, :, None] * chain[:, None, :, None, :]
        whole = np.tensordot(local, pairs, ([0, 1, 3], [3, 4, 0]))
        # Moment (x, y) takes the beam with as many derivatives by sin(angle) as x and y have.
        rows, columns = np.indices(whole.shape[-2:])
        orders = self.steering_orders[rows] + self.steering_orders[columns]
        return np.asarray(whole[:, :, orders, rows, columns])

    def phases(self, doppler: Real) -> Complex:
        """exp(-j 2 pi k T / N) for each frame: (..., 1 or B, P) to (..., B, P)."""
        phases: Complex = np.exp(-2j * np.pi * doppler * self.starts[:, None])
        return phases

    def by_frame(self, targets: Real) -> Real:
        """The targets as each frame sees them, if its own time starts at 0.

        (..., B, P, C), or (..., 1, P, C) for one set, to rows [Re h_m, Im h_m, k, l_m],
        (..., B, P, 4).
        """
        doppler = targets[..., 2]
        gain = gains(targets) * self.phases(doppler)
        delay = targets[..., 3] + doppler * self.drifts[:, None]
        return pack_targets(gain, np.broadcast_to(doppler, delay.shape), delay)


def sines_of(targets: Real) -> Real:
    """sin(angle), which is 0 for rows with no angle: (..., C) to (...)."""
    if targets.shape[-1] < 5:
        return np.zeros(targets.shape[:-1])
    return np.asarray(np.sin(np.radians(targets[..., 4])))


def points_of(targets: Real) -> Real:
    """Each target's point, (k, l) or (k, l, sin(angle)): (..., C) to (..., C - 2)."""
    if targets.shape[-1] < 5:
        return targets[..., 2:]
    return np.concatenate([targets[..., 2:4], sines_of(targets)[..., None]], axis=-1)


def targets_at(gain: Complex, points: Real) -> Real:
    """The inverse of `points_of`: gains (...) and points (..., C - 2) to rows (..., C)."""
    rows = np.concatenate([gain.real[..., None], gain.imag[..., None], points], axis=-1)
    rows[..., 4:] = np.degrees(np.arcsin(np.clip(rows[..., 4:], -1, 1)))
    return rows
