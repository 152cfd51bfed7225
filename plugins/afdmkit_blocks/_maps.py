"""Range-Doppler maps, and detection on them."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from afdmkit import Block, Fact, InputError, Port, Stream, facts, link_of, maps, param
from afdmkit.maps import Window
from afdmkit.model import MAX_TARGETS
from afdmkit.tracking import measurements
from afdmkit_blocks._general import Array

MAP = Fact("map", Block, "The block that made a map.", remedy="Connect a map block upstream of it.")


class _Map(Block):
    category = "radar"
    inputs: ClassVar[Sequence[Port]] = (Port("in", "DAFT frames"),)
    outputs = (Port("out", "maps"),)
    releases_gil = True

    range_window: Window = param("hann", "Lowers the sidelobes in range.")
    doppler_window: Window = param("hann", "Lowers the sidelobes in velocity.")
    padding: int = param(2, "Grid points in a resolution cell, along each axis.", ge=1, le=16)
    remove_clutter: bool = param(False, "Subtract every echo that stands still.")
    bistatic: bool = param(False, "The axes are the path's length and its rate of growth.")

    _mapper: maps.RangeDoppler

    def mapper(self, stream: Stream) -> maps.RangeDoppler:
        """What makes this block's maps, for the link that a stream describes."""
        return maps.RangeDoppler(
            link_of(stream),
            known_data=any(port.name == "sent" for port in self.inputs),
            range_window=self.range_window,
            doppler_window=self.doppler_window,
            padding=self.padding,
            remove_clutter=self.remove_clutter,
            bistatic=self.bistatic,
        )

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        if facts.INDEPENDENT_FRAMES.get(frames):
            raise InputError(
                "these frames are independent trials, whose phase restarts, so every target would "
                "seem to stand still. Set the channel's burst, or run the `map` flowgraph."
            )
        self._mapper = mapper = self.mapper(frames)
        link, rate = mapper.link, facts.SAMPLE_RATE.of(frames)
        range_cell = mapper.ranges[self.padding] - mapper.ranges[0]
        burst_seconds = link.burst * link.period * link.n / rate
        speed = range_cell / burst_seconds
        if speed < mapper.velocities[-1]:
            self.warn(f"a target faster than {speed:.3g} m/s crosses a range cell during a burst.")
        if per_scene := facts.FRAMES_PER_SCENE.get(frames):
            frames = frames.derive(frames_per_scene=per_scene // link.burst)
        axes: dict[str, Any] = {"map_ranges": mapper.ranges, "map_velocities": mapper.velocities}
        return frames.derive(
            "maps", np.complex64, mapper.shape, role="map", map=self, bistatic=self.bistatic, **axes
        ).derive(noise_variance=None)

    def rates(self) -> dict[str, int]:
        return {port.name: self._mapper.link.burst for port in self.inputs}

    def work(self, frames: Array, sent: Array | None = None) -> Array:
        return self._mapper(frames, sent)


class PilotMap(_Map):
    """Each burst's range-Doppler map, from the pilot alone.

    It takes demodulated frames, in the bursts of the channel or the synchroniser. It gives one map
    of complex gains for each burst, (velocities, ranges), or with several antennas one for each.
    A lone target's peak is its gain. `afdmkit.maps.RangeDoppler` has the equation.

    Examples:
        >>> import afdmkit
        >>> scene = {"n": 64, "k_nu": 1, "burst": 16, "frames": 16, "targets": [[0.5, 0, 0, 4]]}
        >>> capture = afdmkit.run("map", scene | {"map": "pilot_map", "snr_db": 20}, workers=1)
        >>> round(float(abs(capture["map"]).max()), 1)
        0.5
    """


class KnownDataMap(_Map):
    """Each burst's range-Doppler map, from the whole sent frame, as in monostatic sensing.

    It is `pilot_map` with the frames that were sent, (N,), on the port `sent`. The data then add
    to a target's peak, where they would disturb it.

    Examples:
        >>> import afdmkit
        >>> scene = {"n": 64, "k_nu": 1, "burst": 16, "frames": 16, "targets": [[0.5, 0, 0, 4]]}
        >>> capture = afdmkit.run("map", scene | {"map": "known_data_map", "snr_db": 20}, workers=1)
        >>> round(float(abs(capture["map"]).max()), 2)
        0.5
    """

    inputs = (*_Map.inputs, Port("sent", "DAFT frames"))


class Cfar(Block):
    """The targets of each map, strongest first, found at a constant false alarm rate.

    A target is a peak that passes its threshold and is no sidelobe of a higher one. `out` has
    `count` rows [Re h, Im h, k, l, any angle] for each map, and rows of NaN fill what is not
    found. `peaks` has the same as [range, velocity, any angle], in m, m/s and degrees.

    Examples:
        >>> import afdmkit
        >>> target = {"gain": 1, "range_m": 30, "velocity_mps": 20}
        >>> scene = {"n": 64, "k_nu": 1, "burst": 32, "frames": 32, "targets": [target]}
        >>> capture = afdmkit.run("map", scene | {"snr_db": 20}, workers=1)
        >>> capture["peaks"][0, 0].round().tolist()
        [30.0, 20.0]
    """

    category = "radar"
    inputs = (Port("in", "maps"),)
    outputs = (Port("out", "targets"), Port("peaks", "measurements"))
    releases_gil = True

    false_alarm: float = param(
        1e-6, "The chance that noise passes in one cell.", ge=1e-30, le=0.5, changeable=True
    )
    method: Literal["os", "ca"] = param("os", "Ordered statistic, or cell averaging.")
    training: int = param(32, "The most cells in which to measure the noise.", ge=3, le=256)
    count: int = param(16, "The most targets to report.", ge=1, le=MAX_TARGETS)

    _cfar: maps.Cfar

    def describe(self, cells: Stream) -> tuple[Stream, Stream]:
        maker: Any = MAP.of(cells)
        mapper = maker.mapper(cells)
        self._cfar = maps.Cfar(mapper, self.false_alarm, method=self.method, training=self.training)
        shape = self.count, len(mapper.link.columns)
        targets = cells.derive("targets", float, shape, role="estimates", estimator=Cfar.name)
        targets = targets.derive(false_alarm=self.false_alarm, map_ranges=None, map_velocities=None)
        return targets, targets.derive(
            "measurements", shape=(self.count, shape[1] - 2), role="peaks"
        )

    def work(self, cells: Array) -> tuple[Array, Array]:
        targets = self._cfar.targets(cells, self.count + 1)
        for burst in np.flatnonzero(np.isfinite(targets[:, -1, 0])).tolist():
            self.batch.tag(burst, "flag", f"there are more than {self.count} targets; raise count")
        mapper, targets = self._cfar.mapper, targets[:, :-1]
        return targets, measurements(targets, mapper.link, bistatic=mapper.bistatic)
