"""The test that every frame takes: does it hold the paths, and nothing else?

With V the echoes of P paths and y a frame of W samples, the paths leave the residual

    R = |y|^2 - |projection of y on V|^2.

The evidence for them is z = (W - P) ln(|y|^2 / R), which for noise alone is about Gamma(P). A frame
that is cut in the wrong place, or has lost samples, leaves more than the usual residual.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from afdmkit._arrays import Array, Complex, Mask, Real
from afdmkit.model._echoes import energies
from afdmkit.radio._pilot import FRAME_FALSE_ALARM, KnownPilot
from afdmkit.radio._survey import FAINTEST, Paths

# Steps of a sample to which the paths' delays are rounded. It leaves 0.3% of their energy.
DELAY_STEPS = 16
# The part of a frame's energy that the model may miss, by that rounding and by filters.
MODEL_ERROR = 0.01
# How many standard deviations above the usual one residual may lie, and a lasting one.
ONE_MISFIT, LASTING_MISFIT = 6.0, 3.0
# Evidence at which one frame settles its own timing, with no help from its neighbours.
SURE = 100.0
# Evidence that a row of frames may lose before it counts as ended.
PATIENCE = 12.0
# Of the usual energy.
DEEPEST_FADE = 0.05
# A lasting misfit is the mean over this many frames.
LASTING_FRAMES = 4
# The root of z scatters by about 0.7 at any strength, so this drop is five standard deviations.
EVIDENCE_DROP = 3.5
# Standard deviations by which the median residual may move while the paths count as steady.
STEADY_SPREAD = 5
# A frame is charged this share of what good frames have beyond chance, and at least 1.
CHARGE = 1 / 3
# The least residual, as a share of the energy. It keeps the evidence of a perfect fit finite.
LEAST_RESIDUAL = 1e-9


@dataclass(frozen=True)
class Usual:
    """The median `energy` |y|^2, `residual` R and `evidence` z of good frames."""

    energy: float
    residual: float
    evidence: float


@dataclass(frozen=True, eq=False)
class Scores:
    """|y|^2 and R of F frames against some number of `paths`, and which frames are intact."""

    pilot: KnownPilot
    paths: int
    energy: Real
    residual: Real
    intact: Mask

    def __getitem__(self, chosen: slice | Array) -> "Scores":
        parts = self.energy[chosen], self.residual[chosen], self.intact[chosen]
        return Scores(self.pilot, self.paths, *parts)

    @property
    def evidence(self) -> Real:
        evidence: Real = (self.pilot.width - self.paths) * np.log(self.energy / self.residual)
        return evidence

    @property
    def usual(self) -> Usual:
        return Usual(*np.median([self.energy, self.residual, self.evidence], axis=1))

    def misfit(self, usual: Usual) -> Real:
        """How many standard deviations each residual lies above what `usual` leads one to expect.

        In a fade, the data's part of the residual falls with the signal and the noise stays.
        """
        data = self.pilot.data_share
        noise = max(usual.residual - data * usual.energy, 0)
        expected = np.maximum(
            data * self.energy + noise, usual.residual / usual.energy * self.energy
        )
        excess = self.residual - expected - MODEL_ERROR * self.energy
        misfit: Real = excess / expected * math.sqrt(self.pilot.width)
        return misfit

    def steady(self, usual: Usual) -> bool:
        """Whether the frames together leave the `usual` part of their energy, within chance."""
        left, before = np.median(self.residual / self.energy), usual.residual / usual.energy
        chance = STEADY_SPREAD * before / math.sqrt(self.pilot.width * len(self.energy))
        return bool(abs(left - before) < chance + FAINTEST)

    def row(self, usual: Usual) -> int:
        """How many leading frames are good.

        A weak frame may show too little by itself. So each frame's evidence is charged a cost,
        and the row ends where the running sum of the rest is largest.
        """
        evidence, misfit = self.evidence, self.misfit(usual)
        ahead = np.full(LASTING_FRAMES, 1 / LASTING_FRAMES)
        lasting = np.convolve(misfit.clip(0, ONE_MISFIT), ahead)[LASTING_FRAMES - 1 :]
        failed = (
            ~self.intact | (misfit > ONE_MISFIT) | (np.minimum(misfit, lasting) > LASTING_MISFIT)
        )
        failed |= np.sqrt(evidence) < math.sqrt(min(usual.evidence, SURE)) - EVIDENCE_DROP
        # The tail of the frame before can look like a faint frame.
        failed |= (self.energy < DEEPEST_FADE * usual.energy) & (evidence < usual.evidence / 2)
        chance = special.gammainccinv(self.paths, FRAME_FALSE_ALARM)
        cost = min(self.paths + max(CHARGE * (usual.evidence - self.paths), 1), chance)
        gained = np.cumsum(np.append(0, evidence - cost))
        failed |= (np.maximum.accumulate(gained) - gained)[1:] > PATIENCE
        end = int(failed.argmax()) if failed.any() else len(failed)
        return int(gained[: end + 1].argmax())


def score(pilot: KnownPilot, frames: Complex, paths: Paths, lateness: Real) -> Scores:
    """Test frames (F, prefix + N), in each of which the paths come `lateness` (F,) later."""
    bodies = pilot.seen(frames[:, pilot.prefix :])
    energy = energies(bodies)
    intact = pilot.plausible(frames) if pilot.resembles_a_tone else pilot.intact(frames, energy)
    steps = np.round((lateness - lateness[0]) * DELAY_STEPS)
    levels = np.unique(steps)
    bases = bases_of(pilot, paths, lateness[0] + levels / DELAY_STEPS)
    explained = np.empty(len(frames))
    for level, basis in zip(levels, bases, strict=True):
        rows = steps == level if len(levels) > 1 else slice(None)
        explained[rows] = energies(np.vecdot(basis, bodies[rows, None]))
    intact &= energy > 0
    energy, explained = np.where(intact, energy, 1), np.where(intact, explained, 0)
    residual = np.maximum(energy - explained, LEAST_RESIDUAL * energy)
    return Scores(pilot, len(paths), energy, residual, intact)


def bases_of(pilot: KnownPilot, paths: Paths, lateness: Real) -> Complex:
    """Orthonormal bases (G, P, N) of the paths' echoes, for each `lateness` (G,)."""
    echoes = pilot.echoes(paths.doppler, paths.delay + lateness[:, None])
    bases: Complex = np.linalg.qr(echoes.mT)[0].mT
    return bases


def repeating(rests: Complex) -> float:
    """The energy that rows (F, N) have in common beyond chance, or 0 for under three rows."""
    if len(rests) < 3:
        return 0
    overlaps = np.abs(rests @ rests.conj().T)[~np.eye(len(rests), dtype=bool)]
    chance = 2 * float(energies(rests).mean()) / math.sqrt(rests.shape[1])
    return math.sqrt((overlaps**2).mean()) - chance
