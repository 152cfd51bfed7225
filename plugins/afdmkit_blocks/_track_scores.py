"""Tracks against the truth, and against their bound."""

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, metric, param, tracking
from afdmkit.model import Link
from afdmkit_blocks._general import Array
from afdmkit_blocks._moving_targets import MotionBase
from afdmkit_blocks._tracker import STATE_COLUMNS, EstimatorBoundBase

# Within this share of a resolution cell on every axis, an estimator can take two targets for one.
_UNRESOLVED = 0.5
# An RMSE up to this many times its bound counts as reaching it.
_REACHED = 1.2


class PosteriorCrb(EstimatorBoundBase, MotionBase):
    """The posterior CRB: the least error covariance that a tracker can have at every update.

    `in` and `time` come from `moving_targets`. Each measurement enters with the bound of the
    estimator on the `estimates` port. `out` has the bound on each true target's state, (P, D, D),
    and NaN for an absent one. `afdmkit.tracking.posterior_crb` has the equation.

    Examples:
        >>> from afdmkit_blocks import Afdm, Single
        >>> radar = Single().describe(Afdm(sample_rate=15.36e6, carrier=50e9).describe()).facts
        >>> known = dict(radar, noise_variance=0.01, bound="mcrb", updates=4)
        >>> bound = PosteriorCrb(manoeuvre=0)([[[1, 0, 0, 4]]] * 4, [0.0] * 4, **known)
        >>> (bound[:, 0, 0, 0] / bound[0, 0, 0, 0]).round(2).tolist()  # It falls as 1 / updates.
        [1.0, 0.5, 0.33, 0.25]
    """

    category = "bound"
    inputs = (
        Port("in", "targets"),
        Port("time", "times"),
        Port("estimates", "targets", facts_only=True),
    )
    outputs = (Port("out", "covariances"),)

    _updates: int
    _motion: tracking.Motion

    def describe(self, truth: Stream, times: Stream, estimates: Stream) -> Stream:
        self._adopt(estimates)
        estimates.require(facts.NOISE_VARIANCE.name, facts.NOISE_VARIANCE.remedy)
        if impairments := facts.IMPAIRMENTS.get(estimates):
            self.warn(f"this bound is for the link without {' and '.join(impairments)}.")
        self._updates, self._motion = (
            facts.UPDATES.of(truth),
            self.motion(angles=self._link.antennas > 1),
        )
        shape = truth.shape[0], self._motion.size, self._motion.size
        return truth.derive("covariances", float, shape, role="posterior_crb", bound=self._bound)

    def rates(self) -> dict[str, int]:
        return dict.fromkeys(("in", "time", "out"), self._updates)

    def work(self, truth: Array, times: Array) -> Array:
        bounds = []
        for first in range(0, len(truth), self._updates):
            scene = slice(first, first + self._updates)
            covariance, flags = tracking.measurement_covariance(
                truth[scene], self._link, self._bound
            )
            for update, flag in enumerate(flags):
                if flag:
                    self.batch.tag(first + update, "flag", flag)
            bounds.append(tracking.posterior_crb(times[scene], covariance, self._motion))
        return np.where(np.isnan(truth[..., :1, None]), np.nan, np.concatenate(bounds))


