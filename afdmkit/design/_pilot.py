"""Pilots designed for a low bias of the sequential estimator, and how they are scored."""

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Indices, Real, blas_threads
from afdmkit._errors import InputError, unknown
from afdmkit.bounds import mcrb, sequential_bounds
from afdmkit.design._checks import check_link, check_settings
from afdmkit.design._objective import BiasObjective
from afdmkit.design._peaks import PeakLimited, Peaks
from afdmkit.design._search import STEPS, Candidate, Objective, PilotSearch
from afdmkit.model import Layout, Link, random_targets, zadoff_chu
from afdmkit.search._ambiguity import alias_warning

Delays = Literal["mixed", "whole", "fractional"]

# The search sees enough scenes to fill its grid of offsets. Fewer, unseen ones score its result.
_DESIGN_SCENES = 2000
_CHECK_SCENES = 400
# A mild penalty on the PAPR lets the search roam, and ever stiffer ones then enforce the limit.
_PEAK_WEIGHTS = (1e2, 1e3, 1e4, 1e5, 1e6, 1e7)
# Only the winner is polished, so it can have ten times the steps.
_POLISHING_STEPS = 10 * STEPS


@dataclass(frozen=True)
class PilotScore:
    """How a pilot does on random scenes that took no part in the search.

    Attributes:
        squared_bias: The median over those scenes of the function `squared_bias`.
        mcrb: The median trace of the Case 1 MCRB, which is infinite if the pilot has aliases.
        papr_db: The peak-to-average power ratio of the pilot alone, in dB.

    Examples:
        >>> from afdmkit.design import PilotScore
        >>> comb, designed = PilotScore(0.02, 1e-3, 6.0), PilotScore(0.005, 1.1e-3, 4.0)
        >>> comb.squared_bias / designed.squared_bias
        4.0
    """

    squared_bias: float
    mcrb: float
    papr_db: float


@dataclass(frozen=True, eq=False)
class PilotDesign:
    """A designed pilot, as `Layout.place` takes it, and how it compares with Zadoff-Chu.

    Attributes:
        indices: The pilots' subcarriers in rising order, shape (length,).
        values: The pilot symbols at unit mean power, shape (length,).
        score: How this pilot does.
        zadoff_chu: How the uniform Zadoff-Chu comb of equal length and energy does.

    Examples:
        >>> from afdmkit.design import design_pilot
        >>> from afdmkit.model import Link
        >>> design = design_pilot(Link.paper(n=32, l_max=2, k_nu=1), 4, positions=False)
        >>> design.indices.tolist(), round(float((abs(design.values) ** 2).mean()), 6)
        ([0, 8, 16, 24], 1.0)
    """

    indices: Indices
    values: Complex
    score: PilotScore
    zadoff_chu: PilotScore

    @property
    def papr_db(self) -> float:
        """The peak-to-average power ratio of the pilot alone, in dB."""
        return self.score.papr_db


def squared_bias(link: Link, scenes: ArrayLike) -> Real:
    """Return how far from the truth the sequential estimator ends, even without noise or data.

    This is what a designed pilot lowers: the sum over targets of |b_i|^2, for the bias b_i in
    equation (30) of the paper. Every scene counts, flagged or not.

    Args:
        link: The link, whose layout holds the pilot. Its noise does not matter.
        scenes: Rows [Re h, Im h, k, l] with Doppler and delay in bins, shape (S, P, 4).

    Returns:
        Each scene's squared bias, shape (S,). It is infinite where a target is never found.

    Examples:
        >>> from afdmkit.design import squared_bias
        >>> from afdmkit.model import Link
        >>> scenes = [[[0.3, 0.2, -0.5, 1], [0.8, 0.5, 0.3, 2]]]
        >>> squared_bias(Link.paper(n=64, l_max=3), scenes).round(3).tolist()
        [0.007]
    """
    bias = sequential_bounds(scenes, replace(link, noise_variance=1), keep_flagged=True).bias
    total = np.sum(bias**2, axis=(-2, -1))
    return np.where(np.isnan(total), np.inf, total)


