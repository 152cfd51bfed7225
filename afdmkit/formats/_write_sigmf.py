"""Writing SigMF pairs and archives."""

import hashlib
import json
import tarfile
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, BinaryIO

import numpy as np

from afdmkit.formats._recording import Gap
from afdmkit.formats._rows import Rows, blocks
from afdmkit.formats._sigmf import DATA, META
from afdmkit.formats._sigmf_meta import GAP_KEY

_DATATYPES = {"<c8": "cf32_le", "<c16": "cf64_le", "<f4": "rf32_le", "<f8": "rf64_le"}


@dataclass(frozen=True)
class SigmfWriter:
    """One array as a SigMF recording. The indices of `gaps` count samples."""

    array: Rows
    channels: int
    sample_rate: float | None
    carrier: float | None
    gaps: Sequence[Gap]

    def write_pair(self, meta: BinaryIO, data: BinaryIO) -> None:
        meta.write(self._metadata(self._write_samples(data)))

    def write_archive(self, stream: BinaryIO, name: str) -> None:
        # tarfile wants each member as a file to copy from, so only its headers are used.
        stream.write(_tar_header(name, 0, tarfile.DIRTYPE))
        size = prod(self.array.shape) * self._dtype.itemsize
        stream.write(_tar_header(f"{name}/{name}{DATA}", size))
        metadata = self._metadata(self._write_samples(stream))
        stream.write(bytes(-size % tarfile.BLOCKSIZE))
        stream.write(_tar_header(f"{name}/{name}{META}", len(metadata)) + metadata)
        stream.write(bytes(-len(metadata) % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE))

    @property
    def _dtype(self) -> np.dtype[Any]:
        kind, size = self.array.dtype.kind, self.array.dtype.itemsize
        if kind == "c":
            return np.dtype("<c8" if size == 8 else "<c16")
        return np.dtype("<f4" if kind == "f" and size <= 4 else "<f8")

    def _write_samples(self, stream: BinaryIO) -> str:
        digest = hashlib.sha512()
        for block in blocks(self.array):
            content = block.astype(self._dtype, copy=False).tobytes()
            digest.update(content)
            stream.write(content)
        return digest.hexdigest()

    def _metadata(self, sha512: str) -> bytes:
        top: dict[str, object] = {
            "core:version": "1.2.0",
            "core:datatype": _DATATYPES[self._dtype.str],
            "core:num_channels": self.channels,
            "core:recorder": "afdmkit",
            "core:sha512": sha512,
        }
        if self.sample_rate is not None:
            top["core:sample_rate"] = float(self.sample_rate)
        if any(not gap.missing for gap in self.gaps):
            top["core:extensions"] = [{"name": "afdmkit", "version": "1.0.0", "optional": True}]
        document = {"global": top, "captures": self._captures(), "annotations": []}
        return (json.dumps(document, indent=2) + "\n").encode()

    def _captures(self) -> list[dict[str, object]]:
        tuning = {} if self.carrier is None else {"core:frequency": float(self.carrier)}
        captures: list[dict[str, object]] = [{"core:sample_start": 0, **tuning}]
        lost = 0
        for index, missing in self.gaps:
            lost += missing or 0
            marker = {} if missing else {GAP_KEY: True}
            position = {"core:sample_start": index, "core:global_index": index + lost}
            captures.append({**position, **tuning, **marker})
        return captures


def _tar_header(name: str, size: int, kind: bytes = tarfile.REGTYPE) -> bytes:
    member = tarfile.TarInfo(name)
    member.size, member.type = size, kind
    member.mode = 0o755 if kind == tarfile.DIRTYPE else 0o644
    return member.tobuf(tarfile.PAX_FORMAT)
