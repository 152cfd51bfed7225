"""The base class of estimator plugins."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from afdmkit import facts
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
    """The base class of estimators, which find the targets in each demodulated frame.

    A subclass writes `estimate`. `in` takes frames y, shape (N,), and `out` gives P rows
    [Re h, Im h, k, l] for each, with k and l in bins. Frames with NaN or no signal never reach
    `estimate`: they give rows of NaN and a "flag" tag. To see the sent frames or the truth, add an
    input named "sent" or "truth".

    A subclass that sets `takes_antennas` may get frames (F, antennas, N), and then ends each row
    with an angle in degrees. One that sets `takes_bursts` gets whole bursts of `link.burst` frames,
    and returns one set of rows for each. Any other subclass is refused such a signal.

    Examples:
        >>> from afdmkit import Estimator, link_of
        >>> from afdmkit_blocks import Afdm, ZadoffChu
        >>> class StillTarget(Estimator):
        ...     def estimate(self, frames):
        ...         echoes = self.link.echoes(doppler=0, delay=range(11))
        ...         gains = frames @ echoes.conj().T / (abs(echoes[0]) ** 2).sum()
        ...         delays = abs(gains).argmax(axis=1)
        ...         return [[[h[l].real, h[l].imag, 0, l]] for h, l in zip(gains, delays)]
        >>> stream = ZadoffChu().describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> _, received = link_of(stream).simulate([[1, 0, 0, 4]], frames=1)
        >>> abs(StillTarget(count=1)(received, **stream.facts)).round(1).tolist()
        [[[1.0, 0.0, 0.0, 4.0]]]
    """

    category = "estimator"
    inputs: ClassVar[Sequence[Port]] = (Port("in", "DAFT frames"),)
    outputs = (Port("out", "targets"),)
    bound_role: ClassVar[str | None] = None
    """The bound to show beside it: "lb", "mcrb", "crb" or "crb_known_data". By default it is the
    CRB, with known data if the estimator has an input named "sent"."""
    takes_antennas: ClassVar[bool] = False
    takes_bursts: ClassVar[bool] = False

    count: int | Literal["auto"] = param(
        "auto",
        "The number of targets to find; auto is as many as the simulated channel has.",
        ge=1,
        le=MAX_TARGETS,
    )
    search_margin: float = param(
        0.5, "How far to search beyond k_max and l_max, and below a delay of 0.", ge=0, unit="bins"
    )
    window: bool = param(
        False, "Use only the received samples that the pilot's guard keeps free of data."
    )
    delay_model: DelayModel | Literal["auto"] = param(
        "auto", "The band that fractional delays are assumed to act on; auto is the channel's."
    )
    rolloff: float | Literal["auto"] = param(
        "auto",
        "The roll-off of the pulse that is assumed; auto is the signal's, and 0 is no pulse.",
        ge=0,
        le=1,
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
        """Return the targets of each frame.

        Args:
            frames: Received DAFT frames, shape (F, N).
            *others: The same frames' items from any further inputs, in the order of `inputs`.
            **unused: Never given. It lets a subclass name its further inputs as it likes.

        Returns:
            Rows [Re h, Im h, k, l], shape (F, P, 4), with NaN for targets that were not found. To
            flag frames too, return an `afdmkit.estimation.Estimates`.
        """
        raise NotImplementedError("define estimate()")

    def describe(self, frames: Stream, *others: Stream | None) -> Stream:
        facts.PILOT.of(frames)
        model = {"delay_model": self.delay_model, "rolloff": self.rolloff}
        model = {name: value for name, value in model.items() if value != "auto"}
        self._link = link_of(frames, search_margin=self.search_margin, window=self.window, **model)
        if self.delay_model == "one_sided" and self._link.rolloff:
            self.warn(
                "a pulse's spectrum is centered, so delay_model = one_sided has no effect. "
                "To ignore the pulse, set the estimator's rolloff to 0."
            )
        self._check_axes()
        if frames.shape != self._link.frame_shape:
            raise InputError(f"it takes frames of n = {self._link.n} symbols, not {frames}.")
        if self.count == "auto":
            self._targets = facts.TARGET_COUNT.of(frames)
            if self._link.close_paths:
                # A path has four real unknowns, so it needs two complex samples.
                self._targets = min(self._targets, int(self._link.observed.sum()) // 2)
        else:
            self._targets = self.count
        check_request(self._link, self._targets, radar=True)
        knows_data = any(port.name == "sent" for port in self.inputs)
        bound = self.bound_role or ("crb_known_data" if knows_data else "crb")
        shape = (self._targets, len(self._link.columns))
        estimates = frames.derive("targets", float, shape, role="estimates")
        if per_scene := facts.FRAMES_PER_SCENE.get(frames):
            estimates = estimates.derive(frames_per_scene=per_scene // self._link.burst)
        return estimates.derive(estimator=type(self).name, bound=bound)

    def rates(self) -> dict[str, int]:
        if not self.takes_bursts:
            return {}
        return {port.name: self._link.burst for port in self.inputs if not port.facts_only}

    def work(self, frames: Array, *others: Array | None) -> Real:
        link = self._link
        bursts = frames.reshape(-1, link.burst * link.antennas * link.n)
        flags = screen(bursts, link.observed if self.window else None)[1]
        usable = np.flatnonzero(flags == "")
        targets = np.full((len(bursts), self._targets, len(link.columns)), np.nan)
        if len(usable):
            rows = slice(None) if len(usable) == len(bursts) else (flags == "").repeat(link.burst)
            extras = [None if items is None else items[rows] for items in others]
            found = self.estimate(frames[rows], *extras)
            flags[usable] = found.flags if isinstance(found, Estimates) else ""
            values = np.asarray(found.targets if isinstance(found, Estimates) else found)
            shape = (len(usable), *targets.shape[1:])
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

    def _check_axes(self) -> None:
        for axis, size, taken, flag in (
            ("antennas", self._link.antennas, self.takes_antennas, "takes_antennas"),
            ("burst", self._link.burst, self.takes_bursts, "takes_bursts"),
        ):
            if size > 1 and not taken:
                raise InputError(
                    f"the estimator {type(self).name} needs {axis} = 1, and this signal has "
                    f"{size}. Set {axis} = 1, or use sequential, joint or known_data. A plugin "
                    f"that can handle more says so with {flag} = True."
                )
