"""From estimates to tracks."""

from typing import Any

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, param, tracking
from afdmkit.model import MAX_TARGETS, Link
from afdmkit_blocks._general import Array
from afdmkit_blocks._moving_targets import MotionBase

STATE_COLUMNS = ("range_m", "velocity_mps", "angle_deg", "angle_rate_deg_s")
# Where a target's row holds the delay and the Doppler, which are a measurement's first two parts.
_TARGET_COLUMNS = (3, 2)
# Fewer measurements than this say little about whether tracks hold.
_FEWEST_TO_JUDGE = 30


class FrameTimes(Block):
    """Each frame's time in seconds, from its position in the recording and the samples lost.

        time = (position / decimation + samples lost so far) / sample_rate

    `in` takes the synchroniser's `start`, and `frames` only gives the sample rate.

    Examples:
        >>> FrameTimes()([0, 500, 2000], sample_rate=1000.0).tolist()
        [0.0, 0.5, 2.0]
    """

    category = "receiver"
    inputs = (Port("in", "positions"), Port("frames", "time frames", facts_only=True))
    outputs = (Port("out", "times"),)
    state_scope = "stream"

    _rate: float
    _decimation: float
    _lost: float

    def describe(self, starts: Stream, frames: Stream) -> Stream:
        self._rate, self._decimation = facts.SAMPLE_RATE.of(frames), facts.DECIMATION.get(frames, 1)
        return Stream("times", float, role="time", unit="s", burst=facts.BURST.get(frames))

    def start(self) -> None:
        self._lost = 0

    def work(self, starts: Array) -> Array:
        lost = np.full(len(starts), float(self._lost))
        for tag in self.batch.tags:
            if tag.key == "lost" and isinstance(tag.value, int | float):
                lost[tag.position :] += tag.value
                self._lost += tag.value
        return np.asarray((starts / self._decimation + lost) / self._rate)


class DropFlagged(Block):
    """Turn the targets of every flagged item into rows of NaN, which a tracker counts as misses.

    Both ports carry targets, (P, 4 or 5). Items with no flag pass unchanged.

    Examples:
        >>> DropFlagged()([[[1.0, 0.0, 0.2, 4.0]]]).tolist()
        [[[1.0, 0.0, 0.2, 4.0]]]
    """

    category = "receiver"
    inputs = (Port("in", "targets"),)
    outputs = (Port("out", "targets"),)

    def work(self, targets: Array) -> Array:
        trusted = targets.copy()
        trusted[[tag.position for tag in self.batch.tags if tag.key == "flag"]] = np.nan
        return trusted


class EstimatorBoundBase(Block):
    """The base of blocks that use the bound which an estimator reaches."""

    category = "radar"

    search_margin: float = param(0.5, "As the estimator's.", ge=0, unit="bins")
    window: bool = param(False, "As the estimator's.")

    _link: Link
    _bound: str

    def _adopt(self, estimates: Stream) -> None:
        """Take the link and the name of the bound from the estimates' description."""
        self._link = link_of(
            estimates,
            search_margin=self.search_margin,
            window=self.window,
            sample_rate=facts.SAMPLE_RATE.of(estimates),
            carrier=facts.CARRIER.of(estimates),
        )
        bound = facts.BOUND.get(estimates)
        if bound is None:
            raise InputError(
                "no bound belongs to these estimates, so their covariance is unknown. Take them "
                "from an estimator, such as joint or known_data."
            )
        if bound == "lb":
            self.warn(
                "the sequential estimator is biased, and the MCRB that stands in for its "
                "covariance leaves that out. Tracks hold better with estimator = joint."
            )
        self._bound = "mcrb" if bound == "lb" else bound


