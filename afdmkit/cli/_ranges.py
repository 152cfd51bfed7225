"""The values of `--sweep NAME=START:STEP:STOP`."""

import re
from decimal import Decimal
from fractions import Fraction

from afdmkit._errors import InputError

_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})([eE][-+]?\d{1,2})?")


def is_range(text: str) -> bool:
    """Whether it was meant as one. A path or an address with a colon is not."""
    return ":" in text and bool(re.fullmatch(r"([-+.\d\s:eE]|inf|nan)+", text.strip("[]")))


def range_values(text: str, most: int) -> list[int] | list[float]:
    """As in MATLAB, STOP is included if a step lands on it, and START:STOP steps by 1.

    The arithmetic is exact, so each value is the one that would be typed for it.

    >>> range_values("0:0.1:0.3", 100), range_values("20:-10:-5", 100)
    ([0.0, 0.1, 0.2, 0.3], [20, 10, 0])
    """
    parts = [part.strip() for part in text.strip("[]").split(":")]
    if len(parts) > 3 or not all(map(_NUMBER.fullmatch, parts)):
        raise InputError(f"{text!r} is not a range. Write START:STEP:STOP, such as 0:5:30.")
    start, *middle, stop = (Fraction(Decimal(part)) for part in parts)
    step = middle[0] if middle else Fraction(1)
    count = (stop - start) // step + 1 if step else 0
    if count < 1:
        raise InputError(
            f"the range {text} never reaches {parts[-1]}. Write START:STEP:STOP, with a step "
            "that leads from START towards STOP."
        )
    if count == 1 and middle and start != stop:
        raise InputError(
            f"the range {text} has a step past its end. The order is START:STEP:STOP, so you "
            f"may mean {parts[0]}:{parts[2]}:{parts[1]}."
        )
    if count > most:
        raise InputError(f"the range {text} has over {most} values. Take a larger step.")
    values = [start + place * step for place in range(count)]
    if all(part.lstrip("+-").isdigit() for part in parts[:-1]):
        return [int(value) for value in values]
    return [float(value) for value in values]
