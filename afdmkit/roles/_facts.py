"""The link that a stream's facts describe."""

from typing import Any

import numpy as np

from afdmkit.engine._stream import Stream
from afdmkit.model import Constellation, Layout, Link

_LINK_FACTS = ("noise_variance", "k_max", "l_max", "k_nu", "delay_model", "rolloff")


def link_of(stream: Stream, **changes: Any) -> Link:
    """The `Link` that `stream` has passed through. `changes` are `Link`'s keyword arguments.

    Upstream of a pilot block, the layout is all data.
    """
    remedy = "Connect a waveform block, such as afdm, upstream of it."
    waveform = stream.require("waveform", remedy).waveform
    facts = stream.facts
    layout = Layout(
        facts.get("pilot", np.zeros(waveform.n)),
        facts.get("data", np.ones(waveform.n)),
        Constellation(facts.get("constellation", "qpsk")),
    )
    known = {name: facts[name] for name in _LINK_FACTS if name in facts}
    return Link(waveform, layout, **(known | changes))
