"""An estimator's error beside the bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from afdmkit._arrays import Mask, Real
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
    """An estimator's mean square error (MSE) beside four bounds, as `score_estimator` gives it.

    The MSE and each bound are dictionaries with the keys "gain", "doppler", "delay" and "total".
    They are sums over the targets, with Doppler and delay in bins squared. Printing gives a table.

    Attributes:
        estimator: The estimator's name.
        mse: The measured MSE.
        crb: The Cramer-Rao bound with unknown data, equation (12) of the paper.
        mcrb: The misspecified CRB, of an estimator that takes the data as white noise, equation
            (16).
        lb: The lower bound of the sequential estimator, with its bias, equation (30).
        crb_known_data: The CRB for a receiver that knows the data.
        outlier_rate: The share of frames in which a target is missed, over all scenes.
        misses: Missed targets per frame, over all scenes.
        scenes: The number of scenes that the MSE and the bounds are means over.
        left_out: The number of other scenes, in which one of them has no value.

    Examples:
        >>> from afdmkit.testing import score_estimator
        >>> score = score_estimator("joint", {"scenes": 1, "targets": [[1, 0, 0.3, 4]]})
        >>> score.crb_known_data["delay"] < score.crb["delay"] < score.mcrb["delay"], score.misses
        (True, 0.0)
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
    """Measure an estimator's error beside the bounds, by running the `isac` flowgraph with it.

    Args:
        estimator: An estimator's name, its class, or an instance.
        settings: Those of `afdmkit.run`. They override an instance's parameters.
        seed: With the same settings and seed, all estimators get the same frames.

    Examples:
        >>> from afdmkit.testing import score_estimator
        >>> score = score_estimator("joint", {"scenes": 1, "targets": [[1, 0, 0.3, 4]]})
        >>> round(score.mse["total"] / score.mcrb["total"])  # The joint estimator meets its bound.
        1
    """
    settings = dict(settings or {})
    if "estimator" in settings or "estimator.type" in settings:
        raise InputError("the estimator is the first argument. Take it out of the settings.")
    if isinstance(estimator, Block):
        settings = _parameters(estimator, settings) | settings
        estimator = type(estimator)
    is_class = isinstance(estimator, type) and issubclass(estimator, Block)
    if not (is_class or isinstance(estimator, str)):
        raise InputError(f"{estimator!r} is not an estimator's name, class or instance.")
    with run("isac", {"estimator": estimator, **settings}, seed=seed, workers=1) as capture:
        values = np.array(
            [[capture.metric(f"{name}.{part}") for part in _PARTS] for name in _COLUMNS]
        )
        outliers, misses = (capture.metric(name).mean() for name in ("outlier_rate", "misses"))
    shared = _scenes_with_every_value(values)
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


def _scenes_with_every_value(values: Real) -> Mask:
    """Which scenes have an MSE and every bound: (columns, parts, scenes) to (scenes,)."""
    finite: Mask = np.asarray(np.isfinite(values).all(axis=1))
    # A bound that holds in no scene must not empty the other columns.
    somewhere = finite.any(axis=1)
    return np.asarray(finite[somewhere].all(axis=0))


def _parameters(estimator: Block, settings: Mapping[str, Any]) -> dict[str, Any]:
    """An instance's parameters as settings. Those that the bounds depend on go to them too."""
    sequential = isinstance(estimator, registry().find("sequential"))
    shared = ["search_margin", "window", *["prior"] * sequential]
    return {
        key if key in shared else f"estimator.{key}": value
        for key, value in given_parameters(estimator).items()
        if not (key == "false_alarm" and key in settings)
    }
