"""Which of a flowgraph's bounds are worked out."""

from collections.abc import Callable
from typing import ClassVar, Literal

from afdmkit import Block, InputError, Stream, facts, param

BoundName = Literal["crb", "crb_known_data", "mcrb", "lb", "prediction"]


class ChosenBoundBase(Block):
    """A bound that can be left out. Its outputs are then NaN."""

    category = "bound"
    _chosen_as: ClassVar[BoundName]

    search_margin: float = param(
        0.5, "How far the search box is widened; set it as the estimator's.", ge=0, unit="bins"
    )
    window: bool = param(False, "Use only samples that no data reaches; set it as the estimator's.")
    bounds: Literal["all", "auto", "off"] | BoundName | list[BoundName] = param(
        "all", "The bounds to work out; the others are NaN. Auto is those that the link allows."
    )

    def _is_wanted(self, targets: Stream, check: Callable[[], object]) -> bool:
        """Whether to work the bound out. `check` raises an `InputError` if the link forbids it."""
        if not self._is_chosen(targets):
            return False
        try:
            check()
        except InputError as error:
            if self.bounds != "auto":
                raise InputError(f"{error} To run without it, set bounds = auto.") from None
            self.warn(f"this bound is left out, since {error}")
            return False
        return True

    def _is_chosen(self, targets: Stream) -> bool:
        if self.bounds == "auto":
            return not facts.CLOSE_PATHS.get(targets) and facts.TARGET_COUNT.get(targets) != 0
        if isinstance(self.bounds, list):
            return self._chosen_as in self.bounds
        return self.bounds in ("all", self._chosen_as)
