"""Pairing a recording's frames with those that were sent."""

import math

import numpy as np

from afdmkit import Block, Capture, InputError, Port, Stream, facts, link_of, param, radio
from afdmkit.formats import is_capture, open_recording
from afdmkit_blocks._general import Array
from afdmkit_blocks._stored_settings import file_settings

# All the sent frames are held in memory, where this many symbols take 256 MB.
_MAX_VALUES = 2**24
_READ_AT_ONCE = 2**18


class SentFrames(Block):
    """For each received frame, look up the frame that was sent, as `known_data` needs it.

    Frames are recognised by their data, so lost frames, a late start and a transmitter that loops
    do no harm. `in` takes frames y, shape (N,) or (antennas, N), and `out` gives frames x, shape
    (N,). A frame that matches none in the file is flagged, and gives NaN.

    Examples:
        >>> import numpy as np
        >>> from afdmkit import link_of
        >>> from afdmkit_blocks import Afdm, SentFrames, ZadoffChu
        >>> stream = ZadoffChu().describe(Afdm().describe()).derive(noise_variance=0.01)
        >>> sent, received = link_of(stream).simulate([[1, 0, 0.3, 2]], frames=4)
        >>> np.save("sent.npy", sent)
        >>> found = SentFrames(source="sent.npy")(received[[3, 1]], **stream.facts)
        >>> np.allclose(found, sent[[3, 1]])
        True
    """

    category = "receiver"
    inputs = (Port("in", "DAFT frames"),)
    outputs = (Port("out", "DAFT frames"),)

    source: str = param(
        "",
        "What was sent: the transmitter's file, a capture with the stream x, or a file with an "
        "array of DAFT frames.",
        path=True,
    )

    _received: Stream
    _sent: radio.SentFrames | None

    def describe(self, received: Stream) -> Stream:
        self._received, self._sent = received, None
        return received.derive(dtype=complex, shape=received.shape[-1:], antennas=None)

    def limit(self) -> None:
        # Unlike describe(), this is called only if an estimator takes the frames.
        self._load()

    def work(self, received: Array) -> Array:
        sent = self._load()
        rows = sent.identify(received)
        flagged = {tag.position for tag in self.batch.tags if tag.key == "flag"}
        for frame in set(np.flatnonzero(rows < 0).tolist()) - flagged:
            self.batch.tag(frame, "flag", "the frame's data matches no frame of the sent file")
        return np.where(rows[:, None] < 0, np.nan, sent.frames[rows])

    def _load(self) -> radio.SentFrames:
        if not self.source:
            raise InputError(
                "the estimator needs the frames that were sent. Add --set sent=FILE, with the file "
                "that `transmitter` wrote, or choose an estimator that needs only the pilot."
            )
        if self._sent is None:
            link, values = link_of(self._received), self._read()
            try:
                self._sent = (
                    radio.SentFrames.from_samples(values, link, facts.PREFIX.of(self._received))
                    if values.ndim == 1
                    else radio.SentFrames(values, link)
                )
            except InputError as error:
                raise InputError(f"{self.source}: {error}") from None
        return self._sent

    def _read(self) -> Array:
        """DAFT frames (M, N), or samples (K,) at the waveform's rate."""
        if is_capture(self.source):
            with Capture(self.source) as capture:
                frames = capture.stream("x")
                self._require_size(math.prod(frames.shape))
                return frames[:]
        recording = open_recording(self.source)
        length = recording.shape[0]
        if recording.shape[1:] not in ((), (1,)):
            self._require_size(math.prod(recording.shape))
            return recording.read(0, length)
        stored = file_settings(self.source)
        step = stored.get("oversampling", facts.DECIMATION.get(self._received, 1))
        self._require_size(length / step)
        starts = range(0, length, _READ_AT_ONCE)
        pieces = (recording.read(start, _READ_AT_ONCE).ravel() for start in starts)
        if step == 1:
            return np.concatenate(list(pieces))
        matched = radio.Resampler(step, facts.ROLLOFF.get(self._received, 0))
        return np.concatenate([*map(matched.push, pieces), matched.flush()])

    def _require_size(self, values: float) -> None:
        if values > _MAX_VALUES:
            raise InputError(
                f"{self.source} holds {values:.3g} symbols, and the limit is {_MAX_VALUES:.3g}. "
                "Send a shorter file in a loop."
            )
