"""Kalman filters for several targets, with gating, assignment, birth and death."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import chdtri

from afdmkit._arrays import Array, Indices, Mask, Real
from afdmkit._errors import InputError
from afdmkit.tracking._motion import Motion

# More than any sum of costs inside the gates, so that as many pairs as possible are made.
_OUTSIDE_GATE = 1e9


class Tracks(NamedTuple):
    """The confirmed tracks at one time, in the order of their numbers.

    Attributes:
        numbers: Each track's number, (T,). They count from 1.
        states: Range and velocity, then any angle and its rate, (T, D).
        covariances: The covariance of each state's error, (T, D, D).
        rows: The measurement that each track took, or -1 if it was only predicted, (T,).

    Examples:
        >>> from afdmkit.tracking import KalmanTracker, Motion
        >>> tracker = KalmanTracker(Motion(), confirm=1)
        >>> _ = tracker.update(0, [[50, 10]], [[[1, 0], [0, 1]]])
        >>> tracks = tracker.update(2, [], [])  # Nothing is measured, so the track moves on.
        >>> tracks.states.tolist(), tracks.rows.tolist()
        ([[70.0, 10.0]], [-1])
    """

    numbers: Indices
    states: Real
    covariances: Real
    rows: Indices


class KalmanTracker:
    """Follows several targets through measurements that come with their covariances.

    Each track is a Kalman filter. Of the ways to pair tracks with measurements, the likeliest is
    taken (global nearest neighbour), and confirmed tracks choose first. Any other measurement
    starts a new track.

    Args:
        motion: How targets move.
        gate: The chance that a target's measurement lies in its track's gate. That is the
            ellipsoid around the prediction, outside which the track takes no measurement.
        confirm: The measurements that a new track needs before it is reported.
        drop: The misses in a row that end a track.

    Examples:
        >>> import numpy as np
        >>> from afdmkit.tracking import Motion
        >>> tracker = KalmanTracker(Motion(), confirm=2)
        >>> for time in (0, 1, 2):
        ...     tracks = tracker.update(time, [[50 + 10 * time, 10]], [np.eye(2)])
        >>> tracks.numbers.tolist(), tracks.states.tolist()
        ([1], [[70.0, 10.0]])
    """

    def __init__(
        self, motion: Motion, *, gate: float = 0.9999, confirm: int = 3, drop: int = 3
    ) -> None:
        if not 0 < gate < 1:
            raise InputError(f"gate is a probability above 0 and below 1, not {gate}.")
        for name, value in (("confirm", confirm), ("drop", drop)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise InputError(f"{name} must be a whole number from 1, not {value!r}.")
        self._motion, self._confirm, self._drop = motion, confirm, drop
        self._gate = chdtri(motion.measured, 1 - gate)
        self._layout = np.dtype(
            [
                ("state", float, (motion.size,)),
                ("covariance", float, (motion.size, motion.size)),
                *((name, np.int64) for name in ("number", "hits", "misses", "row")),
            ]
        )
        self._confirmed = 0
        self.forget()

    def forget(self) -> None:
        """End every track, as after a gap of unknown length. No number is used twice."""
        self._tracks: Array = np.zeros(0, self._layout)
        self._time = -math.inf

    def update(self, time: float, measurements: ArrayLike, covariances: ArrayLike) -> Tracks:
        """Move every track on to a new time, and correct it with what was measured then.

        Args:
            time: The time in seconds. It must never fall.
            measurements: Rows [range, velocity, any angle], (P, M). Rows with NaN are left out.
            covariances: The covariance of each one's error, (P, M, M).

        Returns:
            The confirmed tracks.
        """
        values, noises, rows = self._usable(measurements, covariances)
        if not (math.isfinite(time) and time >= self._time):
            raise InputError(
                f"times must be finite and never fall, but {time} follows {self._time}."
            )
        tracks = self._tracks
        if len(tracks):
            self._predict(time - self._time)
        self._time = time

        taken = self._assign(values, noises)
        hit = taken >= 0
        self._correct(hit, values[taken[hit]], noises[taken[hit]])
        tracks["hits"] += hit
        tracks["misses"] = np.where(hit, 0, tracks["misses"] + 1)
        tracks["row"] = -1
        tracks["row"][hit] = rows[taken[hit]]

        left = np.ones(len(rows), bool)
        left[taken[hit]] = False
        born = self._born(values[left], noises[left], rows[left])
        self._tracks = np.concatenate([tracks[tracks["misses"] < self._drop], born])
        return self._report()

    def _report(self) -> Tracks:
        """Give a number to each track that has enough hits, and list all that have one."""
        tracks = self._tracks
        for ripe in np.flatnonzero((tracks["number"] == 0) & (tracks["hits"] >= self._confirm)):
            self._confirmed += 1
            tracks["number"][ripe] = self._confirmed
        shown = tracks[tracks["number"] > 0]
        shown = shown[shown["number"].argsort()]
        return Tracks(shown["number"], shown["state"], shown["covariance"], shown["row"])

    def _usable(
        self, measurements: ArrayLike, covariances: ArrayLike
    ) -> tuple[Real, Real, Indices]:
        """The measurements with no NaN, their covariances, and the rows that they came from."""
        size = self._motion.measured
        values, noises = np.asarray(measurements, float), np.asarray(covariances, float)
        if not values.size and not noises.size:
            values, noises = values.reshape(0, size), noises.reshape(0, size, size)
        if values.shape[1:] != (size,) or noises.shape != (*values.shape, size):
            raise InputError(
                f"expected measurements (P, {size}) and covariances (P, {size}, {size}); got "
                f"{values.shape} and {noises.shape}. Angles need a Motion with angles=True."
            )
        rows = np.flatnonzero(np.isfinite(values.sum(axis=1) + noises.sum(axis=(1, 2))))
        try:
            np.linalg.cholesky(noises[rows])
        except np.linalg.LinAlgError:
            raise InputError("each measurement's covariance must be positive definite.") from None
        return values[rows], noises[rows], rows

    def _predict(self, seconds: float) -> None:
        """x = F x and P = F P F^T + Q."""
        tracks, transition = self._tracks, self._motion.transition(seconds)
        tracks["state"] = tracks["state"] @ transition.T
        tracks["covariance"] = transition @ tracks["covariance"] @ transition.T
        tracks["covariance"] += self._motion.noise(seconds)

    def _assign(self, values: Real, noises: Real) -> Indices:
        """Each track's measurement, or -1. A pair costs e^T S^-1 e + ln det S."""
        tracks, size = self._tracks, self._motion.measured
        errors = values - tracks["state"][:, None, :size]
        spreads = noises + tracks["covariance"][:, None, :size, :size]
        distances = np.vecdot(errors, np.linalg.solve(spreads, errors[..., None])[..., 0])
        costs = distances + np.linalg.slogdet(spreads).logabsdet
        costs[distances > self._gate] = _OUTSIDE_GATE
        taken = np.full(len(tracks), -1)
        for group in map(np.flatnonzero, (tracks["number"] > 0, tracks["number"] == 0)):
            members, chosen = scipy.optimize.linear_sum_assignment(costs[group])
            inside = costs[group[members], chosen] < _OUTSIDE_GATE
            taken[group[members[inside]]] = chosen[inside]
            costs[:, chosen[inside]] = _OUTSIDE_GATE
        return taken

    def _correct(self, hit: Mask, values: Real, noises: Real) -> None:
        """Correct each `hit` track's state x and covariance P by a measurement z of covariance R.

        H = [I 0] picks the first `size` entries of a state, which are the measured ones.

            e = z - H x,    S = H P H^T + R,    K = P H^T S^-1,
            x += K e,    P = (I - K H) P (I - K H)^T + K R K^T    (Joseph's form).

        P and S are symmetric, so K is the transpose of S^-1 H P.
        """
        tracks, size = self._tracks, self._motion.measured
        states, covariances = tracks["state"][hit], tracks["covariance"][hit]
        gains = np.linalg.solve(covariances[:, :size, :size] + noises, covariances[:, :size]).mT
        tracks["state"][hit] = states + np.vecdot(gains, (values - states[:, :size])[:, None])
        kept = np.eye(self._motion.size) - gains @ np.eye(size, self._motion.size)
        tracks["covariance"][hit] = kept @ covariances @ kept.mT + gains @ noises @ gains.mT

    def _born(self, values: Real, noises: Real, rows: Indices) -> Array:
        """A track at each measurement. Its angle's rate, which is not measured, starts at 0."""
        born, size = np.zeros(len(rows), self._layout), self._motion.measured
        born["state"][:, :size], born["hits"], born["row"] = values, 1, rows
        born["covariance"][:, :size, :size] = noises
        born["covariance"][:, size:, size:] = self._motion.angle_rate**2
        return born
