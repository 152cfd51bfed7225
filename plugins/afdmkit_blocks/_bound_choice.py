"""Which of a flowgraph's bounds are worked out."""

from collections.abc import Callable
from typing import ClassVar, Literal

from afdmkit import Block, InputError, Stream, facts, param

BoundName = Literal["crb", "crb_known_data", "mcrb", "lb", "prediction"]


class ChosenBoundBase(Block):
    """A bound that can be left out. Its outputs are then NaN."""

    category = "bound"
    _chosen_as: ClassVar[BoundName]

    search_margin: float = param(0.5, "As the estimator's.", ge=0, unit="bins")
    window: bool = param(False, "As the estimator's.")
    bounds: Literal["all", "auto", "off"] | BoundName | list[BoundName] = param(
        "all", "The bounds to work out; the others are NaN. Auto is those that the link allows."
    )

    def _is_wanted(self, targets: Stream, check: Callable[[], object]) -> bool:
        """Whether to work the bound out. `check` raises an `InputError` if the link forbids it."""
        if self.bounds == "auto":
            if facts.CLOSE_PATHS.get(targets) or facts.TARGET_COUNT.get(targets) == 0:
                return False
        elif self.bounds not in ("all", self._chosen_as) and not (
            isinstance(self.bounds, list) and self._chosen_as in self.bounds
        ):
            return False
        try:
            check()
        except InputError as error:
            if self.bounds != "auto":
                raise InputError(f"{error} To run without it, set bounds = auto.") from None
            self.warn(f"this bound is left out, since {error}")
            return False
        return True
