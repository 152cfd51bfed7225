"""The bounds, once per scene. A scene where one does not hold gets NaN and a "flag" tag.

A matrix is (4P, 4P), or (5P, 5P) for targets with an angle.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from afdmkit import Port, Stream, bounds, facts, link_of, metric, param
from afdmkit.model import Link, Prior
from afdmkit_blocks._bound_choice import ChosenBoundBase
from afdmkit_blocks._general import Array


def reduced_metric(targets: Stream) -> Stream:
    """The metric that `bounds.reduce` gives for these targets."""
    angle = ["angle"] if targets.shape[-1] > 4 else []
    return metric("gain", "doppler", "delay", *angle, "total")


class _Bound(ChosenBoundBase):
    """A block for one of the functions of `afdmkit.bounds`."""

    inputs = (Port("in", "targets"), Port("link", ("DAFT frames", "time frames"), facts_only=True))
    outputs: ClassVar[Sequence[Port]] = (Port("out", "bound"), Port("reduced", "metric"))
    # As many scenes as the CRB keeps work for, so that the next point of a sweep finds it.
    max_batch = 16
    _roles: ClassVar[Sequence[str]]
    """One for each output."""

    _link: Link
    _blanks: list[Array] | None

    def describe(self, targets: Stream, link: Stream) -> tuple[Stream, ...]:
        link.require(facts.NOISE_VARIANCE.name, "Connect its link port after the noise block.")
        self._link = link_of(link, search_margin=self.search_margin, window=self.window)
        # With no scenes to work on, a bound only checks its settings.
        no_scenes = np.zeros((0, *targets.shape))
        wanted = self._is_wanted(targets, lambda: self._compute(no_scenes))
        if not wanted:
            # The outputs' shapes are the same on any link that has this bound.
            self._link = Link.paper(antennas=self._link.antennas)
        elif impairments := facts.IMPAIRMENTS.get(link):
            self.warn(f"this bound is for the link without {' and '.join(impairments)}.")
        trial = self._compute(no_scenes)[0]
        self._blanks = None if wanted else [_blank(array) for array in trial]
        return tuple(
            reduced_metric(targets).derive(role=role)
            if port.kind == "metric"
            else link.derive(
                port.kinds[0], array.dtype, array.shape[1:], frames_per_scene=1, role=role
            )
            for port, role, array in zip(self.outputs, self._roles, trial, strict=True)
        )

    def work(self, targets: Array) -> tuple[Array, ...]:
        if self._blanks:
            return tuple(blank.repeat(len(targets), axis=0) for blank in self._blanks)
        arrays, flags = self._compute(targets)
        for scene, flag in enumerate(flags):
            if flag:
                self.batch.tag(scene, "flag", flag, ports=self._flagged_ports(flag))
        return arrays

    def _flagged_ports(self, flag: str) -> Sequence[str] | None:
        """The outputs that a flag concerns; None is all of them."""
        return None

    def _compute(self, targets: Array) -> tuple[tuple[Array, ...], tuple[str, ...]]:
        """One array for each output, and each scene's flag."""
        bound = self._bound(targets)
        return (bound.matrix, bounds.reduce(bound)), bound.flags

    def _reduce(self, matrices: Array) -> Array:
        return bounds.reduce(matrices, columns=len(self._link.columns))

    def _bound(self, targets: Array) -> bounds.Bound:
        raise NotImplementedError


class Crb(_Bound):
    """The least error that any unbiased receiver of unknown data can have: the Cramer-Rao bound.

        CRB = F^-1        equations (11) and (12) of the paper

    The data are taken as Gaussian. `in` takes each scene's targets (P, 4), and `link` reads the
    waveform, layout and noise from any frames after the noise block. `out` gives the bound
    (4P, 4P), and `reduced` its sums over targets, with Doppler and delay in square bins.

    Examples:
        >>> import afdmkit
        >>> settings = {"n": 64, "l_max": 3, "targets": [[0.8, 0.5, 0.3, 2.5]], "bounds": "crb"}
        >>> result = afdmkit.run("isac", settings | {"scenes": 1, "frames": 1})
        >>> print(result["crb"].shape, f"{result.metric('crb.total')[0]:.1e}")
        (1, 4, 4) 4.3e-04
    """

    _roles = ("crb", "crb")
    _chosen_as = "crb"

    def _bound(self, targets: Array) -> bounds.Bound:
        return bounds.crb(targets, self._link)


class CrbKnownData(_Bound):
    """The Cramer-Rao bound of a receiver that knows the data, as a radar does.

    It is the inverse of the Fisher matrix averaged over the data, equation (11) of the paper with
    white noise for the covariance. `in` takes each scene's targets (P, 4), and `link` reads the
    waveform, layout and noise from any frames after the noise block. `out` gives the bound
    (4P, 4P), and `reduced` its sums over targets, with Doppler and delay in square bins.

    Examples:
        >>> import afdmkit
        >>> settings = {"n": 64, "l_max": 3, "targets": [[0.8, 0.5, 0.3, 2.5]], "scenes": 1}
        >>> result = afdmkit.run("isac", settings | {"frames": 1, "bounds": "crb_known_data"})
        >>> print(f"{result.metric('crb_known_data.total')[0]:.1e}")
        1.5e-05
    """

    _roles = ("crb_known_data", "crb_known_data")
    _chosen_as = "crb_known_data"

    def _bound(self, targets: Array) -> bounds.Bound:
        return bounds.crb_known_data(targets, None, self._link)


