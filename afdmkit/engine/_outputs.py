"""What a block returned: held to its description, and with its tags put in place."""

from typing import Any

import numpy as np

from afdmkit._arrays import Array
from afdmkit.engine._batch import PortTag
from afdmkit.engine._nodes import Node
from afdmkit.engine._stream import Stream, Tag


class Misreturn(Exception):
    """What a block had to return, and what it did."""


def checked_outputs(node: Node, outputs: Any, rounds: int) -> tuple[list[Array], int]:
    """One read-only array per output, and the rounds that they hold."""
    arrays = [outputs] if len(node.streams) == 1 else outputs
    if not isinstance(arrays, tuple | list) or len(arrays) != len(node.streams):
        raise Misreturn(f"a tuple of {len(node.streams)} arrays", type(outputs).__name__)
    if node.block.variable_rate:
        rounds = len(np.atleast_1d(arrays[0])) // node.gives[0]
    ports = zip(arrays, node.streams, node.gives, strict=True)
    return [_checked(array, stream, rounds * give) for array, stream, give in ports], rounds


def moved_tags(
    node: Node, output: int, first: int, rounds: int, added: list[Tag], passing: list[list[Tag]]
) -> list[Tag]:
    """The block's own tags and those of its inputs, at their places in one output stream."""
    ports = [port.name for port in node.block.outputs]
    for tag in added:
        if not 0 <= tag.position < rounds * node.gives[0]:
            raise Misreturn("tags on its own items", f"one at {tag.position}")
        if isinstance(tag, PortTag) and not tag.ports <= set(ports):
            raise Misreturn("tags on its own outputs", f"one on {min(tag.ports - set(ports))!r}")
    added = [tag for tag in added if not isinstance(tag, PortTag) or ports[output] in tag.ports]
    give = node.gives[output]
    takes = [node.gives[0], *(feed.take for feed in node.connected)]
    moved = {
        Tag(first * give + tag.position * give // take, tag.key, tag.value): None
        for tags, take in zip([added, *passing], takes, strict=False)
        for tag in tags
    }
    return sorted(moved, key=lambda tag: (tag.position, tag.key, str(tag.value)))


def _checked(array: Any, stream: Stream, count: int) -> Array:
    if stream.dtype is None:
        return np.empty((count, 0))
    shape = (count, *stream.shape)
    if not isinstance(array, np.ndarray) or array.shape != shape:
        found = array.shape if isinstance(array, np.ndarray) else type(array).__name__
        raise Misreturn(f"an array of shape {shape}", found)
    if array.dtype != stream.dtype:
        if not np.can_cast(array.dtype, stream.dtype, "safe"):
            raise Misreturn(stream.dtype, array.dtype)
        array = array.astype(stream.dtype)
    # Several blocks may read these items, so none may change them.
    shared: Array = array.view()
    shared.flags.writeable = False
    return shared
