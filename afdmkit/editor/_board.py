"""The open plots, and when each is drawn again."""

import time
from collections import deque
from dataclasses import dataclass

from afdmkit import InputError, facts
from afdmkit.editor._panels import Json
from afdmkit.editor._sources import Captured, Source
from afdmkit.editor._views import draw, views_of

_MOST_PLOTS = 6
# Drawing may take this share of one core, so costly plots are simply drawn less often.
_SHARE = 0.09
# The cost is a mean over this many drawings, since Windows counts time in steps of 16 ms.
_AVERAGED = 8
# Seconds between drawings. The eye takes 25 a second as motion, and more would slow the run.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1 / 25, 2.0


@dataclass
class _Plot:
    view: str = ""
    position: int | None = None
    last: list[Json] | None = None


class Board:
    def __init__(self) -> None:
        self.sources: list[Source] = []
        self.plots: dict[str, _Plot] = {}
        self._due, self._closed_all = 0.0, False
        self._costs: deque[float] = deque(maxlen=_AVERAGED)

    def show(self, *sources: Source) -> None:
        """The last source is the newest. Any other is drawn beside it."""
        self.sources = list(sources)
        streams = sources[-1].streams if sources else {}
        kept = {port: plot.view for port, plot in self.plots.items() if port in streams}
        self.plots = {port: _Plot(view) for port, view in kept.items()}

    def suggest(self) -> None:
        """Open the received frames and the first metric, unless the user has made a choice."""
        if self.plots or self._closed_all:
            return
        source = self.sources[-1]
        records, streams = source.reading.records, source.streams
        usable = [
            port
            for port, stream in streams.items()
            if views_of(stream) and (not isinstance(source, Captured) or source.holds(port))
        ]
        first = [records.get(name.partition(".")[0]) for name in source.reading.tables["table"]]
        mse = source.in_role("mse")
        ordered = [port for port in (*first, *mse, *records.values()) if port and port in usable]
        metrics = [
            port
            for port in ordered
            if streams[port].kind == "metric" and facts.ROLE.get(streams[port]) != "weakest_path"
        ]
        pictures = [port for port in usable if streams[port].kind in ("maps", "tracks")]
        pictures = pictures or [port for port in source.in_role("received") if port in usable][:1]
        chosen = pictures[:2] * (not source.axes) + metrics[:1]
        self.plots = {port: _Plot() for port in chosen or ordered[:1]}

    def watch(self, port: str, view: str) -> None:
        self.plots[port] = _Plot(view)
        self.plots = dict(list(self.plots.items())[-_MOST_PLOTS:])
        self._due = 0

    def unwatch(self, port: str) -> None:
        self.plots.pop(port, None)
        self._closed_all = not self.plots

    def clear(self) -> None:
        """Forget the plots of another document."""
        self.plots, self._closed_all = {}, False

    def refresh(self) -> None:
        self._due = 0
        for plot in self.plots.values():
            plot.position, plot.last = None, None

    @property
    def pause(self) -> float:
        """The seconds until it is time to draw."""
        return max(self._due - time.monotonic(), 0)

    def drawn(self) -> dict[str, Json]:
        """The plots that have changed, if it is time to draw."""
        if self.pause:
            return {}
        changed, started, spent = {}, time.monotonic(), time.thread_time()
        for port, plot in self.plots.items():
            position = self.sources[-1].advance(port) if self.sources else None
            if position is not None and position == plot.position:
                continue
            stream = self.sources[-1].streams.get(port) if self.sources else None
            views = views_of(stream) if stream else []
            view = plot.view if plot.view in views else next(iter(views), "")
            panels = [self._panel(view, source, port) for source in self.sources]
            panels = panels or [{"empty": "Press Run or Live to see this stream."}]
            if panels != plot.last:
                changed[port] = {"view": view, "views": views, "at": position, "panels": panels}
            plot.position, plot.last = position, panels
        self._costs.append(time.thread_time() - spent)
        # The dearest is left out, as a first drawing pays for preparing the later ones.
        cost = (sum(self._costs) - max(self._costs)) / max(len(self._costs) - 1, 1)
        period = min(max(cost / _SHARE, _SHORTEST_PERIOD), _LONGEST_PERIOD)
        # A drawing that came a little late does not put off the later ones.
        self._due = max(self._due, started - period / 2) + period
        return changed

    def _panel(self, view: str, source: Source, port: str) -> Json:
        title = {"title": source.label * (len(self.sources) > 1)}
        if not view or port not in source.streams:
            return title | {"empty": "No items pass here in this run."}
        try:
            drawn = draw(view, source, port)
        except (InputError, ValueError, IndexError) as error:
            # A plugin's stream may have a stock kind and another shape.
            return title | {"empty": str(error)}
        return title | (drawn or {"empty": "No items yet. They are kept from now on."})