class Mcrb(_Bound):
    """The error of a joint fit that takes the data's echoes for white noise: the Case 1 MCRB.

        MCRB = J^-1 K J^-1        equations (16), (21) and (22) of the paper

    `in` takes each scene's targets (P, 4), and `link` reads the waveform, layout and noise from any
    frames after the noise block. `out` gives the bound (4P, 4P), and `reduced` its sums over
    targets, with Doppler and delay in square bins.

    Examples:
        >>> import afdmkit
        >>> settings = {"n": 64, "l_max": 3, "targets": [[0.8, 0.5, 0.3, 2]], "bounds": "mcrb"}
        >>> result = afdmkit.run("isac", settings | {"scenes": 1, "frames": 1})
        >>> print(result["mcrb"].shape, f"{result.metric('mcrb.total')[0]:.1e}")
        (1, 4, 4) 9.8e-04
    """

    _roles = ("mcrb", "mcrb")
    _chosen_as = "mcrb"

    def _bound(self, targets: Array) -> bounds.Bound:
        return bounds.mcrb(targets, self._link)


class SequentialBounds(_Bound):
    """The bias and the bounds of a receiver that finds one target at a time: the paper's Case 2.

        LB_i = MCRB_i + b_i b_i^T        equations (26) and (30) of the paper

    `in` takes each scene's targets (P, 4), and `link` reads the waveform, layout and noise from any
    frames after the noise block. The outputs are in step order, with Doppler and delay in bins:

    - `pseudotrue` (P, 4) is what each step finds without noise or data, `target_of_step` (P,) is
      its true target, and `bias` (P, 4) is b_i, the true target minus the pseudotrue one.
    - `mcrb` and `lb` (P, 4, 4) bound each step's covariance and MSE. `propagated` and
      `propagated_mse` (4P, 4P) add the errors that each step hands on to the next.
    - The `_reduced` ports and `squared_bias` give sums over the targets.
    - `gain_bias_parts` (P, 3, 2) holds Re and Im of what earlier targets, later targets and the
      step's own offset add to the gain's bias.

    A near tie takes away only `mcrb` and `propagated`, from the tied step on.

    Examples:
        >>> import afdmkit
        >>> scene = [[0.3, 0.2, -0.5, 1], [0.8, 0.5, 0.3, 2]]
        >>> settings = {"n": 64, "l_max": 3, "targets": scene, "scenes": 1, "frames": 1}
        >>> result = afdmkit.run("isac", settings | {"bounds": "lb"})
        >>> print(result["target_of_step"][0], f"{result.metric('lb.total')[0]:.3f}")
        [1 0] 0.010
    """

    outputs = (
        Port("lb", "bound"),
        Port("mcrb", "bound"),
        Port("propagated", "bound"),
        Port("propagated_mse", "bound"),
        Port("lb_reduced", "metric"),
        Port("mcrb_reduced", "metric"),
        Port("propagated_reduced", "metric"),
        Port("propagated_mse_reduced", "metric"),
        Port("squared_bias", "metric"),
        Port("pseudotrue", "targets"),
        Port("target_of_step", "indices"),
        Port("bias", "errors"),
        Port("gain_bias_parts", "errors"),
    )
    _roles = (
        *("lb", "case2_mcrb", "propagated", "propagated_mse") * 2,
        "case2_squared_bias",
        "pseudotrue",
        "target_of_step",
        "case2_bias",
        "gain_bias_parts",
    )
    _chosen_as = "lb"

    prior: Prior = param("none", "What the receiver knows; set it as the estimator's.")
    keep_flagged: bool = param(
        False, "Keep the equations' numbers for flagged scenes, as the paper does."
    )

    def _flagged_ports(self, flag: str) -> Sequence[str] | None:
        variances = "mcrb", "propagated", "mcrb_reduced", "propagated_reduced"
        return variances if flag.startswith("near tie") else None

    def _compute(self, targets: Array) -> tuple[tuple[Array, ...], tuple[str, ...]]:
        found = bounds.sequential_bounds(
            targets, self._link, self.prior, keep_flagged=self.keep_flagged
        )
        by_step, stacked = (found.lb, found.mcrb), (found.propagated, found.propagated_mse)
        reduced = [self._reduce(matrices).sum(axis=1) for matrices in by_step]
        reduced += [self._reduce(matrix) for matrix in stacked]
        reduced += [bounds.reduce_squares(found.bias**2)]
        split = np.stack([found.gain_bias_earlier, found.gain_bias_later, found.gain_bias_own], -1)
        parts = np.stack([split.real, split.imag], axis=-1)
        steps = (found.pseudotrue, found.target_of_step, found.bias, parts)
        return (*by_step, *stacked, *reduced, *steps), found.flags


def _blank(items: Array) -> Array:
    """One item like these that holds no value."""
    return np.full((1, *items.shape[1:]), np.nan if items.dtype.kind == "f" else -1, items.dtype)
