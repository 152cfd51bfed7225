"""The stock channel profiles."""

import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from afdmkit import InputError, Profile, param
from afdmkit.channels import Taps
from afdmkit.formats import read_table

_COLUMNS = (
    "delay_ns (or delay_us or delay_samples), power_db, and perhaps line_of_sight (1 or 0) and "
    "doppler_hz"
)


class Awgn(Profile):
    """A channel with no fading, delay or Doppler at any speed: one path of gain 1.

    Examples:
        >>> from afdmkit_blocks import Afdm, Awgn
        >>> paths, _, _ = Awgn(scenes=1)(**Afdm().describe().facts)
        >>> abs(paths[0]).tolist()
        [[1.0, 0.0, 0.0, 0.0]]
    """

    def taps(self) -> Taps:
        return Taps([0], [0], line_of_sight=True, dopplers_hz=0)


class Rayleigh(Profile):
    """Flat Rayleigh fading: one tap with a circular Gaussian gain of unit mean power.

    Examples:
        >>> from afdmkit_blocks import Afdm, Rayleigh
        >>> paths, _, _ = Rayleigh(scenes=2000)(**Afdm().describe().facts)
        >>> paths.shape, round(float((paths[..., :2] ** 2).sum() / 2000), 1)
        ((2000, 1, 4), 1.0)
    """

    def taps(self) -> Taps:
        return Taps([0], [0])


class Rician(Profile):
    """Flat Rician fading: a line of sight and a Rayleigh tap at the same delay.

    Examples:
        >>> from afdmkit_blocks import Rician
        >>> Rician(k_factor_db=10).taps().powers.round(3)
        array([0.909, 0.091])
    """

    k_factor_db: float = param(
        10.0,
        "The K-factor: the line of sight's power over the fading tap's.",
        ge=-100,
        le=100,
        unit="dB",
    )

    def taps(self) -> Taps:
        return Taps([0, 0], [self.k_factor_db, 0], line_of_sight=[True, False])


class _Standard(Profile):
    """A profile whose taps are one of the tables of `Taps.standard`."""

    _table: ClassVar[str]

    def taps(self) -> Taps:
        return Taps.standard(self._table, self.delay_spread_ns)


class Epa(_Standard):
    """3GPP's Extended Pedestrian A fading channel: 7 taps up to 410 ns.

    Examples:
        >>> from afdmkit_blocks import Epa
        >>> taps = Epa().taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (7, 410)
    """

    _table = "epa"


class Eva(_Standard):
    """3GPP's Extended Vehicular A fading channel: 9 taps up to 2,510 ns.

    Examples:
        >>> from afdmkit_blocks import Eva
        >>> taps = Eva().taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (9, 2510)
    """

    _table = "eva"


class Etu(_Standard):
    """3GPP's Extended Typical Urban fading channel: 9 taps up to 5,000 ns.

    Examples:
        >>> from afdmkit_blocks import Etu
        >>> taps = Etu().taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (9, 5000)
    """

    _table = "etu"


class TdlA(_Standard):
    """3GPP's tapped delay line A: 23 fading taps up to 9.7 delay spreads.

    Examples:
        >>> from afdmkit_blocks import TdlA
        >>> taps = TdlA(delay_spread_ns=300).taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (23, 2898)
    """

    _table = "tdl_a"


class TdlB(_Standard):
    """3GPP's tapped delay line B: 23 fading taps up to 4.8 delay spreads.

    Examples:
        >>> from afdmkit_blocks import TdlB
        >>> taps = TdlB(delay_spread_ns=300).taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (23, 1435)
    """

    _table = "tdl_b"


class TdlC(_Standard):
    """3GPP's tapped delay line C: 24 fading taps up to 8.7 delay spreads.

    Examples:
        >>> from afdmkit_blocks import TdlC
        >>> taps = TdlC(delay_spread_ns=300).taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (24, 2596)
    """

    _table = "tdl_c"


class TdlD(_Standard):
    """3GPP's tapped delay line D: a line of sight and 13 fading taps up to 12.5 delay spreads.

    Examples:
        >>> from afdmkit_blocks import TdlD
        >>> taps = TdlD(delay_spread_ns=300).taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (14, 3758)
    """

    _table = "tdl_d"


class TdlE(_Standard):
    """3GPP's tapped delay line E: a line of sight and 14 fading taps up to 20.7 delay spreads.

    Examples:
        >>> from afdmkit_blocks import TdlE
        >>> taps = TdlE(delay_spread_ns=300).taps()
        >>> len(taps.delays_ns), round(float(taps.delays_ns.max()))
        (15, 6196)
    """

    _table = "tdl_e"


class TapTable(Profile):
    """A fading channel with your own power delay profile, given as one row for each tap.

    Examples:
        >>> from afdmkit_blocks import Afdm, TapTable
        >>> table = [{"delay_samples": 0, "power_db": 0}, {"delay_samples": 3, "power_db": -6}]
        >>> paths, _, _ = TapTable(table=table, scenes=1)(**Afdm().describe().facts)
        >>> paths[0, :, 3].round(6)  # Each path's delay, in samples.
        array([0., 3.])
    """

    table: list[dict[str, float | bool]] | str = param(
        help=f"The taps: a list of tables, or a CSV file, with {_COLUMNS}.", path=True
    )

    def taps(self) -> Taps:
        columns = self._columns()
        nanoseconds = {"delay_ns": 1, "delay_us": 1e3, "delay_samples": 1e9 / self.sample_rate}
        delays = columns.keys() & nanoseconds
        others = columns.keys() - delays - {"line_of_sight", "doppler_hz"}
        if len(delays) != 1 or others != {"power_db"}:
            raise InputError(f"taps need {_COLUMNS}; these have {', '.join(columns) or 'none'}.")
        (delay,) = delays
        return Taps(
            columns[delay] * nanoseconds[delay],
            columns["power_db"],
            line_of_sight=columns.get("line_of_sight", False),
            dopplers_hz=columns.get("doppler_hz", math.nan),
        )

    def _columns(self) -> dict[str, Any]:
        if isinstance(self.table, str):
            return read_table(Path(self.table))
        rows = [{name.lower(): value for name, value in row.items()} for row in self.table]
        return {
            name: np.array(
                [row.get(name, 0 if name == "line_of_sight" else np.nan) for row in rows]
            )
            for name in dict.fromkeys(name for row in rows for name in row)
        }
