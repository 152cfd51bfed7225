"""The samples that have arrived from a live source and wait for the chain, and the gaps in them."""

import math
import threading
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afdmkit import Tag
from afdmkit_blocks._general import Array

SKIPPED = "skipped"
# 64 MB, which is half a second of the paper's signal.
MOST_HELD = 2**23
# Enough zeros to push the last samples of a stream through the front end's windows and filters.
_PADDING = 2**17


class _Piece(NamedTuple):
    """Samples that arrived no earlier than `arrival`, with tags counted from the first."""

    samples: Array
    tags: Sequence[Tag]
    arrival: float
    real: bool = True


class _Gap(NamedTuple):
    cause: str
    missing: int | None


class Backlog:
    """One thread may put while another takes.

    Once the oldest sample has waited for `max_delay` seconds, all but the newest `portion` are
    skipped. One long skip costs the receiver less than many short ones.
    """

    def __init__(self, max_delay: float, portion: int) -> None:
        self.max_delay, self.portion = max_delay, portion
        self.size = 0
        self._queue: deque[_Piece | _Gap] = deque()
        self._gaps: list[_Gap] = []
        self._counts: Counter[str] = Counter(samples=0, skipped_samples=0, lost_samples=0, gaps=0)
        self._changed = threading.Condition()

    @property
    def full(self) -> bool:
        """Whether a source that may not skip should leave further samples with their sender."""
        return self.max_delay == math.inf and self.size >= MOST_HELD

    @property
    def received(self) -> int:
        return self._counts["samples"]

    def counts(self) -> dict[str, float]:
        with self._changed:
            return dict(self._counts)

    def put(self, samples: Array, tags: Sequence[Tag], arrival: float) -> None:
        if len(samples):
            with self._changed:
                self._queue.append(_Piece(samples, tags, arrival))
                self.size += len(samples)
                self._counts["samples"] += len(samples)
                if self.size > MOST_HELD and not self.full:
                    self._skip_to(MOST_HELD // 2)
                self._changed.notify()

    def interrupt(self, cause: str, missing: int | None = None) -> None:
        """The next sample does not follow the last. `missing` lie between, if that is known."""
        with self._changed:
            if self.received:
                self._add_gap(self._queue, _Gap(cause, missing))
                self._counts.update({"gaps": 1, cause: 1, "lost_samples": missing or 0})

    def pad(self, now: float) -> None:
        """Add zeros, on which a gap can reach the receiver although the sender has gone quiet."""
        zeros, tag = np.zeros(_PADDING, np.complex64), Tag(0, "padding", _PADDING)
        with self._changed:
            self._queue.append(_Piece(zeros, [tag], now, real=False))
            self.size += _PADDING

    def discard(self) -> None:
        with self._changed:
            self._skip_to(0)

    def wait(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.size, seconds)

    def take(self, most: int, now: float) -> tuple[Array, list[Tag]]:
        """Up to `most` samples. The first after a gap has a "gap" tag, and one for each cause."""
        parts, tags, count = [np.empty(0, np.complex64)], list[Tag](), 0
        with self._changed:
            pieces = (entry for entry in self._queue if isinstance(entry, _Piece) and entry.real)
            if now - next((piece.arrival for piece in pieces), now) > self.max_delay:
                self._skip_to(self.portion)
            while self.size and count < most:
                piece = self._next_piece(most - count)
                tags += self._gap_tags(count)
                tags += (tag._replace(position=count + tag.position) for tag in piece.tags)
                parts.append(piece.samples)
                count += len(piece.samples)
        return np.concatenate(parts), tags

    def _skip_to(self, kept: int) -> None:
        """Skip all but the newest real samples. Padding goes too, if samples behind it do."""
        pieces = [entry for entry in self._queue if isinstance(entry, _Piece)]
        left = excess = sum(len(piece.samples) for piece in pieces if piece.real) - kept
        while left > 0:
            piece = self._next_piece(left)
            left -= len(piece.samples) * piece.real
        if excess > 0:
            self._add_gap(self._gaps, _Gap(SKIPPED, excess))
            self._counts.update({"gaps": 1, SKIPPED: 1, "skipped_samples": excess})

    def _next_piece(self, most: int) -> _Piece:
        while isinstance(piece := self._queue.popleft(), _Gap):
            self._add_gap(self._gaps, piece)
        if len(piece.samples) > most:
            later = [tag._replace(position=tag.position - most) for tag in piece.tags]
            rest = [tag for tag in later if tag.position >= 0]
            self._queue.appendleft(piece._replace(samples=piece.samples[most:], tags=rest))
            first = [tag for tag in piece.tags if tag.position < most]
            piece = piece._replace(samples=piece.samples[:most], tags=first)
        self.size -= len(piece.samples)
        return piece

    @staticmethod
    def _add_gap(entries: "deque[_Piece | _Gap] | list[_Gap]", gap: _Gap) -> None:
        """Gaps of one cause in a row become one, so that a flood of them takes no memory."""
        last = entries[-1] if entries else None
        if isinstance(last, _Gap) and last.cause == gap.cause:
            entries[-1] = _Gap(gap.cause, _total([last, gap]))
        else:
            entries.append(gap)

    def _gap_tags(self, position: int) -> list[Tag]:
        gaps, self._gaps = self._gaps, []
        causes = [Tag(position, "gap_cause", cause) for cause in {gap.cause for gap in gaps}]
        return [Tag(position, "gap", _total(gaps)), *causes] if gaps else []


def _total(gaps: list[_Gap]) -> int | None:
    known = [gap.missing for gap in gaps if gap.missing is not None]
    return sum(known) if len(known) == len(gaps) else None


class Clock:
    """Finds the samples that are missing between a radio's timestamps, which are in ns."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._since = 0

    def advance(self, samples: int) -> None:
        self._since += samples

    def missing(self, time_ns: int, rate: float | None) -> int | None:
        """Those before the sample with this stamp, or None if the stamps cannot tell."""
        last, since = self._last, self._since
        self._last, self._since = time_ns, 0
        if last is None:
            return 0
        missing = round((time_ns - last) * rate / 1e9) - since if rate else -1
        return missing if 0 <= missing < 2**62 else None
