"""Pilots designed for a low bias of the sequential estimator, and how they are scored."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Complex, Indices, Real, blas_threads
from afdmkit._errors import InputError, unknown
from afdmkit.bounds import mcrb, sequential_bounds
from afdmkit.design._objective import DELAY_STEPS, DOPPLER_STEPS, BiasObjective
from afdmkit.design._peaks import PeakLimited, Peaks
from afdmkit.design._search import STEPS, Candidate, Objective, PilotSearch
from afdmkit.model import Layout, Link, random_targets, zadoff_chu
from afdmkit.search._ambiguity import alias_warning

Delays = Literal["mixed", "whole", "fractional"]

MAX_SUBCARRIERS = 4096
MAX_WORK = 2**24
DESIGN_SCENES = 2000
CHECK_SCENES = 400
PEAK_WEIGHTS = (1e2, 1e3, 1e4, 1e5, 1e6, 1e7)


@dataclass(frozen=True)
class PilotScore:
    """How a pilot does on scenes that took no part in the search.

    `squared_bias` is the median of the function of that name, and `mcrb` the median trace of the
    Case 1 MCRB, infinite if the pilot has aliases. `papr_db` is that of the pilot alone.
    """

    squared_bias: float
    mcrb: float
    papr_db: float


@dataclass(frozen=True, eq=False)
class PilotDesign:
    """Pilot `values` of unit mean power at rising `indices`, as `Layout.place` takes them.

    `score` is theirs, and `zadoff_chu` is that of the uniform comb of equal length and energy.
    """

    indices: Indices
    values: Complex
    score: PilotScore
    zadoff_chu: PilotScore

    @property
    def papr_db(self) -> float:
        return self.score.papr_db


def squared_bias(link: Link, scenes: ArrayLike) -> Real:
    """The sequential estimator's squared bias, summed over targets: (S, P, 4) to (S,).

    Every scene counts, flagged or not. One in which a target is never found gives infinity.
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
    """Choose `length` pilot values, and their `positions`, to lower the sequential bias.

    The design serves random scenes of `targets` paths in the link's range, whose `delays` are
    whole and distinct, fractional, or half of each. Of the link's layout only the constellation
    is used. `power_db` and `guard` affect the scores alone. Without `positions`, the pilots stay
    on the uniform comb.

    `papr_db` limits the pilot's own time signal, without data, at `oversampling` times the
    sample rate. `variance_ratio` is a soft limit on one target's Doppler and delay variances in
    white noise, over those of a pilot that is flat in time and frequency; raise it to trade
    variance for bias. The Zadoff-Chu comb is returned if it is within the PAPR limit and nothing
    with less bias is found. A pilot with aliases is never returned.

    The time grows with N k_max l_max, which may be up to about 300,000, with N up to 4096.

    >>> design = design_pilot(Link.paper(n=64, l_max=3), 8, positions=False)
    >>> design.score.squared_bias < design.zadoff_chu.squared_bias
    True
    """
    _check_link(link)
    _check_settings(link.n, length, papr_db, oversampling, variance_ratio, targets, seed)
    rng, peaks = np.random.default_rng(seed), Peaks(link.n, oversampling)
    unseen = _scenes(rng, CHECK_SCENES, targets, link, delays)

    def placed(indices: Indices, values: Complex) -> Link:
        name = link.layout.constellation.name
        layout = Layout.place(
            link.n, values, indices, power_db=power_db, guard=guard, constellation=name
        )
        return replace(link, layout=layout)

    comb, chirp = np.arange(length) * (link.n // length), zadoff_chu(length)
    reference = _score(placed(comb, chirp), unseen, peaks)
    scenes = _scenes(rng, DESIGN_SCENES, targets, link, delays)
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
        objectives = [PeakLimited(objective, peaks, papr_db, weight) for weight in PEAK_WEIGHTS]
    search = PilotSearch(link.waveform, objectives[0])
    pilot = search.positions(comb, rng) if positions else search.values(comb, rng)
    for stiffer in objectives:
        pilot = PilotSearch(link.waveform, stiffer).descend(pilot.indices, pilot.values, 10 * STEPS)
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


def _check_link(link: Link) -> None:
    link.waveform.require_cyclic("pilot design")
    if link.noise_variance is None:
        raise InputError("pilot design reports the MCRB, which needs the link's noise_variance.")
    offsets = (4 * link.k_max * DOPPLER_STEPS + 1) * (2 * link.l_max * DELAY_STEPS + 1)
    if link.n > MAX_SUBCARRIERS or link.n * offsets > MAX_WORK:
        raise InputError(
            f"n = {link.n}, k_max = {link.k_max:g} and l_max = {link.l_max:g} are too large for "
            f"pilot design. Keep n to {MAX_SUBCARRIERS} and their product to about 300,000."
        )
    if link.k_max == link.l_max == 0:
        raise InputError("pilot design needs a range of targets. Raise k_max or l_max above 0.")


def _check_settings(
    n: int,
    length: int,
    papr_db: float | None,
    oversampling: int,
    variance_ratio: float,
    targets: int,
    seed: int,
) -> None:
    for name, value, low, high in (
        ("length", length, 1, n),
        ("oversampling", oversampling, 1, 16),
        ("targets", targets, 2, 16),
        ("seed", seed, 0, math.inf),
    ):
        if not (isinstance(value, Integral) and low <= value <= high):
            raise InputError(f"{name} must be a whole number from {low} to {high}, not {value}.")
    if papr_db is not None and not 0 <= papr_db < math.inf:
        raise InputError(f"papr_db must be finite and at least 0, not {papr_db}.")
    if not 1 <= variance_ratio < math.inf:
        raise InputError(f"variance_ratio must be finite and at least 1, not {variance_ratio}.")
