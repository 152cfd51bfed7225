"""The terminal's view of a run on a live stream: its lock, rates, losses and current targets."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

from rich.console import Console
from rich.live import Live
from rich.text import Text

from afdmkit import facts
from afdmkit._report._paths import median_paths
from afdmkit._report._table import counted
from afdmkit.capture._reader import Capture
from afdmkit.cli import _console, _layout
from afdmkit.runner._handle import Run, Snapshot
from afdmkit.runner._run import Options, Session
from afdmkit.runner._study import Study

# A terminal is redrawn in place. A log grows with every look, so it gets fewer.
_TERMINAL_SECONDS, _LOG_SECONDS = 0.5, 5.0
# The targets that are shown are medians over at most this many frames.
_LATEST_FRAMES = 64


class _Reading(NamedTuple):
    time: float
    samples: float
    frames: int


def follow(study: Study, options: Options, shown: list[str]) -> Capture:
    """Run a study and keep showing its state. Warnings are added to `shown` as they are printed."""
    session, terminal = Session(study, options), sys.stderr.isatty()
    screen = Live(console=Console(stderr=True), auto_refresh=False, transient=True)
    with session.control.stopped_by_signals(), screen if terminal else nullcontext():
        run = Run(session, ())
        view = View(study, run)
        while (capture := _ended(run, _TERMINAL_SECONDS if terminal else _LOG_SECONDS)) is None:
            notes = [note for note in run.notes if note not in shown]
            _console.warn(notes)
            shown += notes
            text = Text.from_ansi(view.text())
            if terminal:
                screen.update(text, refresh=True)
            else:
                print(text.plain, end="\n\n", file=sys.stderr)
    if losses := view.losses():
        _console.tell(losses)
    return capture


def _ended(run: Run, seconds: float) -> Capture | None:
    # The command prints the run's warnings in its own way.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            return run.wait(seconds)
        except TimeoutError:
            if run.running:
                return None
            return run.wait()


class View:
    """Rates are those since the last look, and losses those since the start."""

    def __init__(self, study: Study, run: Run) -> None:
        self._run, plan = run, study.plans[0]
        self._source = next(node.name for node in plan.nodes if node.live)
        streams = {key.partition("/")[2]: feed.stream for key, feed in plan.recorded.items()}
        self._bistatic = any(map(facts.BISTATIC.get, streams.values()))
        self._estimates, self._period = "", 0.0
        for name, stream in streams.items():
            of_frames = stream.shape[1:] == (4,) and facts.N.get(stream)
            if facts.ROLE.get(stream) == "estimates" and of_frames and not self._estimates:
                period = facts.N.of(stream) + facts.PREFIX.of(stream)
                self._estimates, self._period = name, period * facts.DECIMATION.get(stream, 1)
        self._last = _Reading(time.monotonic(), 0, 0)
        self._latest()

    def text(self) -> str:
        return "\n".join(filter(None, self._lines()))

    def losses(self) -> str:
        counts = self._run.status(self._source)
        if not counts.get("samples"):
            return ""
        skipped, lost = counts.get("skipped_samples", 0), counts.get("lost_samples", 0)
        return (
            f"{counted(int(counts.get('gaps', 0)), 'gap')}; {self._amount(skipped)} skipped "
            f"({skipped / counts['samples']:.1%}), {self._amount(lost)} lost on the way."
        )

    def _lines(self) -> Iterator[str]:
        latest, before = self._latest(), self._last
        samples = self._run.status(self._source).get("samples", 0)
        self._last = now = _Reading(time.monotonic(), samples, latest.end if latest else 0)
        seconds, frames = now.time - before.time, now.frames - before.frames
        rates = f"{(now.samples - before.samples) / seconds / 1e6:.3g} MS/s"
        rates += f", {frames / seconds:,.0f} frames/s" * bool(self._estimates)
        table = ""
        if latest and frames:
            state, table = self._state_and_targets(latest, frames)
        elif now.samples > before.samples:
            state = "Searching for frames" if self._estimates else "Receiving"
        else:
            state = "Waiting for samples"
        yield _layout.wrapped(f"{state}: {rates}.")
        yield _layout.wrapped(self.losses())
        yield table

    def _state_and_targets(self, latest: Snapshot, frames: int) -> tuple[str, str]:
        """Whether the last `frames` are unflagged, and a table of those frames' targets."""
        flags = {tag.position: str(tag.value) for tag in latest.tags if tag.key == "flag"}
        recent = range(max(len(latest.items) - frames, 0), len(latest.items))
        good = [row for row in recent if row not in flags]
        if not good:
            return f"In doubt, as {flags[recent[-1]]}", ""
        paths, count = median_paths(latest.items[good], latest.stream, bistatic=self._bistatic)
        title = f"Median of the latest {counted(count, 'frame')}"
        return "Locked", _layout.drawn(paths._replace(title=title))

    def _latest(self) -> Snapshot | None:
        return self._run.watch(self._estimates, _LATEST_FRAMES) if self._estimates else None

    def _amount(self, samples: float) -> str:
        if self._period:
            return counted(round(samples / self._period), "frame")
        return counted(int(samples), "sample")
