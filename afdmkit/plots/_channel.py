"""One scene's effective channel matrix, as an image."""

import numpy as np

from afdmkit import facts
from afdmkit.channels import channel_matrix
from afdmkit.model._link import one_frame
from afdmkit.plots._image import decibels_of, show_levels
from afdmkit.plots._request import Absent, Request, entry_of
from afdmkit.plots._sheet import Sheet
from afdmkit.roles._facts import link_of

_DEPTH_DB = 40
# A larger matrix has more entries than the panel has pixels.
_MOST_PIXELS = 512


def draw_channel(sheet: Sheet, request: Request) -> None:
    """|G| in dB, where received symbols are y = G x + noise."""
    capture = request.capture
    scenes = [stored for _, stored in request.of_kind("targets")]
    if not scenes:
        raise Absent(f"{request.origin} holds no targets. Record them: --record truth=repeat.")
    stored = min(scenes, key=lambda one: facts.ROLE.get(entry_of(one)) != "truth")
    paths = request.scene_items(stored, 1)[0]
    streams = [capture.stream(name, request.at).description for name in capture.streams]
    # Only a stream from behind the channel says what a delay between samples does.
    behind = [stream for stream in streams if facts.DELAY_MODEL.get(stream)]
    if not behind and np.nan_to_num(paths[:, 3] % 1).any():
        raise Absent(
            f"no stream of {request.origin} says which delay model its fractional delays had. "
            "Record one: --record y=demodulator."
        )
    description = behind[0] if behind else stored.description
    link = link_of(description)
    if link.antennas > 1 or link.burst > 1:
        sheet.note("This is the channel of the first antenna in a burst's first frame.")
    sizes = np.abs(channel_matrix(paths[:, :4], one_frame(link)))
    starts = np.arange(0, link.n, -(-link.n // _MOST_PIXELS))
    if len(starts) < link.n:
        sizes = np.maximum.reduceat(np.maximum.reduceat(sizes, starts), starts, axis=1)
        sheet.note("Each pixel shows the largest of the entries that it covers.")
    decibels = decibels_of(sizes)

    name = type(facts.WAVEFORM.of(description)).name.upper()
    title = f"{name} channel, scene {request.scene}"
    axes = sheet.panel(title, "Sent symbol", "Received symbol")
    edges = -0.5, link.n - 0.5
    floor = decibels.max() - _DEPTH_DB
    show_levels(axes, decibels, edges, edges[::-1], floor=floor, colours="magma_r", shape="matrix")
