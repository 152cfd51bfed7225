"""The source that plays a recorded stream."""

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._stored import StoredStream
from afdmkit.engine._block import Block
from afdmkit.engine._parameters import param
from afdmkit.engine._stream import Stream


class Player(Block):
    """Play a stream of an HDF5 capture, with its description and tags.

    Its output carries the items as they were recorded, so new blocks can be put behind an earlier
    run. To run the same blocks again with other settings, use `replay`.

    Examples:
        >>> import afdmkit
        >>> afdmkit.run("link", {"scenes": 1, "frames": 3}, output="played.h5").close()
        >>> graph = afdmkit.Graph().record("again", afdmkit.Player("played.h5", stream="y"))
        >>> afdmkit.run(graph)["again"].shape
        (3, 256)
    """

    category = "files"
    inputs = ()
    local = True

    source: str = param(help="The capture.", path=True)
    stream: str = param("y", "The stream to play.")

    _stored: StoredStream
    _length: int

    def describe(self) -> Stream:
        capture = Capture(self.source)
        if capture.axes:
            raise InputError(f"{self.source} is a sweep. Play a capture of a plain run.")
        self._stored = capture.stream(self.stream)
        self._length = len(self._stored)
        return self._stored.description

    def limit(self) -> int:
        return self._length

    def rounds_per_scene(self) -> int | None:
        return contents_of(self._stored).entry.rows_per_scene

    def work(self) -> Array:
        self.batch.tag_from(contents_of(self._stored).tags)
        return self._stored[self.batch.start : self.batch.start + self.batch.count]
