"""The links and settings that pilot design refuses."""

import math
from numbers import Integral

from afdmkit._errors import InputError
from afdmkit.design._objective import DELAY_STEPS, DOPPLER_STEPS
from afdmkit.model import Link

# One evaluation of the objective costs N times the offsets on its grid, and a design needs
# thousands of them.
_MAX_SUBCARRIERS = 4096
_MAX_WORK = 2**24


def check_link(link: Link) -> None:
    link.waveform.require_cyclic("pilot design")
    if link.noise_variance is None:
        raise InputError("pilot design reports the MCRB, which needs the link's noise_variance.")
    # Two targets are up to 2 k_max and l_max apart, in either direction.
    offsets = (4 * link.k_max * DOPPLER_STEPS + 1) * (2 * link.l_max * DELAY_STEPS + 1)
    if link.n > _MAX_SUBCARRIERS or link.n * offsets > _MAX_WORK:
        raise InputError(
            f"n = {link.n}, k_max = {link.k_max:g} and l_max = {link.l_max:g} are too large for "
            f"pilot design. Keep n to {_MAX_SUBCARRIERS} and their product to about 300,000."
        )
    if link.k_max == link.l_max == 0:
        raise InputError("pilot design needs a range of targets. Raise k_max or l_max above 0.")


def check_settings(
    n: int,
    length: int,
    papr_db: float | None,
    oversampling: int,
    variance_ratio: float,
    targets: int,
    seed: int,
) -> None:
    for name, value, low, high in (
        ("length", length, 1, n),
        ("oversampling", oversampling, 1, 16),
        ("targets", targets, 2, 16),
        ("seed", seed, 0, math.inf),
    ):
        if not (isinstance(value, Integral) and low <= value <= high):
            raise InputError(f"{name} must be a whole number from {low} to {high}, not {value}.")
    if papr_db is not None and not 0 <= papr_db < math.inf:
        raise InputError(f"papr_db must be finite and at least 0, not {papr_db}.")
    if not 1 <= variance_ratio < math.inf:
        raise InputError(f"variance_ratio must be finite and at least 1, not {variance_ratio}.")
