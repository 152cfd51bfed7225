"""The base class of estimator plugins."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from afdmkit._arrays import Array, Real
from afdmkit._errors import InputError
from afdmkit.engine._block import Block
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Port, Stream
from afdmkit.estimation import Estimates
from afdmkit.estimation._frames import check_request, screen
from afdmkit.model import MAX_TARGETS, DelayModel, Link
from afdmkit.roles._facts import link_of


class Estimator(Block):
    """Finds the targets in each demodulated frame. Write `estimate`.

    Frames with NaN or no signal never reach it: they give rows of NaN and a "flag" tag. To see
    the sent frames or the truth, add an input named "sent" or "truth".
    """

    category = "estimator"
    inputs: ClassVar[Sequence[Port]] = (Port("in", "DAFT frames"),)
    outputs = (Port("out", "targets"),)
    bound_role: ClassVar[str | None] = None
    """The bound to show beside it: "lb", "mcrb", "crb" or "crb_known_data". By default it is the
    CRB, with known data if the estimator has an input named "sent"."""

    count: int | Literal["auto"] = param(
        "auto", "Targets to find; auto is as many as the channel has.", ge=1, le=MAX_TARGETS
    )
    search_margin: float = param(0.5, "How far to search past k_max and l_max.", ge=0, unit="bins")
    window: bool = param(False, "Observe only the samples that guards keep free of data.")
    delay_model: DelayModel | Literal["auto"] = param("auto", "Auto is that of the signal.")
    rolloff: float | Literal["auto"] = param(
        "auto", "The pulse's; auto is the signal's, and 0 assumes none.", ge=0, le=1
    )

    _link: Link
    _targets: int

    @property
    def link(self) -> Link:
        """The waveform, layout, noise level and search box."""
        return self._link

    @property
    def targets(self) -> int:
        """P, the number of rows to return for each frame."""
        return self._targets

    def estimate(self, frames: Array, *others: Any, **unused: Any) -> Array | Estimates:
        """Frames (F, N) to rows [Re h, Im h, k, l], (F, P, 4), with NaN for targets not found."""
        raise NotImplementedError("define estimate()")

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        frames.require("pilot", "Connect a pilot block upstream of it.")
        model = {"delay_model": self.delay_model, "rolloff": self.rolloff}
        model = {name: value for name, value in model.items() if value != "auto"}
        self._link = link_of(frames, search_margin=self.search_margin, window=self.window, **model)
        if self.delay_model == "one_sided" and self._link.rolloff:
            self.warn(
                "a pulse's spectrum is centered, so delay_model = one_sided has no effect. "
                "To ignore the pulse, set the estimator's rolloff to 0."
            )
        if frames.shape != (self._link.n,):
            raise InputError(f"it takes frames of n = {self._link.n} symbols, not {frames}.")
        if self.count == "auto":
            self._targets = frames.require("target_count", "Set the estimator's count.")
            if self._link.close_paths:
                self._targets = min(self._targets, int(self._link.observed.sum()) // 2)
        else:
            self._targets = self.count
        check_request(self._link, self._targets)
        knows_data = any(port.name == "sent" for port in self.inputs)
        bound = self.bound_role or ("crb_known_data" if knows_data else "crb")
        estimates = frames.derive("targets", float, (self._targets, 4), role="estimates")
        return estimates.derive(estimator=type(self).name, bound=bound)

    def work(self, frames: Array, *others: Array | None) -> Real:
        flags = screen(frames, self._link.observed if self.window else None)[1]
        usable = np.flatnonzero(flags == "")
        targets = np.full((len(frames), self._targets, 4), np.nan)
        if len(usable):
            rows = slice(None) if len(usable) == len(frames) else usable
            extras = [None if items is None else items[rows] for items in others]
            found = self.estimate(frames[rows], *extras)
            flags[usable] = found.flags if isinstance(found, Estimates) else ""
            values = np.asarray(found.targets if isinstance(found, Estimates) else found)
            shape = (len(usable), self._targets, 4)
            if values.shape != shape or values.dtype.kind not in "iuf":
                raise TypeError(
                    f"estimate() must return real rows [Re h, Im h, k, l] of shape {shape}, "
                    f"not {values.dtype} of shape {values.shape}"
                )
            targets[usable] = values
            infinite = np.isinf(targets).any(axis=(1, 2))
            targets[infinite], flags[infinite] = np.nan, "the estimator returned infinity"
        for frame in np.flatnonzero(flags != "").tolist():
            self.batch.tag(frame, "flag", flags[frame])
        return targets
