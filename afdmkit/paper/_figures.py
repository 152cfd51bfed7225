"""The paper's four result figures. Each is a bundled flowgraph."""

from dataclasses import dataclass
from typing import Any

NO_WEAK_PATH = "weakest_path >= 0.1"
MAIN_LENGTHS = [1, 3, 16, 42, 51, 64]
"""The pilot lengths of a quick run and of the table of medians. They hold all that claims name."""


@dataclass(frozen=True)
class PaperFigure:
    """A figure, and the smaller settings and sweep with which `--quick` runs its flowgraph."""

    name: str
    title: str
    caption: str
    quick_settings: dict[str, Any]
    quick_sweep: dict[str, list[Any]]

    @property
    def flowgraph(self) -> str:
        return f"paper_{self.name}"


FIGURES = (
    PaperFigure(
        "snr",
        "CRB and MSE against SNR",
        "One target, found by maximum likelihood with the data unknown and known. At low SNR the "
        "estimators are in their threshold region: noise raises false peaks, which a local bound "
        "such as the CRB does not describe.",
        {"frames": 40},
        {"snr_db": [-30, -20, -10, 0, 10, 20, 30, 40]},
    ),
    PaperFigure(
        "validation",
        "MCRB against variance, and LB against MSE",
        "Three targets, found by the sequential estimator. Flagged scenes are left out of all four "
        "curves. The claims below give the result with them too.",
        {},
        {"pilot_length": MAIN_LENGTHS},
    ),
    PaperFigure(
        "pilot_length",
        "The bounds against pilot length",
        "Three targets. Flagged scenes are counted, as in the paper. The lower row leaves out "
        "scenes with a path under 10% of the strongest path's power.",
        {"scenes": 40},
        {"pilot_length": MAIN_LENGTHS},
    ),
    PaperFigure(
        "pilot_power",
        "The bounds against pilot power",
        "Three targets and three pilots. Flagged scenes are counted, as in the paper.",
        {"scenes": 40},
        {"pilot_power_db": [0, 10, 20, 30, 40, 50]},
    ),
)
