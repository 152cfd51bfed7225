"""CRC-32s over runs of rows. Each run is also one HDF5 chunk of a stream that has chunks."""

from zlib_ng.zlib_ng import crc32

Bytes = bytes | memoryview

# Part of the format. Reading one row reads its whole run, so runs are short.
_RUN_BYTES = 2**16


def rows_per_checksum(row_bytes: int) -> int:
    return max(1, _RUN_BYTES // max(row_bytes, 1))


def run_bytes(row_bytes: int) -> int:
    """The bytes under one checksum."""
    return max(rows_per_checksum(row_bytes) * row_bytes, 1)


def checksums_of(content: Bytes, run: int, before: int = 0, last: int = 0) -> list[int]:
    """The CRC-32 of each `run` of bytes that `content` adds to.

    `before` bytes precede it, and `last` is the checksum of the run in which they ended.
    """
    view, missing = memoryview(content), -before % run
    continued = [crc32(view[:missing], last)] if missing else []
    return continued + [crc32(view[at : at + run]) for at in range(missing, len(view), run)]
