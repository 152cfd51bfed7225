"""Looking for frames in a stream, by FFT correlation with the pilot.

A cheap watch for any one path runs over every sample. Where it sees something, a scan tries the
whole search box at every position, which the sidelobes of many paths cannot mislead.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from afdmkit._arrays import Array, Complex, Real
from afdmkit.radio._frames import Outbox
from afdmkit.radio._pilot import Pilot, half_bins, unit_rows
from afdmkit.radio._stream import Stream, Waiting
from afdmkit.radio._survey import SURVEY_FRAMES

WATCH_FALSE_ALARM = 1e-12
SCAN_FALSE_ALARM = 1e-9
# Subcarriers. A path midway between two steps loses 2 dB.
WATCH_STEP = 0.75


@dataclass(frozen=True)
class Sighting:
    """A frame start and a carrier offset that put the strong paths inside the search box."""

    start: int
    offset: float


class Block:
    """Samples prepared for correlation at `count` positions with templates of `width`."""

    def __init__(self, samples: Complex, count: int, width: int) -> None:
        self._count = count
        self.size = fft.next_fast_len(len(samples), real=True)
        scaled = unit_rows(samples[None])[0]
        running = np.concatenate([[0], np.cumsum(scaled.real**2 + scaled.imag**2)])
        # The floor keeps single-precision rounding in silent stretches from counting as signal.
        energy = running[width : width + count] - running[:count] + 1e-9
        # Against its fullest neighbour, a window that is partly silent gets no advantage.
        self._energy = ndimage.maximum_filter1d(energy, 2 * width).astype(np.float32)
        self._samples = scaled.astype(np.complex64)

    def shares(self, filters: Array, offset: float = 0) -> Array:
        """Each template's part (T, count) of each window's energy; `offset` is cycles a sample."""
        samples = self._samples
        if offset:
            turns = (offset * np.arange(len(samples)) % 1).astype(np.float32)
            samples = samples * (np.cos(2 * np.pi * turns) - 1j * np.sin(2 * np.pi * turns))
        matched = fft.ifft(filters * fft.fft(samples, self.size), overwrite_x=True)
        power: Array = np.abs(matched[:, : self._count])
        power *= power
        power /= self._energy
        return power


class Search:
    """Walks along a stream from sighting to sighting. An `offset` of None is sought too."""

    def __init__(self, pilot: Pilot, offset: float | None, outbox: Outbox) -> None:
        self._pilot, self._offset, self._outbox = pilot, offset, outbox
        self._stride = SURVEY_FRAMES * pilot.period
        self._quiet = special.gammainccinv(SURVEY_FRAMES, WATCH_FALSE_ALARM) / pilot.period
        self._offset_checked = offset is None
        self.resume(0)

    def resume(self, position: int) -> None:
        """Go on from `position`, and never look before it."""
        self._position = self._scanned = self._scan_until = position
        self._bar = self._quiet

    def next(self, stream: Stream) -> Waiting[Sighting | None]:
        """The next sighting, or None at the end of the stream."""
        period = self._pilot.period
        while True:
            stream.release(self._position - self._stride)
            yield from stream.wait(self._position + self._stride + 3 * period)
            if self._position + period // 2 > stream.end:
                return None
            samples = stream.read(self._position, self._stride + period)
            if stream.invalid:
                samples = np.where(np.isnan(samples), 0, samples)
            if not samples.any():
                self._position += self._stride
            elif self._position >= self._scan_until:
                self._watch(Block(samples, self._stride, period))
            elif sighting := self._scan(Block(samples, self._stride, period)):
                return sighting

    def _watch(self, block: Block) -> None:
        period = self._pilot.period
        level = float(
            block.shares(self._path_filters).reshape(-1, SURVEY_FRAMES, period).sum(1).max()
        )
        if level > self._bar:
            # Should this come to nothing, the same interference must not cost a scan every time.
            self._bar = 1.5 * level
            self._scan_until = self._position + self._stride
            self._position = max(self._scanned, self._position - self._stride // 2)
        else:
            self._bar = max(self._quiet, min(0.998 * self._bar, 3 * level))
            self._position += self._stride

    def _scan(self, block: Block) -> Sighting | None:
        period, span, position = self._pilot.period, self._pilot.whole, self._position
        offsets = self._all_offsets if self._offset is None else np.array([self._offset])
        shares = self._box_shares(block, offsets)
        threshold = span.threshold(SCAN_FALSE_ALARM)
        hits = np.flatnonzero(shares.max(axis=0) > threshold)
        if not len(hits):
            self._position = self._scanned = position + self._stride
            return None
        first = int(hits[0])
        if first > period:
            self._position += first - period // 2
            self._scan_until = max(self._scan_until, self._position + 1)
            return None
        self._position = self._scanned = position + first + period
        folded = self._folded(shares, first)
        best = (folded - self._pilot.handicap(offsets)[:, None]).argmax()
        row, column = np.unravel_index(best, folded.shape)
        # A steady tone can have a large share too, but has it at every position.
        stands_out = folded.max() - folded[row].min() > (threshold - span.noise_share) / 2
        if not self._period_fits(block):
            self._position = self._scanned = position + self._stride // 2
            return None
        self._check_offset(block, first, folded.max())
        start = position + first + int(column)
        return Sighting(start, float(offsets[row])) if stands_out else None

    def _period_fits(self, block: Block) -> bool:
        """False, with a note, if the pilot clearly repeats at another period than prefix + N."""
        n, period = self._pilot.link.n, self._pilot.period
        peaks = block.shares(self._path_filters).astype(float) ** 2
        spectra = fft.rfft(peaks - peaks.mean(), 2 * block.size)
        likeness = fft.irfft((np.abs(spectra) ** 2).sum(axis=0))
        best = n + int(likeness[n : 2 * n + 1].argmax())
        if likeness[best] < 0.6 * likeness[0] or likeness[period] >= 0.8 * likeness[best]:
            return True
        self._outbox.note(
            "the period",
            f"The pilot repeats every {best} samples, not every prefix + N = {period}. "
            f"Try prefix = {best - n}, and check the sample rate.",
            once=True,
        )
        return False

    def _check_offset(self, block: Block, first: int, share: float) -> None:
        """At a wrong carrier offset a chirp still matches, at a wrong time. Look once."""
        if self._offset_checked:
            return
        self._offset_checked = True
        best = self._folded(self._box_shares(block, self._all_offsets), first).max(axis=1)
        if best.max() > share + 0.04:
            self._outbox.note(
                "the carrier offset",
                f"The pilot fits better at a carrier offset near "
                f"{self._all_offsets[best > best.max() - 0.01].mean():+.1f} subcarriers than at "
                f"{self._offset:+.3g}, so results may be wrong. Try carrier_offset = auto.",
            )

    def _folded(self, shares: Array, first: int) -> Real:
        """The mean share of each start in a period, over the best three of four frames.

        Leaving one out keeps a broken frame from favouring an alias that steps around it.
        """
        frames = shares[:, first : first + 4 * self._pilot.period].reshape(len(shares), 4, -1)
        folded: Real = (frames.sum(axis=1) - frames.min(axis=1)) / 3
        return folded

    def _box_shares(self, block: Block, offsets: Real) -> Array:
        cycles = offsets / self._pilot.link.n
        return np.array([block.shares(self._box_filters, each).sum(axis=0) for each in cycles])

    @cached_property
    def _all_offsets(self) -> Real:
        return half_bins(-self._pilot.offset_range, self._pilot.offset_range)

    @cached_property
    def _path_filters(self) -> Array:
        pilot = self._pilot
        reach = pilot.link.k_max + (pilot.offset_range if self._offset is None else 0)
        dopplers = np.linspace(-reach, reach, math.ceil(2 * reach / WATCH_STEP) + 1)
        shifts = pilot.shift(dopplers - (self._offset or 0))
        return self._filters(unit_rows(shifts * pilot.delayed(np.zeros(1))))

    @cached_property
    def _box_filters(self) -> Array:
        return self._filters(self._pilot.whole.basis)

    def _filters(self, templates: Array) -> Array:
        size = fft.next_fast_len(self._stride + self._pilot.period, real=True)
        spectra: Array = fft.fft(templates.astype(np.complex64), size)
        return spectra.conj()
