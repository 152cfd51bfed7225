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
# Noise can lift a path with this share of the strongest path's power above it.
_RIVAL_POWER = 0.8
_FAINT = (
    "some targets are no stronger than the chance peaks of data and noise, so their range and "
    "velocity may mean nothing. Ask for fewer targets, set false_alarm, or send a stronger pilot."
)


class Relative(Block):
    """Count delays from the earliest path, and Doppler shifts from the strongest.

    A receiver that shares no clock with the transmitter has its origins of delay and Doppler from
    a synchroniser, so only the differences between paths mean anything. An origin that no
    synchroniser chose is left as it is. `in` and `out` carry rows [Re h, Im h, k, l], shape (P, 4),
    and `noise` takes each frame's noise variance.

    Examples:
        >>> from afdmkit_blocks import Afdm, Relative, ZadoffChu
        >>> stream = ZadoffChu().describe(Afdm().describe()).derive(delay_origin_found=True)
        >>> Relative()([[[1, 0, 0, 2.5], [0.7, 0, 0.5, 6.5]]], **stream.facts)[0, :, 3]
        array([0., 4.])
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
    """Turn each target's delay and Doppler shift into its range and radial velocity.

        range = l c / (2 sample_rate)
        velocity = k c sample_rate / (2 N carrier)

    Here c is the speed of light, and `bistatic` drops the factors of 2. `in` takes rows
    [Re h, Im h, k, l], and both outputs have shape (P,). A receding target has positive velocity.

    Examples:
        >>> from afdmkit_blocks import RangeVelocity
        >>> radar = {"n": 256, "sample_rate": 15.36e6, "carrier": 50e9}
        >>> metres, mps = RangeVelocity()([[[1, 0, 0.1, 4]]], **radar)
        >>> metres.round(1), mps.round(1)
        (array([[39.]]), array([[18.]]))
    """

    category = "receiver"
    inputs = (Port("in", "targets"),)
    outputs = (Port("range_m", "ranges"), Port("velocity_mps", "velocities"))

    bistatic: bool = param(
        False,
        "Give the length of the whole path from transmitter to receiver, and its rate of growth.",
    )

    _sizes: tuple[float, float]

    def describe(self, targets: Stream) -> tuple[Stream, Stream]:
        found = facts.DELAY_ORIGIN_FOUND.get(targets) or facts.DOPPLER_ORIGIN_FOUND.get(targets)
        if found and not facts.RELATIVE.get(targets):
            raise InputError(
                "these estimates count from an arbitrary origin. Put a relative block first."
            )
        self._sizes = bin_sizes_of(targets, bistatic=self.bistatic)
        per_target = targets.derive(shape=targets.shape[:1], bistatic=self.bistatic)
        return per_target.derive("ranges", unit="m"), per_target.derive("velocities", unit="m/s")

    def work(self, targets: Array) -> tuple[Array, Array]:
        velocity, distance = self._sizes
        return targets[..., 3] * distance, targets[..., 2] * velocity


class PhysicalBound(Block):
    """Turn a bound into each target's least RMS error in range and in velocity.

    `in` takes a bound's matrix over [Re h, Im h, k, l] for all P targets, or one matrix for each.
    Both outputs have shape (P,): the roots of the entries for l and k, in metres and in m/s.

    Examples:
        >>> import numpy as np
        >>> from afdmkit_blocks import PhysicalBound
        >>> bound = np.diag([1, 1, 0.01, 0.01])  # A tenth of a bin in both Doppler and delay.
        >>> metres, mps = PhysicalBound()([bound], n=256, sample_rate=15.36e6, carrier=50e9)
        >>> metres.round(2), mps.round(2)
        (array([[0.98]]), array([[17.99]]))
    """

    category = "bound"
    inputs = (Port("in", "bound"),)
    outputs = (Port("range_m", "errors"), Port("velocity_mps", "errors"))

    bistatic: bool = param(
        False,
        "Bound the length of the whole path from transmitter to receiver, and its rate of growth.",
    )

    _rates: tuple[int, float, float]
    _columns: int

    def describe(self, bound: Stream) -> tuple[Stream, Stream]:
        self._rates = _rates(bound)
        self._columns = 5 if facts.ANTENNAS.get(bound, 1) > 1 else 4
        # A bound is one matrix for all the targets, or one small matrix for each.
        count = math.prod(bound.shape[:-1]) // self._columns
        per_target = bound.derive("errors", shape=(count,))
        return per_target.derive(unit="m"), per_target.derive(unit="m/s")

    def work(self, matrices: Array) -> tuple[Array, Array]:
        errors = bounds.reduce_physical(
            matrices, *self._rates, bistatic=self.bistatic, columns=self._columns
        )
        distance, velocity = errors[..., 0], errors[..., 1]
        return distance.reshape(len(matrices), -1), velocity.reshape(len(matrices), -1)


def _has_rival(targets: Array) -> Array:
    """Which frames (F,) have a second path nearly as strong as the strongest."""
    power = targets[..., 0] ** 2 + targets[..., 1] ** 2
    strongest = np.fmax.reduce(power, axis=1, keepdims=True)
    return np.asarray((power > _RIVAL_POWER * strongest).sum(axis=1) > 1)


def bin_sizes_of(stream: Stream, *, bistatic: bool) -> tuple[float, float]:
    """One Doppler bin in m/s and one delay bin in metres, for the stream's waveform."""
    return bin_sizes(*_rates(stream), bistatic=bistatic)


def _rates(stream: Stream) -> tuple[int, float, float]:
    return facts.N.of(stream), facts.SAMPLE_RATE.of(stream), facts.CARRIER.of(stream)
