"""From estimates in bins to what a user reports."""

from afdmkit import Block, InputError, Port, Stream, link_of, param, radio
from afdmkit.model import Link, bin_sizes
from afdmkit_blocks._general import Array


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

    def describe(self, targets: Stream, noise: Stream | None) -> Stream:
        self._link = link_of(targets)
        self._delay = targets.facts.get("delay_origin_found", False)
        self._doppler = targets.facts.get("doppler_origin_found", False)
        labels = ["delay and range are relative to the earliest path"] * self._delay
        labels += ["Doppler and velocity are relative to the strongest path"] * self._doppler
        return targets.derive(relative="; ".join(labels))

    def work(self, targets: Array, noise: Array | None) -> Array:
        return radio.relative(
            targets,
            delay=self._delay,
            doppler=self._doppler,
            link=self._link,
            noise_variance=0.0 if noise is None else noise,
        )


class RangeVelocity(Block):
    """Each target's range and radial velocity. A receding target has positive velocity."""

    category = "receiver"
    inputs = (Port("in", "targets"),)
    outputs = (Port("range_m", "ranges"), Port("velocity_mps", "velocities"))

    bistatic: bool = param(False, "Give the path's length and its rate of growth.")

    _sizes: tuple[float, float]

    def describe(self, targets: Stream) -> tuple[Stream, Stream]:
        facts = targets.facts
        found = facts.get("delay_origin_found") or facts.get("doppler_origin_found")
        if found and not facts.get("relative"):
            raise InputError(
                "these estimates count from an arbitrary origin. Put a relative block first."
            )
        rates = [
            targets.require(name, "Connect a waveform block upstream.")
            for name in ("n", "sample_rate", "carrier")
        ]
        self._sizes = bin_sizes(*rates, bistatic=self.bistatic)
        per_target = targets.derive(shape=targets.shape[:1], bistatic=self.bistatic)
        return per_target.derive("ranges", unit="m"), per_target.derive("velocities", unit="m/s")

    def work(self, targets: Array) -> tuple[Array, Array]:
        velocity, distance = self._sizes
        return targets[..., 3] * distance, targets[..., 2] * velocity
