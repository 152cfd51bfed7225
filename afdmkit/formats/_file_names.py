"""The sample rate, carrier and raw type that SDR programs put in a file's name."""

import re
from decimal import Decimal
from typing import NamedTuple

from afdmkit.formats._samples import hertz

_NUMBER = r"\d+(?:\.\d+)?(?:e\+?\d{1,2})?"
_START, _END = r"(?<![^_\- (])", r"(?![a-z0-9]|\.\d)"
_POWERS = {"k": 3, "m": 6, "g": 9}
# Names that follow one program's pattern, and the raw type that it implies.
_PATTERNS = (
    (r"gqrx_\d{8}_\d{6}_(?P<carrier>\d+)_(?P<sample_rate>\d+)_fc", "cf32"),
    (r"sigdigger_(?:\d{8}_\d{6}z_)?(?P<sample_rate>\d+)_(?P<carrier>\d+)_float32_iq", "cf32"),
    # Universal Radio Hacker writes _ for the decimal point, and may add the bandwidth.
    (r"-\d{8}_\d{6}-(?P<carrier>\d+(_\d+)?[kmg]?)hz-(?P<sample_rate>\d+(_\d+)?[kmg]?)sps", None),
    # rtl_433
    (rf"{_START}(?P<carrier>\d+(\.\d+)?m)_(?P<sample_rate>\d+(\.\d+)?k){_END}", None),
)
_SATDUMP_TYPES = {"f32": "cf32", "s16": "ci16", "s8": "ci8", "u8": "cu8"}
_LABELS = {
    "sample_rate": "fs|sr|rate|samplerate|samprate",
    "carrier": "fc|cf|freq|carrier|center|centre",
    "other": "bw|bandwidth|tone|offset|cfo|scs|span|doppler|if",
}
# A bare number of Hz might be a bandwidth, unless the name is plainly a recorder's.
_RECORDERS = re.compile(
    r"sdrsharp|hdsdr|sdruno|sdrconnect|baseband_\d|hz_(iq|rf)|\dghz|\d[kmg]?sps|\.wav$"
    r"|\d{8}[_t-]\d{6}|\d\d-\d\d-\d\d_"
)
# In 5_8GHz, the 8 is no number of its own.
_SPLIT_DECIMAL = re.compile(r"(?<!\d)(?<!\d-)\d{1,4}[_-]\d+[mg](hz|sps)")


class Named(NamedTuple):
    sample_rate: float | None
    carrier: float | None
    raw_type: str | None


def read_name(name: str) -> Named:
    """What a file's name says; None for whatever it leaves out or leaves in doubt."""
    name = name.lower()
    for pattern, raw_type in _PATTERNS:
        if match := re.search(pattern, name):
            return Named(_value(match["sample_rate"]), _value(match["carrier"]), raw_type)
    found: dict[str, list[str]] = {}
    rest = _SPLIT_DECIMAL.sub("", name)
    for fact, labels in _LABELS.items():
        # With no unit, only a number like 5.8e9 is surely not a count or a date.
        number = rf"{_NUMBER}(?:[kmg]|(?=hz|sps))|[\d.]+e\d{{1,2}}"
        pattern = rf"{_START}(?:{labels})[_=\- ]?({number})(?:hz|sps)?{_END}"
        found[fact], rest = re.findall(pattern, rest), re.sub(pattern, "", rest)
    found["sample_rate"] += re.findall(rf"{_START}({_NUMBER} ?[kmg]?)sps{_END}", rest)
    if _RECORDERS.search(name) and not found["carrier"]:
        found["carrier"] = re.findall(rf"{_START}({_NUMBER} ?[kmg]?)hz{_END}", rest)
    rate, carrier = (_only(found[fact]) for fact in ("sample_rate", "carrier"))
    satdump = re.search(r"\dsps_\d+hz\.(\w+)$", name)
    return Named(rate, carrier, _SATDUMP_TYPES.get(satdump[1]) if satdump else None)


def _only(numbers: list[str]) -> float | None:
    values = set(map(_value, numbers))
    return values.pop() if len(values) == 1 else None


def _value(text: str) -> float | None:
    """15.36m as 15360000.0, to the last digit."""
    digits = text.rstrip("kmg ").replace("_", ".")
    if not re.fullmatch(_NUMBER, digits):
        return None
    return hertz(float(Decimal(digits).scaleb(_POWERS.get(text[-1], 0))))