class Measurements(EstimatorBoundBase):
    """Estimates as a tracker's measurements, each with the covariance of its estimator's bound.

    `in` takes estimates (P, 4 or 5). `time` comes from `frame_times` or `moving_targets`, and a
    receiver gives each frame's `noise` variance. `out` has rows [range, velocity, any angle] in m,
    m/s and degrees, (P, M), `covariance` has the bound at the estimates, (P, M, M), and `at` has
    the time in seconds.

    Examples:
        >>> from afdmkit_blocks import Afdm, Single
        >>> radar = Single().describe(Afdm(sample_rate=15.36e6, carrier=50e9).describe()).facts
        >>> known = dict(radar, noise_variance=0.01, bound="mcrb")
        >>> values, covariance, at = Measurements()([[[1, 0, 0.1, 4]]], [0.0], **known)
        >>> values.round().tolist(), covariance.shape
        ([[[39.0, 18.0]]], (1, 1, 2, 2))
    """

    inputs = (
        Port("in", "targets"),
        Port("time", "times"),
        Port("noise", "variances", optional=True),
    )
    outputs = (Port("out", "measurements"), Port("covariance", "covariances"), Port("at", "times"))

    every: int = param(1, "Use the last estimate of every so many.", ge=1, le=10**5)
    inflation: float = param(1.0, "Multiplies the covariance, for what the model lacks.", gt=0)
    bistatic: bool = param(False, "Give the path's length and its rate of growth.")

    _times_per_estimate: int
    _relative: list[int]

    def describe(
        self, estimates: Stream, times: Stream, noise: Stream | None
    ) -> tuple[Stream, ...]:
        self._adopt(estimates)
        if noise is None:
            estimates.require(facts.NOISE_VARIANCE.name, "Connect the synchroniser's to `noise`.")
        found = facts.DELAY_ORIGIN_FOUND.get(estimates), facts.DOPPLER_ORIGIN_FOUND.get(estimates)
        self._relative = [column for column in (0, 1) if found[column]]
        if self._relative and not facts.RELATIVE.get(estimates):
            raise InputError(
                "these estimates count from an arbitrary origin. Put a relative block first."
            )
        if self._relative:
            self.warn(
                f"{facts.RELATIVE.of(estimates)}, so tracks hold only if that path stands still, "
                "as the direct one between the antennas does."
            )
        self._times_per_estimate = facts.BURST.get(times, 1)
        count, size = estimates.shape[0], estimates.shape[1] - 2
        values = estimates.derive("measurements", shape=(count, size), bistatic=self.bistatic)
        return (
            values.derive(role="measurements", columns=list(STATE_COLUMNS[:size])),
            values.derive("covariances", shape=(count, size, size)),
            times.derive(burst=None),
        )

    def rates(self) -> dict[str, int]:
        per_estimate = {"in": 1, "time": self._times_per_estimate, "noise": self._link.burst}
        return {port: count * self.every for port, count in per_estimate.items()}

    def work(self, estimates: Array, times: Array, noise: Array | None) -> tuple[Array, ...]:
        last = slice(self.every - 1, None, self.every)
        if noise is not None:
            noise = noise.reshape(-1, self._link.burst)[last].mean(axis=1)
        targets = estimates[last]
        joint, flags = tracking.measurement_covariance(
            self._centred(targets),
            self._link,
            self._bound,
            noise_variance=noise,
            bistatic=self.bistatic,
        )
        for item, flag in enumerate(flags):
            if flag:
                self.batch.tag(item, "flag", flag)
        values = tracking.measurements(targets, self._link, bistatic=self.bistatic)
        covariance = np.einsum("tpipj->tpij", joint) * self.inflation
        for column in self._relative:
            # The path that the others count from adds its own error to theirs.
            origin = np.nan_to_num(abs(values[..., column]), nan=np.inf).argmin(axis=1)
            variances = covariance[..., column, column]
            variances += np.take_along_axis(variances, origin[:, None], axis=1)
        return values, covariance, times[:: self._times_per_estimate][last]

    def _centred(self, targets: Array) -> Array:
        """Relative estimates may lie outside the search box, where there is no bound."""
        centred = targets.copy()
        for column in self._relative:
            places = centred[..., _TARGET_COLUMNS[column]]
            middle = (np.fmin.reduce(places, axis=1) + np.fmax.reduce(places, axis=1)) / 2
            box_middle = (self._link.l_max / 2, 0)[column]
            places += box_middle - middle[:, None]
        return centred


