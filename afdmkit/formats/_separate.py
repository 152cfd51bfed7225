"""I and Q in two real arrays or columns, told by their names."""

from collections.abc import Iterable
from dataclasses import replace

from afdmkit._errors import InputError
from afdmkit.formats._recording import Recording
from afdmkit.formats._samples import PART_NAMES, scaling_notes
from afdmkit.formats._views import joined

_WORDS = (*PART_NAMES, ("inphase", "quadrature"), ("in_phase", "quadrature"))


def iq_pairs(names: Iterable[str]) -> dict[str, str]:
    """The Q that goes with each I: rx_q with rx_i, imag1 with real1, and so on."""
    known = {name.lower(): name for name in names}
    pairs = {}
    for lower, name in known.items():
        for real, imag in _WORDS:
            for place in range(lower.rfind("/") + 1, len(lower)):
                if lower.startswith(real, place):
                    partner = lower[:place] + imag + lower[place + len(real) :]
                    if partner in known:
                        pairs[name] = known[partner]
    return pairs


def join_parts(origin: object, parts: list[tuple[str, Recording]]) -> Recording:
    """One complex recording from the named I and Q."""
    (first, real), (second, imag) = parts
    shapes = real._stored.shape, imag._stored.shape
    if "c" in (real.dtype.kind, imag.dtype.kind) or shapes[0] != shapes[1]:
        raise InputError(
            f"{origin}: {first!r} is {real.dtype} of shape {shapes[0]}, and {second!r} is "
            f"{imag.dtype} of shape {shapes[1]}. I and Q must be real and of one shape."
        )
    scaling = (*scaling_notes(real._stored.dtype), *scaling_notes(imag._stored.dtype))
    notes = (*real.notes, f"I is {first!r} and Q is {second!r}", *dict.fromkeys(scaling))
    return replace(real, _stored=joined(real._stored, imag._stored), notes=notes)