def design_pilot(
    link: Link,
    length: int,
    *,
    power_db: float = 30,
    guard: int = 0,
    positions: bool = True,
    papr_db: float | None = None,
    oversampling: int = 1,
    variance_ratio: float = 1.25,
    targets: int = 3,
    delays: Delays = "mixed",
    seed: int = 0,
) -> PilotDesign:
    """Choose pilot values and positions that lower the bias of the sequential estimator.

    The design serves random scenes in the link's range of Doppler and delay. The Zadoff-Chu comb
    is returned if it is within the PAPR limit and nothing with less bias is found. A pilot with
    aliases is never returned. The time grows with N k_max l_max, which may be up to about 300,000,
    with N up to 4096.

    Args:
        link: The link, with its noise variance. Of its layout only the constellation is used.
        length: The number of pilot symbols.
        power_db: Each pilot's power over a data symbol's, in dB. It affects only the scores.
        guard: The empty subcarriers on each side of a pilot. It affects only the scores.
        positions: Choose the positions too. Otherwise the pilots stay on the uniform comb.
        papr_db: The highest peak-to-average power ratio of the pilot's own time signal, without
            data, in dB. None is no limit.
        oversampling: The peaks of that signal are sought at this many times the sample rate.
        variance_ratio: A soft limit on one target's Doppler and delay variances in white noise,
            over those of a pilot that is flat in time and frequency. Raise it to trade variance
            for bias.
        targets: The number of targets in a scene.
        delays: Their delays are "whole" and distinct, "fractional", or "mixed": half of the
            scenes of each kind.
        seed: Picks the scenes and the search's starting points.

    Returns:
        The pilot, its score, and the score of the Zadoff-Chu comb.

    Examples:
        >>> from afdmkit.design import design_pilot
        >>> from afdmkit.model import Link
        >>> design = design_pilot(Link.paper(n=32, l_max=2, k_nu=1), 4, positions=False)
        >>> design.score.squared_bias < design.zadoff_chu.squared_bias
        True
    """
    check_link(link)
    check_settings(link.n, length, papr_db, oversampling, variance_ratio, targets, seed)
    rng, peaks = np.random.default_rng(seed), Peaks(link.n, oversampling)
    unseen = _scenes(rng, _CHECK_SCENES, targets, link, delays)

    def placed(indices: Indices, values: Complex) -> Link:
        name = link.layout.constellation.name
        layout = Layout.place(
            link.n, values, indices, power_db=power_db, guard=guard, constellation=name
        )
        return replace(link, layout=layout)

    comb, chirp = np.arange(length) * (link.n // length), zadoff_chu(length)
    reference = _score(placed(comb, chirp), unseen, peaks)
    scenes = _scenes(rng, _DESIGN_SCENES, targets, link, delays)
    # The search turns a change in rounding into another pilot, and threads only slow it down.
    with blas_threads().limit(limits=1):
        objective = BiasObjective(link, scenes, variance_ratio)
        found = _optimise(link, objective, comb, positions, peaks, papr_db, rng)
    order = found.indices.argsort()
    indices, values = found.indices[order], found.values[order] * math.sqrt(length)
    designs = [
        PilotDesign(indices, values, _score(placed(indices, values), unseen, peaks), reference),
        PilotDesign(comb, chirp, reference, reference),
    ]

    allowed = [design for design in designs if _within(design.papr_db, papr_db)]
    if not allowed:
        raise InputError(
            f"found no pilot of length {length} with a PAPR of at most {papr_db:g} dB; the lowest "
            f"was {min(design.papr_db for design in designs):.2f} dB. Raise papr_db."
        )
    aliases = [alias_warning(placed(design.indices, design.values)) for design in allowed]
    clean = [design for design, alias in zip(allowed, aliases, strict=True) if not alias]
    if not clean:
        raise InputError(f"found no usable pilot of length {length}. The best is an {aliases[0]}")
    return min(clean, key=lambda design: design.score.squared_bias)


def _optimise(
    link: Link,
    objective: Objective,
    comb: Indices,
    positions: bool,
    peaks: Peaks,
    papr_db: float | None,
    rng: np.random.Generator,
) -> Candidate:
    """Search under the mildest PAPR penalty, then polish under stiffer ones until it is met."""
    objectives = [objective]
    if papr_db is not None:
        objectives = [PeakLimited(objective, peaks, papr_db, weight) for weight in _PEAK_WEIGHTS]
    search = PilotSearch(link.waveform, objectives[0])
    pilot = search.positions(comb, rng) if positions else search.values(comb, rng)
    for stiffer in objectives:
        pilot = PilotSearch(link.waveform, stiffer).descend(
            pilot.indices, pilot.values, _POLISHING_STEPS
        )
        symbols = Layout.place(link.n, pilot.values, pilot.indices).pilot
        if _within(peaks.papr_db(link.waveform.to_time(symbols)), papr_db):
            break
    return pilot


def _within(papr_db: float, limit: float | None) -> bool:
    return limit is None or papr_db <= limit + 1e-9


def _score(link: Link, scenes: Real, peaks: Peaks) -> PilotScore:
    traces = np.trace(mcrb(scenes, link).matrix, axis1=1, axis2=2)
    return PilotScore(
        squared_bias=float(np.median(squared_bias(link, scenes))),
        mcrb=float(np.median(np.where(np.isnan(traces), np.inf, traces))),
        papr_db=peaks.papr_db(link.waveform.to_time(link.layout.pilot)),
    )


def _scenes(rng: np.random.Generator, count: int, targets: int, link: Link, delays: str) -> Real:
    """Random scenes (count, targets, 4). Whole delays are distinct if the range has room."""
    if delays not in get_args(Delays):
        raise unknown("delays", delays, get_args(Delays))
    whole = {"whole": count, "mixed": count // 2, "fractional": 0}[delays]
    box = {"k_max": link.k_max, "l_max": link.l_max}
    distinct = targets <= link.l_max + 1
    return np.concatenate(
        [
            random_targets(rng, whole, targets, **box, delays="distinct" if distinct else "whole"),
            random_targets(rng, count - whole, targets, **box, delays="fractional"),
        ]
    )
