"""From estimates in bins to what a user reports."""

import math

import numpy as np

from afdmkit import Block, InputError, Port, Stream, bounds, facts, link_of, param, radio
from afdmkit.model import Link, bin_sizes
from afdmkit_blocks._general import Array

_RIVALS = (
    "two paths are about equally strong, so the origin of Doppler can jump between them; "
    "a carrier_offset in Hz gives a fixed one"
)
_RIVAL_POWER = 0.8
_FAINT = (
    "some targets are no stronger than the chance peaks of data and noise, so their range and "
    "velocity may mean nothing. Ask for fewer targets, set false_alarm, or send a stronger pilot."
)


class Relative(Block):
    """Where a synchroniser chose the origin of delay or Doppler, refer them to a path.

    Delays then count from the earliest path, and Dopplers from the strongest.
    """

    category = "receiver"
    inputs = (Port("in", "targets"), Port("noise", "variances", optional=True))
    outputs = (Port("out", "targets"),)

    _link: Link
    _delay: bool
    _doppler: bool
    _known_data: bool

    def describe(self, targets: Stream, noise: Stream | None) -> Stream:
        self._link = link_of(targets)
        self._delay = facts.DELAY_ORIGIN_FOUND.get(targets, False)
        self._doppler = facts.DOPPLER_ORIGIN_FOUND.get(targets, False)
        self._known_data = facts.BOUND.get(targets) == "crb_known_data"
        labels = ["delay and range are relative to the earliest path"] * self._delay
        labels += ["Doppler and velocity are relative to the strongest path"] * self._doppler
        return targets.derive(relative="; ".join(labels))

    def rates(self) -> dict[str, int]:
        return {"noise": self._link.burst}

    def work(self, targets: Array, noise: Array | None) -> Array:
        if self._doppler:
            for frame in np.flatnonzero(_has_rival(targets)).tolist():
                self.batch.tag(frame, "flag", _RIVALS)
        variance = 0.0 if noise is None else noise.reshape(len(targets), -1).mean(axis=1)
        faint = radio.faint(targets, self._link, variance, known_data=self._known_data)
        faint[[tag.position for tag in self.batch.tags if tag.key == "flag"]] = False
        if faint.any():
            self.warn(_FAINT)
        return radio.relative(
            targets,
            delay=self._delay,
            doppler=self._doppler,
            link=self._link,
            noise_variance=variance,
        )


class RangeVelocity(Block):
    """Each target's range and radial velocity. A receding target has positive velocity."""

    category = "receiver"
    inputs = (Port("in", "targets"),)
    outputs = (Port("range_m", "ranges"), Port("velocity_mps", "velocities"))

    bistatic: bool = param(False, "Give the path's length and its rate of growth.")

    _sizes: tuple[float, float]

    def describe(self, targets: Stream) -> tuple[Stream, Stream]:
        found = facts.DELAY_ORIGIN_FOUND.get(targets) or facts.DOPPLER_ORIGIN_FOUND.get(targets)
        if found and not facts.RELATIVE.get(targets):
            raise InputError(
                "these estimates count from an arbitrary origin. Put a relative block first."
            )
        self._sizes = bin_sizes(*_rates(targets), bistatic=self.bistatic)
        per_target = targets.derive(shape=targets.shape[:1], bistatic=self.bistatic)
        return per_target.derive("ranges", unit="m"), per_target.derive("velocities", unit="m/s")

    def work(self, targets: Array) -> tuple[Array, Array]:
        velocity, distance = self._sizes
        return targets[..., 3] * distance, targets[..., 2] * velocity


class PhysicalBound(Block):
    """A bound as each target's RMS error in range and in velocity."""

    category = "bound"
    inputs = (Port("in", "bound"),)
    outputs = (Port("range_m", "errors"), Port("velocity_mps", "errors"))

    bistatic: bool = param(False, "For the path's length and its rate of growth.")

    _rates: tuple[int, float, float]
    _columns: int

    def describe(self, bound: Stream) -> tuple[Stream, Stream]:
        self._rates, self._columns = _rates(bound), 5 if facts.ANTENNAS.get(bound, 1) > 1 else 4
        per_target = bound.derive("errors", shape=(math.prod(bound.shape[:-1]) // self._columns,))
        return per_target.derive(unit="m"), per_target.derive(unit="m/s")

    def work(self, matrices: Array) -> tuple[Array, Array]:
        errors = bounds.reduce_physical(
            matrices, *self._rates, bistatic=self.bistatic, columns=self._columns
        )
        distance, velocity = errors[..., :2].reshape(len(matrices), -1, 2).transpose(2, 0, 1)
        return distance, velocity


def _has_rival(targets: Array) -> Array:
    """Which frames (F,) have a second path nearly as strong as the strongest."""
    power = targets[..., 0] ** 2 + targets[..., 1] ** 2
    strongest = np.fmax.reduce(power, axis=1, keepdims=True)
    return np.asarray((power > _RIVAL_POWER * strongest).sum(axis=1) > 1)


def _rates(stream: Stream) -> tuple[int, float, float]:
    return facts.N.of(stream), facts.SAMPLE_RATE.of(stream), facts.CARRIER.of(stream)
