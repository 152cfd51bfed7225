"""The numbers behind the picture of a frame."""

from afdmkit._arrays import Complex, Real
from afdmkit._errors import InputError
from afdmkit.engine._parameters import whole_number
from afdmkit.model import Link


def delay_doppler(link: Link, frame: Complex, *, per_bin: int = 24) -> tuple[Real, Real, Real]:
    """The pilot's matched filter on one DAFT frame (N,), over the link's search box.

    Returns the Dopplers (K,) in subcarriers, the delays (L,) in samples and the heights (K, L).
    A lone target's peak is its |h|. The grid has `per_bin` points in a bin, or fewer in a wide box.
    """
    from afdmkit.plots._surfaces import matched_filter

    if not link.layout.pilot.any():
        raise InputError("a delay-Doppler surface needs a pilot, and these frames have none.")
    box = link.doppler_range, link.delay_range
    surface = matched_filter(
        link, link.waveform.to_time(frame), *box, whole_number("per_bin", per_bin, 2, 1024)
    )
    return surface.dopplers, surface.delays, surface.heights