class TrackErrors(Block):
    """Score each scene's tracks: GOSPA, and the RMSE beside the posterior CRB.

    GOSPA pairs tracks with targets at each update, by their distance in metres. The RMSE and its
    bound are over those pairs, and `errors` holds each one's error, (P, M). `missed` and `false`
    count targets and tracks per update, and `switches` how often a target changes its track. It
    warns if a scene misses its bound and has two targets within half a resolution cell.

    Examples:
        >>> from afdmkit_blocks import Afdm, Single
        >>> radar = Single().describe(Afdm(sample_rate=15.36e6, carrier=50e9).describe()).facts
        >>> tracks, truth = [[[1, 3.0, 0.0]]], [[[1, 0, 0, 0]]]  # Track 1 is 3 m from the target.
        >>> gospa, missed, *others = TrackErrors()(tracks, truth, **radar, updates=1)
        >>> gospa.tolist(), missed.tolist()
        ([3.0], [0.0])
    """

    category = "metric"
    inputs = (
        Port("in", "tracks"),
        Port("truth", "targets"),
        Port("bound", "covariances", optional=True),
    )
    outputs = (
        *(Port(name, "metric") for name in ("gospa", "missed", "false", "switches")),
        *(Port(name, "metric") for name in ("range_m", "velocity_mps", "angle_deg")),
        *(
            Port(name, "metric")
            for name in ("range_bound_m", "velocity_bound_mps", "angle_bound_deg")
        ),
        Port("errors", "errors"),
    )

    cutoff: float = param(10.0, "A track this far from a target is not its track.", gt=0, unit="m")
    velocity_weight: float = param(
        0.1, "A velocity error counts as the distance that it makes in this time.", ge=0, unit="s"
    )

    _link: Link
    _updates: int

    def describe(self, tracks: Stream, truth: Stream, bound: Stream | None) -> tuple[Stream, ...]:
        if relative := facts.RELATIVE.get(tracks):
            raise InputError(f"{relative}, so they cannot be compared with the truth.")
        rates = {"sample_rate": facts.SAMPLE_RATE.of(tracks), "carrier": facts.CARRIER.of(tracks)}
        self._link, self._updates = link_of(tracks, **rates), facts.UPDATES.of(truth)
        size = len(self._link.columns) - 2
        roles = ["gospa", "missed_targets", "false_tracks", "track_switches"]
        quantities = "range", "velocity", "angle"
        roles += [f"track_{name}_{kind}" for kind in ("rmse", "bound") for name in quantities]
        errors = truth.derive("errors", float, (truth.shape[0], size), role="track_errors")
        return (
            *(metric().derive(role=role) for role in roles),
            errors.derive(columns=list(STATE_COLUMNS[:size])),
        )

    def rates(self) -> dict[str, int]:
        return dict.fromkeys(("in", "truth", "bound", "errors"), self._updates)

    def work(self, tracks: Array, truth: Array, bound: Array | None) -> tuple[Array, ...]:
        true = tracking.measurements(truth, self._link)
        size, scenes = true.shape[-1], (self.batch.count, self._updates)
        pairs = zip(self._points(tracks[..., 1 : 1 + size]), self._points(true), strict=True)
        scores = [tracking.gospa(found, wanted, self.cutoff) for found, wanted in pairs]
        rows = np.array([score.rows for score in scores])[..., None]
        paired = np.where(rows < 0, np.nan, np.take_along_axis(tracks, rows, axis=1))
        errors = paired[..., 1 : 1 + size] - true
        variances = np.full(errors.shape, np.nan)
        if bound is not None:
            variances = np.where(rows < 0, np.nan, bound.diagonal(0, -2, -1)[..., :size])
        terms = np.array([(one.distance, one.missed, one.false) for one in scores])
        distance, missed, false = terms.reshape(*scenes, 3).mean(axis=1).T
        rmse, least = (_root_means(squares, self.batch.count) for squares in (errors**2, variances))
        crowded = self._unresolved(truth).reshape(scenes).any(axis=1)
        if (crowded & (rmse > _REACHED * least)).any():
            self.warn(
                "the tracks miss the posterior CRB in a scene where two targets come within half "
                "a resolution cell, because the estimator cannot always tell such targets apart; "
                "a longer burst or more antennas make the cell smaller."
            )
        return (
            distance,
            missed / (self.cutoff**2 / 2),
            false / (self.cutoff**2 / 2),
            np.array([_switches(numbers) for numbers in paired[..., 0].reshape(*scenes, -1)]),
            *rmse,
            *least,
            errors,
        )

    def _unresolved(self, truth: Array) -> Array:
        """Whether any two targets are too close to be told apart: (T, P, C) to (T,)."""
        points = np.concatenate([truth[..., 2:4], np.sin(np.radians(truth[..., 4:]))], axis=-1)
        firsts, seconds = np.triu_indices(truth.shape[1], 1)
        cells_apart = abs(points[:, firsts] - points[:, seconds]) / self._link.resolution
        return np.asarray((cells_apart < _UNRESOLVED).all(axis=-1).any(axis=-1))

    def _points(self, places: Array) -> Array:
        """[range, velocity, any angle] as a point in metres: the position, and the velocity's."""
        angle = np.radians(places[..., 2]) if places.shape[-1] > 2 else 0
        position = places[..., 0] * np.cos(angle), places[..., 0] * np.sin(angle)
        return np.stack([*position, self.velocity_weight * places[..., 1]], axis=-1)


def _root_means(squares: Array, scenes: int) -> Array:
    """Each scene's RMS in range, velocity and angle, (3, S), or NaN where there is no value."""
    by_scene = squares.reshape(scenes, -1, squares.shape[-1])
    roots = np.full((3, scenes), np.nan)
    with np.errstate(invalid="ignore"):
        means = np.nansum(by_scene, axis=1) / np.isfinite(by_scene).sum(axis=1)
    roots[: squares.shape[-1]] = np.sqrt(means.T)
    return roots


def _switches(numbers: Array) -> float:
    """How often a target's track has another number than the last, in a scene (T, P)."""
    return float(sum(np.count_nonzero(np.diff(own[np.isfinite(own)])) for own in numbers.T))
