"""The messages of GNU Radio's ZeroMQ stream blocks."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from afdmkit._arrays import Array
from afdmkit._errors import InputError
from afdmkit.formats._pmt import Unpacker, pack

_SIGNATURE = struct.pack("<HB", 0x5FF0, 1)
_OFFSET_AND_COUNT = "<QQ"
_SAMPLE = np.dtype("<c8")


class ZmqMessage(NamedTuple):
    """One message in the format of GNU Radio's ZeroMQ stream blocks.

    Attributes:
        samples: The message's samples, shape (samples,). They are sent as complex64.
        offset: With Pass Tags on, how many samples were sent before these. Otherwise None.
        tags: With Pass Tags on, each tag as (position among these samples, key, value).

    Examples:
        >>> import numpy as np
        >>> from afdmkit.formats import ZmqMessage
        >>> content = ZmqMessage(np.ones(4), 100, [(2, "rx_freq", 2.4e9)]).pack()
        >>> message = ZmqMessage.unpack(content)
        >>> len(message.samples), message.offset, message.tags
        (4, 100, [(2, 'rx_freq', 2400000000.0)])
    """

    samples: Array
    offset: int | None = None
    tags: Sequence[tuple[int, str, Any]] = ()

    def pack(self) -> bytes:
        """Return the message's bytes. A tag's value must be a number, text or None."""
        parts = []
        if self.offset is not None:
            parts += [_SIGNATURE, struct.pack(_OFFSET_AND_COUNT, self.offset, len(self.tags))]
            for position, key, value in self.tags:
                place = struct.pack("<Q", self.offset + position)
                parts += [place, pack(key), pack(value), pack("afdmkit")]
        return b"".join([*parts, np.asarray(self.samples, _SAMPLE).tobytes()])

    @classmethod
    def unpack(cls, content: bytes, tagged: bool | None = None) -> Self:
        """Read a message from bytes. If `tagged` is None, they show whether Pass Tags is on."""
        signed = content.startswith(_SIGNATURE)
        if not (signed if tagged is None else tagged):
            return cls(_samples(content, 0))
        if not signed:
            raise InputError("it lacks the header that Pass Tags adds")
        values, tags = Unpacker(content, len(_SIGNATURE)), []
        try:
            offset, count = values.fields(_OFFSET_AND_COUNT)
            for _ in range(count):
                (place,), key, value = values.fields("<Q"), values.value(), values.value()
                values.value()
                tags.append((place - offset, str(key), value))
        except (ValueError, struct.error, RecursionError):
            raise InputError("its tags cannot be read") from None
        samples = _samples(content, values.position)
        inside = [tag for tag in tags if 0 <= tag[0] < len(samples)]
        return cls(samples, offset, sorted(inside, key=lambda tag: tag[0]))


def _samples(content: bytes, start: int) -> Array:
    size = len(content) - start
    if size < 0 or size % _SAMPLE.itemsize:
        raise InputError(f"its {len(content)} bytes do not end on a whole complex64 sample")
    return np.frombuffer(content, _SAMPLE, offset=start)
