"""Targets that move through a scene."""

import zlib
from pathlib import Path
from typing import Literal

import numpy as np
import scipy

from afdmkit import Block, InputError, Port, Stream, facts, link_of, param
from afdmkit.formats import read_table
from afdmkit.model import MAX_TARGETS, Link, bin_sizes
from afdmkit.tracking import Motion
from afdmkit_blocks._general import Array

_NEEDED, _OPTIONAL = {"time_s", "range_m"}, {"target", "velocity_mps", "gain", "angle"}
_ALIASES = {"time": "time_s", "angle_deg": "angle"}
_COLUMNS = "time_s and range_m, and may have target, velocity_mps, gain and angle"
# Times that differ by less than this share of the interval are the same.
_SAME_TIME = 1e-6
# A random target appears and leaves within this share of a scene from its ends, so that every
# target is there in the middle.
_TURNOVER_SPAN = 0.4
# A speed that was rounded may pass k_max by this factor: the paper's Table I gives 1.0007 for 1.
_ROUNDED_SPEED = 1.01
# A tracker's default gate reaches 4.3 standard deviations. A jump in velocity that falls on an
# update counts twice, as the range does not move with it, so half of that can leave the gate.
_SHARP_TURN = 2.15


class MotionBase(Block):
    """The base of blocks that must agree on how targets move."""

    category = "radar"

    manoeuvre: float = param(1.0, "The RMS change of velocity in one second.", ge=0, unit="m/s")
    angle_manoeuvre: float = param(1.0, "Likewise for the angle's rate.", ge=0, unit="degrees/s")
    angle_rate: float = param(5.0, "The RMS angle rate of a new target.", ge=0, unit="degrees/s")

    def motion(self, *, angles: bool) -> Motion:
        """The motion that this block's parameters describe, with or without `angles`."""
        return Motion(
            self.manoeuvre,
            angles=angles,
            angle_manoeuvre=self.angle_manoeuvre,
            angle_rate=self.angle_rate,
        )


