"""The open plots, and when each is drawn again."""

import time
from dataclasses import dataclass

from afdmkit import InputError, facts
from afdmkit.editor._panels import Json
from afdmkit.editor._sources import Captured, Source
from afdmkit.editor._views import draw, views_of

_MOST_PLOTS = 6
# Drawing may take this share of one core, so costly plots are simply drawn less often.
_SHARE = 0.09
_LONGEST_PAUSE = 2.0


@dataclass
class _Plot:
    view: str = ""
    position: int | None = None
    last: list[Json] | None = None


class Board:
    def __init__(self) -> None:
        self.sources: list[Source] = []
        self.plots: dict[str, _Plot] = {}
        self._due = 0.0

    def show(self, *sources: Source) -> None:
        """The last source is the newest. Any other is drawn beside it."""
        self.sources = list(sources)
        streams = sources[-1].streams if sources else {}
        kept = {port: plot.view for port, plot in self.plots.items() if port in streams}
        self.plots = {port: _Plot(view) for port, view in kept.items()}

    def suggest(self) -> None:
        """Unless plots are open: the received frames, and the flowgraph's first metric."""
        if self.plots:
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

    def refresh(self) -> None:
        self._due = 0
        for plot in self.plots.values():
            plot.position, plot.last = None, None

    def drawn(self) -> dict[str, Json]:
        """The plots that have changed, if it is time to draw."""
        if time.monotonic() < self._due:
            return {}
        changed, started = {}, time.thread_time()
        # A first drawing also pays for imports, which says nothing of the next.
        first = any(plot.last is None for plot in self.plots.values())
        for port, plot in self.plots.items():
            position = self.sources[-1].position(port) if self.sources else None
            if position is not None and position == plot.position:
                continue
            stream = self.sources[-1].streams.get(port) if self.sources else None
            views = views_of(stream) if stream else []
            view = plot.view if plot.view in views else next(iter(views), "")
            panels = [self._panel(view, source, port) for source in self.sources]
            panels = panels or [{"empty": "Press Run or Live to see this stream."}]
            if panels != plot.last:
                changed[port] = {"view": view, "views": views, "panels": panels}
            plot.position, plot.last = position, panels
        cost = time.thread_time() - started
        self._due = 0 if first else time.monotonic() + min(cost / _SHARE - cost, _LONGEST_PAUSE)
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
