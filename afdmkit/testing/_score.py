"""An estimator's error beside the bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from afdmkit._errors import InputError
from afdmkit.engine._block import Block, given_parameters
from afdmkit.engine._registry import registry
from afdmkit.runner._run import run

_COLUMNS = {
    "mse": "MSE",
    "crb": "CRB",
    "mcrb": "MCRB",
    "lb": "LB",
    "crb_known_data": "known data",
}
_PARTS = ("gain", "doppler", "delay", "total")


@dataclass(frozen=True, repr=False)
class Score:
    """The MSE and four bounds, each by "gain", "doppler", "delay" and "total".

    They are means over the same `scenes`; `left_out` counts those in which one of them has no
    value. `outlier_rate`, and `misses` in targets per frame, count all scenes.
    """

    estimator: str
    mse: dict[str, float]
    crb: dict[str, float]
    mcrb: dict[str, float]
    lb: dict[str, float]
    crb_known_data: dict[str, float]
    outlier_rate: float
    misses: float
    scenes: int
    left_out: int

    def __repr__(self) -> str:
        rows = [["", *_COLUMNS.values()]]
        rows += [
            [part, *(f"{getattr(self, name)[part]:.2e}" for name in _COLUMNS)] for part in _PARTS
        ]
        title = f"{self.estimator}: mean over {self.scenes} of {self.scenes + self.left_out} scenes"
        return "\n".join(
            [
                title + "; the others lack a bound or an estimate" * bool(self.left_out),
                *("".join(cell.ljust(10) for cell in row).rstrip() for row in rows),
                f"outlier rate {self.outlier_rate:.3g}, missed targets per frame {self.misses:.3g}",
            ]
        )


def score_estimator(
    estimator: Block | type[Block] | str,
    settings: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
) -> Score:
    """Run the `isac` flowgraph with `estimator`: a name, a class, or an instance.

    `settings` are those of `afdmkit.run`, and override an instance's parameters. With the same
    settings and seed, all estimators get the same frames.

    >>> score = score_estimator("joint", {"scenes": 1, "targets": [[1, 0, 0.3, 4]]})
    >>> round(score.mse["total"] / score.mcrb["total"])
    1
    """
    settings = dict(settings or {})
    if "estimator" in settings or "estimator.type" in settings:
        raise InputError("the estimator is the first argument. Take it out of the settings.")
    if isinstance(estimator, Block):
        settings = _parameters(estimator, settings) | settings
        estimator = type(estimator)
    if not (
        isinstance(estimator, str) or (isinstance(estimator, type) and issubclass(estimator, Block))
    ):
        raise InputError(f"{estimator!r} is not an estimator's name, class or instance.")
    with run("isac", {"estimator": estimator, **settings}, seed=seed, workers=1) as capture:
        values = np.array(
            [[capture.metric(f"{name}.{part}") for part in _PARTS] for name in _COLUMNS]
        )
        outliers, misses = (capture.metric(name).mean() for name in ("outlier_rate", "misses"))
    finite = np.isfinite(values).all(axis=1)
    # A bound that holds in no scene must not empty the other columns.
    shared = finite[finite.any(axis=1)].all(axis=0)
    means = values[..., shared].mean(axis=-1) if shared.any() else np.full(values.shape[:2], np.nan)
    columns = zip(_COLUMNS, means.tolist(), strict=True)
    return Score(
        estimator if isinstance(estimator, str) else estimator.name,
        **{name: dict(zip(_PARTS, row, strict=True)) for name, row in columns},
        outlier_rate=float(outliers),
        misses=float(misses),
        scenes=int(shared.sum()),
        left_out=int((~shared).sum()),
    )


def _parameters(estimator: Block, settings: Mapping[str, Any]) -> dict[str, Any]:
    """An instance's parameters as settings. Those that the bounds depend on go to them too."""
    sequential = isinstance(estimator, registry().find("sequential"))
    shared = ["search_margin", "window", *["prior"] * sequential]
    return {
        key if key in shared else f"estimator.{key}": value
        for key, value in given_parameters(estimator).items()
        if not (key == "false_alarm" and key in settings)
    }