class MovingTargets(MotionBase):
    """Targets that move through a scene, appear and vanish, at random or along waypoints.

    For each of a scene's `updates`, `out` has rows [Re h, Im h, k, l, any angle] and `time` has the
    time in seconds. A target that is absent is a row of NaN. Random ones have a gain of
    1 / sqrt(P) and a nearly constant velocity, and vanish when they leave the search box. A table
    gives waypoints, and each target exists from its first to its last. The phase of a gain follows
    the range.

    Examples:
        >>> from afdmkit_blocks import Afdm
        >>> radar = Afdm(sample_rate=15e6, carrier=50e9).describe().facts
        >>> path = [{"time_s": 0, "range_m": 20}, {"time_s": 2, "range_m": 60}]
        >>> truth, times = MovingTargets(targets=path, scenes=1, updates=3, interval=1)(**radar)
        >>> truth[:, 0, 3].round(1).tolist()  # The delay, in samples of 10 m
        [2.0, 4.0, 6.0]
    """

    inputs = (Port("in", ("waveform", "layout"), facts_only=True),)
    outputs = (Port("out", "targets"), Port("time", "times"))

    targets: int | list[dict[str, float]] | str = param(
        3, f"A count, or waypoints as tables or a CSV file. They need {_COLUMNS}.", path=True
    )
    scenes: int | Literal["endless"] = param(10, "Scenes to give.", ge=1, le=10**9)
    updates: int = param(60, "Measurements in a scene.", ge=1, le=10**5)
    interval: float = param(0.05, "From one update to the next.", gt=0, unit="s")
    speed_mps: float = param(20.0, "Random targets start with up to this speed.", ge=0, unit="m/s")
    turnover: float = param(
        0.3, "The chance that a random target appears late, and that it leaves early.", ge=0, le=1
    )
    antennas: int = param(1, "With several, rows end in the angle.", ge=1)
    max_angle: float = param(
        45.0, "Random targets start within this of broadside.", ge=0, le=90, unit="degrees"
    )

    _link: Link
    _bins: tuple[float, float]
    _cycles_per_sample: float
    _scene: Array

    def describe(self, waveform: Stream) -> tuple[Stream, Stream]:
        self._link = link_of(waveform)
        rate, carrier = facts.SAMPLE_RATE.of(waveform), facts.CARRIER.of(waveform)
        self._bins, self._cycles_per_sample = bin_sizes(self._link.n, rate, carrier), carrier / rate
        marks = {}
        if isinstance(self.targets, int):
            count = self.targets
            if self.speed_mps > self._link.k_max * self._bins[0]:
                raise InputError(
                    f"k_max allows {self._link.k_max * self._bins[0]:.3g} m/s, and speed_mps is "
                    f"{self.speed_mps:g}. Lower it, or raise k_max."
                )
        else:
            self._scene = self._from_waypoints()
            count, marks["targets_crc32"] = self._scene.shape[1], zlib.crc32(self._scene.tobytes())
        if not 1 <= count <= MAX_TARGETS:
            raise InputError(f"a scene has 1 to {MAX_TARGETS} targets, not {count}.")
        shape = count, 4 + (self.antennas > 1)
        truth = waveform.derive("targets", float, shape, role="truth", **marks)
        return truth.derive(updates=self.updates), Stream("times", float, role="time", unit="s")

    def limit(self) -> int | None:
        return None if self.scenes == "endless" else self.scenes

    def rates(self) -> dict[str, int]:
        return {"out": self.updates, "time": self.updates}

    def rounds_per_scene(self) -> int:
        return 1

    def work(self) -> tuple[Array, Array]:
        times = np.tile(self._times, self.batch.count)
        if not isinstance(self.targets, int):
            return np.tile(self._scene, (self.batch.count, 1, 1)), times
        return np.concatenate(self.batch.draw(self._draw)), times

    @property
    def _times(self) -> Array:
        return self.interval * np.arange(self.updates)

    def _draw(self, rng: np.random.Generator, scenes: int) -> Array:
        """Random scenes, (scenes, updates, P, C)."""
        assert isinstance(self.targets, int)
        shape, motion = (scenes, self.targets), self.motion(angles=self.antennas > 1)
        velocity = rng.uniform(-self.speed_mps, self.speed_mps, shape)
        # The middle of each path lies where, if it can, the whole of it fits inside the box.
        half, far = velocity * self._times[-1] / 2, self._link.l_max * self._bins[1]
        room = np.minimum(abs(half), far / 2)
        first = [rng.uniform(room, far - room) - np.sign(half) * room, velocity]
        first += [rng.uniform(-self.max_angle, self.max_angle, shape)]
        first += [rng.normal(0, self.angle_rate, shape)]
        states = motion.simulate(np.stack(first[: motion.size], axis=-1), self._times, rng)
        gains = np.exp(2j * np.pi * rng.random(shape)) / np.sqrt(self.targets)
        rows = self._rows(gains, states[..., : motion.measured])
        late, early = rng.uniform(0, _TURNOVER_SPAN, (2, *shape))
        comes, goes = rng.random((2, *shape)) < self.turnover
        progress = np.linspace(0, 1, self.updates)[:, None, None]
        gone = np.logical_or.accumulate(self._outside(rows))
        rows[gone | (comes & (progress < late)) | (goes & (progress > 1 - early))] = np.nan
        return rows.swapaxes(0, 1)

    def _rows(self, gains: Array, places: Array) -> Array:
        """Gains (...) and [range, velocity, any angle] (..., M) to rows (..., C)."""
        doppler, delay = places[..., 1] / self._bins[0], places[..., 0] / self._bins[1]
        gains = gains * np.exp(-2j * np.pi * self._cycles_per_sample * delay)
        rows = np.stack([gains.real, gains.imag, doppler, delay], axis=-1)
        return np.concatenate([rows, places[..., 2:]], axis=-1)

    def _outside(self, rows: Array) -> Array:
        """Whether each row (..., C) has left the search box, (...)."""
        outside = (abs(rows[..., 2]) > _ROUNDED_SPEED * self._link.k_max) | (rows[..., 3] < 0)
        outside |= (rows[..., 3] > self._link.l_max) | (abs(rows[..., 4:]) >= 90).any(axis=-1)
        return np.asarray(outside)

    def _from_waypoints(self) -> Array:
        """The scene (updates, P, C) that the table describes."""
        table, times = self._table(), self._times
        labels = table.get("target", 0 * table["time_s"])
        if len(np.unique(labels)) > MAX_TARGETS:
            raise InputError(f"a scene has 1 to {MAX_TARGETS} targets. This table has more.")
        if table["time_s"].max() > times[-1] + (1 + _SAME_TIME) * self.interval:
            self.warn(
                f"the table runs to {table['time_s'].max():g} s, and the scene ends at "
                f"{times[-1]:g} s. Raise updates or interval to see the rest."
            )
        paths = []
        for label in np.unique(labels):
            own = np.flatnonzero(labels == label)
            own = own[table["time_s"][own].argsort()]
            path = self._path({name: column[own] for name, column in table.items()}, label)
            if (outside := self._outside(path)).any():
                raise InputError(
                    f"at {times[outside.argmax()]:g} s, target {label:g} is outside 0 to "
                    f"{self._link.l_max * self._bins[1]:.4g} m, "
                    f"+-{self._link.k_max * self._bins[0]:.4g} m/s or +-90 degrees. Move it, or "
                    "raise max_range_m or max_speed_mps."
                )
            paths.append(path)
        return np.stack(paths, axis=1)

    def _path(self, points: dict[str, Array], label: float) -> Array:
        """One target's rows (updates, C). With velocities its range is cubic, and else linear."""
        times, known, ranges = self._times, points["time_s"], points["range_m"]
        if len(known) < 2 or not np.diff(known).all():
            raise InputError(
                f"target {label:g} needs two or more rows, each at a time of its own. A column "
                "named target tells several targets apart."
            )
        if "velocity_mps" in points:
            curve = scipy.interpolate.CubicHermiteSpline(known, ranges, points["velocity_mps"])
            places = [curve(times), curve(times, 1)]
        else:
            velocities = np.diff(ranges) / np.diff(known)
            leg = np.searchsorted(known[1:-1], times, "right")
            places = [np.interp(times, known, ranges), velocities[leg]]
            self._check_turns(velocities[leg], label)
        places += [np.interp(times, known, points["angle"])] if "angle" in points else []
        gains = np.interp(times, known, points.get("gain", np.ones(len(known))))
        rows, slack = self._rows(gains, np.stack(places, axis=-1)), _SAME_TIME * self.interval
        rows[(times < known[0] - slack) | (times > known[-1] + slack)] = np.nan
        if np.isnan(rows).all():
            self.warn(f"target {label:g} exists at none of the updates, which start at 0 s.")
        return rows

    def _check_turns(self, velocities: Array, label: float) -> None:
        """Warn if a target's velocities (updates,) jump by more than `manoeuvre` explains."""
        jumps = abs(np.diff(velocities))
        allowed = _SHARP_TURN * self.manoeuvre * np.sqrt(self.interval)
        sharp = (jumps > allowed) & ~np.isclose(velocities[1:], velocities[:-1])
        if sharp.any():
            first = sharp.argmax()
            self.warn(
                f"at {self._times[first + 1]:g} s, the velocity of target {label:g} jumps by "
                f"{jumps[first]:.3g} m/s, more than manoeuvre = {self.manoeuvre:g} allows. "
                "Its track may break there, and miss the bound. Raise manoeuvre, or add the "
                "column velocity_mps for a smooth path."
            )

    def _table(self) -> dict[str, Array]:
        """The waypoints' checked columns, by their standard names."""
        if isinstance(self.targets, list):
            rows = self.targets
            if not rows or any(row.keys() != rows[0].keys() for row in rows):
                raise InputError(f"all waypoints must have the same keys. They need {_COLUMNS}.")
            given = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
        else:
            numeric = _NEEDED | _OPTIONAL | _ALIASES.keys()
            given = read_table(Path(str(self.targets)), numeric=numeric, warn=self.warn)
        table = {_ALIASES.get(name.lower(), name.lower()): row for name, row in given.items()}
        if not _NEEDED <= table.keys() <= _NEEDED | _OPTIONAL or len(table) < len(given):
            raise InputError(f"waypoints need {_COLUMNS}; these have {', '.join(given)}.")
        if ("angle" in table) != (self.antennas > 1):
            raise InputError("waypoints have an angle if, and only if, there are several antennas.")
        if not np.isfinite(list(table.values())).all():
            raise InputError("waypoints must be finite; these hold NaN or infinity.")
        return table
