"""The pilot that is designed for the link it is used on."""

from dataclasses import replace
from functools import lru_cache
from typing import Literal

from numpy.typing import ArrayLike

from afdmkit import InputError, Pilot, param
from afdmkit.design import PilotDesign, design_pilot
from afdmkit.model import DelayModel

# The paper's 20 dB. The noise enters only the reported MCRB, never the choice of pilot.
_SCORED_AT_NOISE = 0.01
# A sweep builds this block at every point, mostly with the same settings.
_design_once = lru_cache(maxsize=64)(design_pilot)


class Designed(Pilot):
    """A pilot whose values and positions are chosen for a low bias of the sequential estimator.

    `in` takes the waveform, whose range of Doppler and delay the design serves, and `out` describes
    the frame's layout. The energy is that of Zadoff-Chu. The search takes a few seconds, and
    `afdmkit design` saves its result for a `given` pilot.

    Examples:
        >>> import afdmkit
        >>> settings = {"n": 32, "l_max": 2, "k_nu": 1, "pilot": "designed", "pilot_length": 4}
        >>> settings |= {"pilot.free_positions": False, "scenes": 1, "frames": 1}
        >>> frame = afdmkit.run("link", settings)["x"][0]
        >>> print(f"{sum(abs(frame[::8]) ** 2):.0f}")
        4000
    """

    free_positions: bool = param(True, "Choose the positions too, or keep them uniform.")
    papr_db: float | Literal["off"] = param(
        "off", "The highest PAPR of the pilot alone.", ge=0, unit="dB"
    )
    oversampling: int = param(4, "Look for its peaks between samples too.", ge=1, le=16)
    variance_ratio: float = param(1.25, "How much variance may grow for less bias.", ge=1)
    targets: int = param(3, "Targets in the scenes that it is designed for.", ge=2, le=16)
    delays: Literal["mixed", "whole", "fractional"] = param(
        "mixed", "The kind of delays in those scenes."
    )
    delay_model: DelayModel = param("one_sided", "As the channel's; centered for a radio.")
    rolloff: float = param(0.0, "As the channel's; 0 is no pulse.", ge=0, le=1)
    seed: int = param(0, "Picks those scenes and the starting points.", ge=0)

    @property
    def design(self) -> PilotDesign:
        """The designed pilot and its scores, once the block has been told its waveform."""
        if self.indices != "auto":
            raise InputError("a designed pilot chooses its own indices. Leave them at auto.")
        return _design_once(
            replace(
                self.link,
                delay_model=self.delay_model,
                rolloff=self.rolloff,
                noise_variance=_SCORED_AT_NOISE,
            ),
            self.length,
            positions=self.free_positions,
            papr_db=None if self.papr_db == "off" else self.papr_db,
            oversampling=self.oversampling,
            variance_ratio=self.variance_ratio,
            targets=self.targets,
            delays=self.delays,
            seed=self.seed,
        )

    def values(self) -> ArrayLike:
        """The pilot symbols at unit mean power, shape (length,)."""
        return self.design.values

    def positions(self) -> ArrayLike:
        """Their subcarriers in rising order, shape (length,)."""
        return self.design.indices
