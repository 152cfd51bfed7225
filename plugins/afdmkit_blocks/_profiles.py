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
    """No fading, delay or Doppler at any speed: one path of gain 1."""

    def taps(self) -> Taps:
        return Taps([0], [0], line_of_sight=True, dopplers_hz=0)


class Rayleigh(Profile):
    """Flat Rayleigh fading: one tap."""

    def taps(self) -> Taps:
        return Taps([0], [0])


class Rician(Profile):
    """Flat Rician fading: a line of sight and a Rayleigh tap at the same delay."""

    k_factor_db: float = param(
        10.0, "The line of sight's power over the rest.", ge=-100, le=100, unit="dB"
    )

    def taps(self) -> Taps:
        return Taps([0, 0], [self.k_factor_db, 0], line_of_sight=[True, False])


class _Standard(Profile):
    _table: ClassVar[str]

    def taps(self) -> Taps:
        return Taps.standard(self._table, self.delay_spread_ns)


class Epa(_Standard):
    """3GPP's Extended Pedestrian A: 7 taps up to 410 ns."""

    _table = "epa"


class Eva(_Standard):
    """3GPP's Extended Vehicular A: 9 taps up to 2,510 ns."""

    _table = "eva"


class Etu(_Standard):
    """3GPP's Extended Typical Urban: 9 taps up to 5,000 ns."""

    _table = "etu"


class TdlA(_Standard):
    """3GPP's TDL-A: 23 taps up to 9.7 delay spreads."""

    _table = "tdl_a"


class TdlB(_Standard):
    """3GPP's TDL-B: 23 taps up to 4.8 delay spreads."""

    _table = "tdl_b"


class TdlC(_Standard):
    """3GPP's TDL-C: 24 taps up to 8.7 delay spreads."""

    _table = "tdl_c"


class TdlD(_Standard):
    """3GPP's TDL-D: a line of sight and 13 taps up to 12.5 delay spreads."""

    _table = "tdl_d"


class TdlE(_Standard):
    """3GPP's TDL-E: a line of sight and 14 taps up to 20.7 delay spreads."""

    _table = "tdl_e"


class TapTable(Profile):
    """Your own power delay profile, with one row for each tap."""

    table: list[dict[str, float | bool]] | str = param(
        help=f"Tables, or a CSV file, with {_COLUMNS}.", path=True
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
