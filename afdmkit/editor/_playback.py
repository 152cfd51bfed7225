"""Showing items that arrive in bursts at an even pace, as a video player does."""

import math

# A slider's effect waits behind the burst in hand, so no burst is spread over longer than this.
_LONGEST_SECONDS = 0.3


class Playback:
    """Which item of a stream to show. The engine works on hundreds of frames at once.

    Each burst is spread over the time that it took to come, so the plot trails the run by about
    one burst, and shows every item in its order or skips it.
    """

    def __init__(self) -> None:
        self.position = 0
        """The end of the items that are shown."""
        self.burst = 0
        """How many items came in the latest burst."""
        self._start = self._end = 0
        self._looked = self._began = self._seconds = 0.0

    def advance(self, oldest: int, end: int, now: float) -> None:
        """Move on to the time `now`, given that the items from `oldest` up to `end` are at hand."""
        if end != self._end:
            if self._end:
                self.burst = end - self._end
                self._seconds = min(self._looked - self._began, _LONGEST_SECONDS)
            # The burst came at some time after the last look.
            self._began = self._looked or now
            self._start, self._end = max(self.position, oldest), end
        share = min((now - self._began) / self._seconds, 1) if self._seconds else 1
        self.position = self._start + math.ceil(share * (end - self._start))
        self._looked = now
