"""The base class of pilot plugins."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._errors import InputError
from afdmkit.engine._block import Block
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Port, Stream
from afdmkit.model import Layout, Link, embedded_guard
from afdmkit.model._waveform import MAX_SUBCARRIERS
from afdmkit.roles._facts import link_of

# Values typed with three digits miss unit power by less than this, and deserve no warning.
_POWER_TOLERANCE = 0.01


class Pilot(Block):
    """The base class of pilots, which lay out the frame: pilots, guards, and data elsewhere.

        x = x_p + x_d        equation (5) of the paper

    A subclass writes `values`, which become x_p. `in` comes from a waveform block. `out` carries no
    items, only the layout: the facts `pilot` and `data`, each of shape (N,).

    Examples:
        >>> from afdmkit import Pilot, facts
        >>> from afdmkit_blocks import Afdm
        >>> class Barker(Pilot):
        ...     def values(self):
        ...         return [1, 1, -1]
        >>> facts.PILOT.of(Barker(power_db=0).describe(Afdm(n=6, l_max=1, k_nu=0).describe())).real
        array([ 1.,  0.,  1.,  0., -1.,  0.])
    """

    category = "pilot"
    inputs = (Port("in", "waveform", facts_only=True),)
    outputs = (Port("out", "layout"),)

    length: int = param(3, "The number of pilot symbols.", ge=0, le=MAX_SUBCARRIERS)
    power_db: float = param(
        30.0,
        "Each pilot symbol's power over a data symbol's.",
        ge=-100,
        le=100,
        unit="dB",
        changeable=True,
    )
    guard: int | Literal["embedded"] = param(
        0,
        "The number of empty subcarriers on each side of a pilot symbol. Embedded leaves enough "
        "that no data reaches the pilot's echoes.",
        ge=0,
    )
    indices: list[int] | Literal["auto"] = param(
        "auto", "The subcarriers that carry the pilot symbols; auto spreads them evenly.", ge=0
    )
    superimposed: bool = param(False, "Whether the pilot's subcarriers carry data too.")

    _link: Link

    @property
    def link(self) -> Link:
        """The waveform and the range of delay and Doppler, for pilots that depend on them."""
        return self._link

    def values(self) -> ArrayLike:
        """Return the pilot symbols, shape (length,), at unit mean power."""
        raise NotImplementedError("define values()")

    def positions(self) -> ArrayLike | None:
        """Return the pilots' subcarriers, or None to spread them evenly. A user's `indices` win."""
        return None

    def describe(self, waveform: Stream) -> Stream:
        self._link = link = link_of(waveform)
        if self.length > link.n:
            raise InputError(f"{self.length} pilots do not fit in n = {link.n}. Lower the length.")
        if isinstance(self.indices, list) and not self.is_set("length"):
            self.length = len(self.indices)
        values = np.asarray(self.values(), complex)
        if self.length != values.size and self.is_set("length"):
            raise InputError(
                f"this pilot has {values.size} values, whatever the length of {self.length}. "
                "Leave the length out."
            )
        self.length = values.size
        layout = Layout.place(
            link.n,
            values,
            self.positions() if self.indices == "auto" else self.indices,
            power_db=self.power_db,
            guard=0 if self.guard == "embedded" else self.guard,
            superimposed=self.superimposed,
        )
        power = np.mean(np.abs(values) ** 2) if values.size else 1
        if abs(power - 1) > _POWER_TOLERANCE:
            self.warn(f"the values have mean power {power:.3g}, so power_db is not their power.")
        data = layout.data
        if self.guard == "embedded":
            pilots = layout.pilot != 0
            data = data & ~embedded_guard(link.waveform, pilots, link.k_max, link.l_max, link.k_nu)
        if not data.any():
            self.warn("pilots and guards fill the frame, so it carries no data.")
        return waveform.derive("layout", pilot=layout.pilot, data=data)