class KalmanTracker(MotionBase):
    """A Kalman tracker with gating, assignment, birth and death. It starts afresh in each scene.

    It takes the three outputs of `measurements`. Each row of `out` is a confirmed track: its
    number and its state, which is range, velocity and, with antennas, angle and angle rate. Rows
    of NaN fill the rest of `count`. `covariance` has each state's, (count, D, D). A gap of unknown
    length ends all tracks.

    Examples:
        >>> import numpy as np
        >>> measured, noise = [[[50, 10]], [[60, 10]], [[70, 10]]], [[np.eye(2)]] * 3
        >>> tracks, covariance = KalmanTracker()(measured, noise, [0.0, 1.0, 2.0])
        >>> tracks[-1, 0].tolist()
        [1.0, 70.0, 10.0]
    """

    inputs = (Port("in", "measurements"), Port("noise", "covariances"), Port("time", "times"))
    outputs = (Port("out", "tracks"), Port("covariance", "covariances"))
    state_scope = "scene"

    gate: float = param(
        0.9999, "The chance that a target's measurement is in its gate.", gt=0, le=1
    )
    confirm: int = param(3, "Measurements that a new track needs before it is reported.", ge=1)
    drop: int = param(3, "Misses in a row that end a track.", ge=1)
    count: int = param(12, "The most tracks to report.", ge=1, le=4 * MAX_TARGETS)

    _motion: tracking.Motion
    _tracker: tracking.KalmanTracker
    _offered: int
    _taken: int

    def describe(self, measurements: Stream, noise: Stream, times: Stream) -> tuple[Stream, Stream]:
        if measurements.shape[1:] not in ((2,), (3,)):
            raise InputError(f"it takes rows [range, velocity, any angle], not {measurements}.")
        self._motion = self.motion(angles=measurements.shape[1] == 3)
        self.start()
        size = self._motion.size
        tracks = measurements.derive("tracks", float, (self.count, 1 + size), role="tracks")
        return (
            tracks.derive(columns=["number", *STATE_COLUMNS[:size]]),
            tracks.derive("covariances", shape=(self.count, size, size), columns=None),
        )

    def start(self) -> None:
        rules: dict[str, Any] = {"gate": self.gate, "confirm": self.confirm, "drop": self.drop}
        self._tracker = tracking.KalmanTracker(self._motion, **rules)
        self._offered = self._taken = 0

    def work(self, measurements: Array, noise: Array, times: Array) -> tuple[Array, Array]:
        tags, size = self.batch.tags, self._motion.size
        adrift = {tag.position for tag in tags if tag.key == "gap" and tag.value is None}
        rows = np.full((len(times), self.count, 1 + size), np.nan)
        covariance = np.full((len(times), self.count, size, size), np.nan)
        for item, time in enumerate(times.tolist()):
            if item in adrift:
                self._tracker.forget()
            tracks = self._tracker.update(time, measurements[item], noise[item])
            self._offered += np.isfinite(measurements[item, :, 0]).sum()
            self._taken += (tracks.rows >= 0).sum()
            shown = min(len(tracks.numbers), self.count)
            if shown < len(tracks.numbers):
                self.warn(f"there are more than {shown} tracks, so the newest are left out.")
            rows[item, :shown] = np.column_stack([tracks.numbers, tracks.states])[:shown]
            covariance[item, :shown] = tracks.covariances[:shown]
        return rows, covariance

    def finish(self) -> None:
        if self._offered >= _FEWEST_TO_JUDGE * self.confirm and self._taken < self._offered / 2:
            self.warn(
                "most measurements joined no track. If they are targets, raise manoeuvre or "
                "inflation; if they are noise, lower false_alarm."
            )
