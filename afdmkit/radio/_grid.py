"""Cutting frames whose start is known."""

import numpy as np

from afdmkit._arrays import Complex, Indices, Real
from afdmkit.radio._cutter import LONGEST_STRETCH, Cutter
from afdmkit.radio._frames import Outbox
from afdmkit.radio._pilot import FRAME_FALSE_ALARM, Pilot, energy, half_bins
from afdmkit.radio._stream import Stream, Waiting
from afdmkit.radio._survey import SURVEY_FRAMES, Survey


class Grid(Cutter):
    """Cuts a frame every prefix + N samples from `start` on, whatever it holds."""

    def __init__(self, pilot: Pilot, offset: float | None, outbox: Outbox, start: int) -> None:
        survey = Survey(pilot, free_delay=False, free_doppler=offset is None)
        super().__init__(pilot, offset, outbox, survey)
        self._next = start
        self._tuning = offset or 0.0
        self._usual_share = 1.0

    def skip(self, missing: int, position: int) -> None:
        """Keep the grid although `missing` samples are absent before `position`."""
        self._next -= missing
        if self._next < position:
            self._next = position + (self._next - position) % self.pilot.period

    def run(self, stream: Stream) -> Waiting[None]:
        period = self.pilot.period
        total = silent = blank = 0
        while True:
            while stream.end < self._next and not stream.closed:
                stream.release(self._next)
                yield
            stream.release(self._next)
            yield from stream.wait(self._next + LONGEST_STRETCH * period)
            count = min((stream.end - self._next) // period, LONGEST_STRETCH)
            if count <= 0:
                break
            starts = self._next + period * np.arange(count)
            self._next += count * period
            frames = stream.cut(starts, period)
            usable = self.pilot.intact(frames)
            total += count
            blank += count - int(usable.sum())
            if usable.any():
                silent += self._hand_out(frames[usable], starts[usable])
        if blank:
            self.outbox.note(
                "blank frames",
                f"{blank} of {total} frames hold invalid samples or a stretch of zeros, "
                "and were left out.",
            )
        if silent or 0 < total == blank:
            where = f"{silent + blank} of {total} frames before sample {stream.end}"
            self.note_no_signal(where, " Check start too, or leave it out to have frames found.")
        if stream.end > self._next:
            self.note_partial_frame(stream.end - self._next)
        elif not total and stream.end > stream.begin:
            self.outbox.note(
                "the start",
                f"The samples end at {stream.end}, before the next frame starts at {self._next}.",
            )

    def _hand_out(self, raw: Complex, starts: Indices) -> int:
        """Emit frames, and count those without a pilot."""
        pilot, silent = self.pilot, 0
        retuned = self.offset is not None
        while len(raw):
            if not retuned:
                self._retune(raw[:SURVEY_FRAMES], starts[:SURVEY_FRAMES])
            frames = pilot.tune(raw, starts, self._tuning)
            shares = pilot.share(frames)
            count = len(frames)
            if self.offset is None:
                count = self._frames_in_tune(raw, shares)
            frames, shares = frames[:count], shares[:count]
            present = shares > pilot.threshold
            # A weak pilot shows only in many frames together.
            rest = shares[~present]
            if len(rest) and rest.mean() < pilot.body.threshold(FRAME_FALSE_ALARM, len(rest)):
                silent += len(rest)
            self.check_fit(frames[:SURVEY_FRAMES])
            self.emit(frames, starts[:count], self._tuning, None)
            raw, starts = raw[count:], starts[count:]
        return silent

    def _frames_in_tune(self, raw: Complex, shares: Real) -> int:
        """How many leading frames one carrier offset serves: up to a fall or a rise in power."""
        usual = float(np.median(shares[:SURVEY_FRAMES]))
        power = energy(raw)
        changed = power > 2 * np.median(power[:SURVEY_FRAMES])
        if usual > self.pilot.threshold:
            changed |= shares < self.lowest_share(usual)
        changed[0] = False
        return int(changed.argmax()) if changed.any() else len(raw)

    def _retune(self, raw: Complex, starts: Indices) -> None:
        """Find the carrier offset of a few frames, if they hold the pilot."""
        pilot = self.pilot
        offsets = np.append(self._tuning, half_bins(-pilot.offset_range, pilot.offset_range))
        trials = pilot.shift(offsets)[:, None] * raw
        shares = pilot.share(trials.reshape(-1, pilot.period)).reshape(len(offsets), -1).mean(1)
        if shares.max() < pilot.body.threshold(FRAME_FALSE_ALARM, len(raw)):
            return
        shares[1:] -= pilot.handicap(offsets[1:])
        offset = float(offsets[0 if shares[0] > shares.max() - 0.01 else shares.argmax()])
        paths = self.survey.paths(pilot.tune(raw, starts, offset))
        if len(paths):
            paths = paths.within(2 * pilot.link.k_max, np.inf)
            self._tuning, _ = self.centred(offset, paths)
