"""The link that a stream's facts describe."""

from typing import Any

import numpy as np

from afdmkit import facts
from afdmkit.engine._stream import Stream
from afdmkit.model import Constellation, Layout, Link

_LINK_FACTS = (
    facts.NOISE_VARIANCE,
    facts.K_MAX,
    facts.L_MAX,
    facts.K_NU,
    facts.CLOSE_PATHS,
    facts.DELAY_MODEL,
    facts.ROLLOFF,
    facts.ANTENNAS,
    facts.ANTENNA_SPACING,
    facts.FIELD_OF_VIEW,
    facts.BURST,
)


def link_of(stream: Stream, **changes: Any) -> Link:
    """Return the `Link` that a stream has passed through, for use with the plain functions.

    Args:
        stream: A description from downstream of a waveform block. Upstream of a pilot block, the
            link's layout is all data.
        **changes: Keyword arguments of `Link`, which win over the stream's facts.

    Examples:
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, ZadoffChu
        >>> link = link_of(ZadoffChu(length=16).describe(Afdm().describe()), noise_variance=0.01)
        >>> link.n, link.layout.data_count, link.noise_variance
        (256, 240, 0.01)
    """
    block: Any = facts.WAVEFORM.of(stream)
    waveform = block.waveform
    layout = Layout(
        facts.PILOT.get(stream, np.zeros(waveform.n)),
        facts.DATA.get(stream, np.ones(waveform.n)),
        Constellation(facts.CONSTELLATION.get(stream, "qpsk")),
    )
    known: dict[str, Any] = {
        fact.name: fact.get(stream) for fact in _LINK_FACTS if fact.get(stream) is not None
    }
    if (known | changes).get("burst", 1) > 1:
        known["prefix"] = facts.PREFIX.of(stream)
        if facts.SAMPLE_RATE.get(stream) and facts.CARRIER.get(stream):
            known["sample_rate"] = facts.SAMPLE_RATE.of(stream)
            known["carrier"] = facts.CARRIER.of(stream)
    return Link(waveform, layout, **(known | changes))
