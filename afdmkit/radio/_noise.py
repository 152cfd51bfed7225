"""The noise level of frames."""

from afdmkit._arrays import Complex
from afdmkit.radio._pilot import Pilot, energy
from afdmkit.radio._survey import Fit, Paths

NOISE_FRAMES = 16


def noise_variance(pilot: Pilot, frames: Complex, paths: Paths) -> float:
    """The power per sample that the pilot's echoes leave in frames (F, prefix + N)."""
    fit = Fit(pilot, frames[:, pilot.prefix :], paths.doppler, paths.delay)
    return float(energy(fit.residual).mean()) / pilot.link.n
