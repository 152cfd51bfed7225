"""What a working run shares with whoever watches or steers it."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from afdmkit.engine._reports import Glimpse, Report, Watched

Progress = Callable[[float], None]
STOPPED = "stopped"
"""How the reason begins for a point that was ended from outside."""


class Control:
    """The run reads `watched` and `stopping`, and writes `share` and `glimpses`.

    Each is replaced whole, never changed in place, so neither side waits for a lock.
    """

    def __init__(self, duration: float | None = None, progress: Progress | None = None) -> None:
        self.share = 0.0
        self.watched: Watched = {}
        self.glimpses: dict[tuple[int, str, int], Glimpse] = {}
        self._duration, self._progress = duration, progress
        self._deadline = math.inf
        self._reason = ""
        self._fresh_from: dict[tuple[str, int], int] = {}

    def begin(self) -> None:
        if self._duration is not None:
            self._deadline = time.monotonic() + self._duration

    def stop(self, how: str = "on request") -> None:
        self._reason = self._reason or f"{STOPPED} {how}"

    @property
    def stopping(self) -> str:
        """Why the run must end now, or nothing."""
        if time.monotonic() > self._deadline:
            self.stop(f"at {self._duration:g} s")
        return self._reason

    def advance(self, share: float) -> None:
        """Progress is that of the work, or of the duration if that will end the run sooner."""
        if self._duration and self._deadline < math.inf:
            elapsed = 1 - (self._deadline - time.monotonic()) / self._duration
            share = min(max(share, elapsed), 1)
        self.share = share
        if self._progress:
            self._progress(share)

    def see(self, point: int, report: Report) -> None:
        for place, glimpse in report.glimpses.items():
            earlier = self.glimpses.get((point, *place))
            if glimpse.end > self._fresh_from.get(place, math.inf):
                del self._fresh_from[place]
            elif earlier:
                glimpse = earlier.then(glimpse, self.watched[place])
            self.glimpses[point, *place] = glimpse

    def restart_means(self, positions: dict[tuple[str, int], int]) -> None:
        """Let these outputs' means forget the items before a change."""
        self._fresh_from |= positions

    @contextmanager
    def stopped_by_signals(self) -> Iterator[None]:
        """Make the first Ctrl-C, or a request to terminate, an orderly stop."""
        usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        ours = [number for number in usual if usual[number] is signal.default_int_handler]
        if threading.current_thread() is not threading.main_thread():
            ours = []

        def restore() -> None:
            for number in ours:
                signal.signal(number, usual[number])

        def stop(number: int, _frame: object) -> None:
            restore()
            self.stop("by Ctrl-C" if number == signal.SIGINT else "by the system")

        for number in ours:
            signal.signal(number, stop)
        try:
            yield
        finally:
            restore()
