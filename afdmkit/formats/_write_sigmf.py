"""What SigMF adds to raw samples: the metadata, and an archive's framing."""

import json
import tarfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

from afdmkit.formats._recording import Gap
from afdmkit.formats._sigmf import DATA, META
from afdmkit.formats._sigmf_meta import GAP_KEY, SETTINGS_KEY

DATATYPES = {"<c8": "cf32_le", "<c16": "cf64_le", "<f4": "rf32_le", "<f8": "rf64_le"}
# The schema's limit on core:sample_rate and core:frequency.
_MAX_HERTZ = 1e12


@dataclass(frozen=True)
class SigmfHeader:
    """What a .sigmf-meta file says. The indices of `gaps` count samples."""

    datatype: str
    channels: int
    rates: Mapping[str, float | None]
    gaps: Sequence[Gap]
    settings: Mapping[str, Any]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"SigMF allows a {name} of up to {_MAX_HERTZ:g} Hz, so {hertz:g} Hz is stored under "
            f"{SETTINGS_KEY}, where only afdmkit finds it"
            for name, hertz in self._too_high.items()
        )

    def encode(self, sha512: str) -> bytes:
        top: dict[str, object] = {
            "core:version": "1.2.0",
            "core:datatype": self.datatype,
            "core:num_channels": self.channels,
            "core:recorder": "afdmkit",
            "core:sha512": sha512,
            **self._field("core:sample_rate", "sample_rate"),
        }
        settings = {**self.settings, **self._too_high}
        if settings or any(not gap.missing for gap in self.gaps):
            top["core:extensions"] = [{"name": "afdmkit", "version": "1.0.0", "optional": True}]
        if settings:
            top[SETTINGS_KEY] = settings
        document = {"global": top, "captures": self._captures(), "annotations": []}
        return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()

    @property
    def _too_high(self) -> dict[str, float]:
        return {
            name: float(rate) for name, rate in self.rates.items() if rate and rate > _MAX_HERTZ
        }

    def _field(self, key: str, name: str) -> dict[str, float]:
        rate = self.rates[name]
        return {} if rate is None or name in self._too_high else {key: float(rate)}

    def _captures(self) -> list[dict[str, object]]:
        tuning = self._field("core:frequency", "carrier")
        captures: list[dict[str, object]] = [{"core:sample_start": 0, **tuning}]
        lost = 0
        for index, missing in self.gaps:
            lost += missing or 0
            marker = {} if missing else {GAP_KEY: True}
            position = {"core:sample_start": index, "core:global_index": index + lost}
            captures.append({**position, **tuning, **marker})
        return captures


def archive_opening(name: str, size: int) -> bytes:
    """What precedes `size` bytes of samples. Its length does not depend on the size."""
    return _tar_header(name, 0, tarfile.DIRTYPE) + _tar_header(f"{name}/{name}{DATA}", size)


def close_archive(stream: BinaryIO, name: str, metadata: bytes) -> None:
    """Add the metadata after the samples, and go back to state their size."""
    size = stream.tell() - len(archive_opening(name, 0))
    stream.write(bytes(-size % tarfile.BLOCKSIZE))
    stream.write(_tar_header(f"{name}/{name}{META}", len(metadata)) + metadata)
    stream.write(bytes(-len(metadata) % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE))
    stream.seek(0)
    stream.write(archive_opening(name, size))


def _tar_header(name: str, size: int, kind: bytes = tarfile.REGTYPE) -> bytes:
    """tarfile wants each member as a file to copy from, so only its headers are used."""
    member = tarfile.TarInfo(name)
    member.size, member.type = size, kind
    member.mode = 0o755 if kind == tarfile.DIRTYPE else 0o644
    # Past 8 GB the size moves to an extended header; having one always keeps the length fixed.
    member.pax_headers = {"size": str(size)} if kind == tarfile.REGTYPE else {}
    return member.tobuf(tarfile.PAX_FORMAT)
