"""HDF5's index of a chunked dataset, for chunks that lie in the file already.

HDF5 can index only chunks whose places it chose. So it is given a dataset with a single stand-in
chunk, and the root of that index is overwritten. The index is the "Version 1 B-tree" of the HDF5
File Format Specification, section III.A.1. Ours is filled from the left, so that a node's place
follows from its number and only one leaf is in memory at a time.
"""

import struct
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from afdmkit.capture._checksums import run_bytes
from afdmkit.capture._manifest import Entry
from afdmkit.capture._rows import Extent, write_at

# HDF5 assumes this many children to a node unless the file says otherwise.
_CHILDREN = 64
_NOWHERE = 2**64 - 1
_HEADER = struct.Struct("<4sBBHQQ")


class ChunkIndex:
    """The index of `count` rows. All nodes but the root lie in the `size` bytes from `start`."""

    def __init__(self, entry: Entry, count: int, start: int = 0) -> None:
        self._rows, self._chunk_bytes = entry.rows_per_checksum, run_bytes(entry.row_bytes)
        # A key gives a chunk's size, its filters, and its corner along each axis and one more.
        corner = ("corner", "<u8", (len(entry.shape) + 2,))
        self._slot = np.dtype([("bytes", "<u4"), ("filters", "<u4"), corner, ("child", "<u8")])
        self._node_bytes = _HEADER.size + (_CHILDREN + 1) * self._slot.itemsize - 8
        self._chunks = -(-count // self._rows)
        self._nodes = [-(-self._chunks // _CHILDREN)]
        while self._nodes[-1] > 1:
            self._nodes.append(-(-self._nodes[-1] // _CHILDREN))
        self.start, self.size = start, sum(self._nodes[:-1]) * self._node_bytes
        self.root = 0
        self._leaf: list[int] = []
        self._leaves = self._seen_bytes = 0

    def stand_in(self, address: int, size: int) -> bytes:
        """How a root starts whose one chunk, of `size` bytes, is at `address`."""
        slot = np.zeros(1, self._slot)
        slot["bytes"], slot["child"] = size, address
        return _HEADER.pack(b"TREE", 1, 0, 1, _NOWHERE, _NOWHERE) + slot.tobytes()

    def add(self, file: BinaryIO, extents: list[Extent]) -> None:
        """Note where the next rows lie. The last of them complete the index."""
        for start, length in extents:
            first = start + -self._seen_bytes % self._chunk_bytes
            self._seen_bytes += length
            for address in range(first, start + length, self._chunk_bytes):
                self._leaf.append(address)
                if len(self._leaf) == min(_CHILDREN, self._chunks - self._leaves * _CHILDREN):
                    self._write(file, 0, self._leaves, self._leaf)
                    self._leaf, self._leaves = [], self._leaves + 1
                    if self._leaves == self._nodes[0]:
                        self._write_branches(file)

    def _write_branches(self, file: BinaryIO) -> None:
        for level in range(1, len(self._nodes)):
            below = range(self._nodes[level - 1])
            for number in range(self._nodes[level]):
                children = below[number * _CHILDREN : (number + 1) * _CHILDREN]
                self._write(file, level, number, [self._address(level - 1, n) for n in children])

    def _address(self, level: int, number: int) -> int:
        if not 0 <= number < self._nodes[level]:
            return _NOWHERE
        if level == len(self._nodes) - 1:
            return self.root
        return self.start + (sum(self._nodes[:level]) + number) * self._node_bytes

    def _write(self, file: BinaryIO, level: int, number: int, children: Sequence[int]) -> None:
        """Each child follows the key of its first chunk, and one more key closes the node."""
        used = len(children)
        first_chunks = (number * _CHILDREN + np.arange(used + 1)) * _CHILDREN**level
        slots = np.zeros(_CHILDREN + 1, self._slot)
        slots["corner"][: used + 1, 0] = np.minimum(first_chunks, self._chunks) * self._rows
        slots["bytes"][: used + 1] = np.where(first_chunks < self._chunks, self._chunk_bytes, 0)
        slots["child"][:used] = children
        siblings = self._address(level, number - 1), self._address(level, number + 1)
        node = _HEADER.pack(b"TREE", 1, level, used, *siblings) + slots.tobytes()
        write_at(file, self._address(level, number), node[: self._node_bytes])
