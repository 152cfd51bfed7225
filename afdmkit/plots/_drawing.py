"""The kinds of picture, and the overview that joins them."""

from contextlib import suppress

import matplotlib as mpl
from matplotlib.figure import Figure

from afdmkit._errors import InputError
from afdmkit.plots._channel import draw_channel
from afdmkit.plots._curves import draw_curves
from afdmkit.plots._map import draw_map
from afdmkit.plots._request import Absent, Request
from afdmkit.plots._scene import draw_scene
from afdmkit.plots._sheet import Sheet
from afdmkit.plots._signals import draw_constellation, draw_spectrum
from afdmkit.plots._style import STYLE, under_users
from afdmkit.plots._surfaces import draw_ambiguity
from afdmkit.plots._tracker import draw_tracker

_PAINTERS = {
    "curves": draw_curves,
    "surface": draw_scene,
    "spectrum": draw_spectrum,
    "constellation": draw_constellation,
    "ambiguity": draw_ambiguity,
    "tracks": draw_tracker,
    "map": draw_map,
    "channel": draw_channel,
}


def draw(request: Request, kind: str | None, inches: float | None) -> Figure:
    with mpl.rc_context(under_users(STYLE)):
        sheet = Sheet(inches)
        if kind:
            _PAINTERS[kind](sheet, request)
        else:
            _overview(sheet, request)
        if not request.capture.complete:
            sheet.note("This capture is incomplete: its run was interrupted.", first=True)
        return sheet.finish()


def _overview(sheet: Sheet, request: Request) -> None:
    # A run that makes tracks or maps was made for them.
    if own := next(filter(request.in_role, ("tracks", "map")), None):
        _PAINTERS[own](sheet, request)
        return
    kinds = ["surface", "tracks", "spectrum", "constellation"]
    # A flowgraph names its results in `table`; other metrics only describe its scenes.
    has_results = request.index.flowgraph.get("table")
    for kind in kinds:
        with suppress(Absent):
            _PAINTERS[kind](sheet, request)
    if has_results or sheet.is_empty:
        with suppress(Absent):
            draw_curves(sheet, request)
    if sheet.is_empty:
        raise InputError(
            f"{request.origin} holds nothing to draw: no metrics, frames, samples, "
            "symbols or estimates. `afdmkit info` lists what it holds."
        )
