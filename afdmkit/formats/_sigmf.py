"""SigMF recordings: pairs of files, and archives, which are read in place."""

import hashlib
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit._text import decode, read_text
from afdmkit.formats._binary import BLOCK_BYTES, File, Packed, beside
from afdmkit.formats._catalogue import choose
from afdmkit.formats._concatenated import Concatenated
from afdmkit.formats._limits import MAX_HEADER_BYTES, damaged
from afdmkit.formats._raw import whole_samples
from afdmkit.formats._recording import Recording
from afdmkit.formats._samples import hertz
from afdmkit.formats._sigmf_meta import Metadata
from afdmkit.formats._tar import members_of, metadata_at, span_of

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_MAX_HASHED_BYTES = 2**28


def metadata_of(data: Path) -> Path | None:
    """The metadata file that describes `data`, if there is one."""
    meta = beside(data, data.stem + META)
    if meta and (data.suffix.lower() == DATA or _read_metadata(meta).dataset == data.name):
        return meta
    return None


def open_pair(meta: Path) -> Recording:
    metadata = _read_metadata(meta)
    name = metadata.dataset or meta.stem + DATA
    data = beside(meta, name)
    if data is None:
        raise InputError(f"the samples of {meta} are missing. Put {name} in the same folder.")
    if metadata.dataset and data.resolve().parent != meta.parent.resolve():
        raise InputError(f"{meta}: core:dataset {name!r} links out of its folder. Copy it in.")
    file = File.at(data)
    return _recording(metadata, file, 0, file.size)


def open_archive(file: File, dataset: str | None) -> Recording:
    members = members_of(file)
    metas = [path for path in members if path.suffix.lower() == META]
    if not metas:
        raise InputError(f"{file} is an archive with no {META} file. Is it truncated?")
    unique = len({path.stem for path in metas}) == len(metas)
    named = {path.stem if unique else str(path.with_suffix("")): path for path in metas}
    path = named[choose(file, "recordings", named, dataset)]
    origin = f"{file}: {path}"
    metadata = Metadata(decode(metadata_at(file, members, path), origin), origin)
    wanted = path.parent / (metadata.dataset or path.stem + DATA)
    return _recording(metadata, file, *span_of(file, members, wanted))


def _read_metadata(path: Path) -> Metadata:
    return Metadata(read_text(File.at(path).path, MAX_HEADER_BYTES), str(path))


def _recording(metadata: Metadata, file: File, offset: int, size: int) -> Recording:
    """The recording whose dataset fills `size` bytes from `offset`."""
    segments, channels = metadata.segments, metadata.channels
    row_bytes = channels * metadata.dtype.itemsize
    overhead = metadata.trailing_bytes + sum(segment.header_bytes for segment in segments)
    needed = overhead + segments[-1].start * row_bytes
    if size < needed:
        raise damaged(file, f"the metadata describe {needed:,} bytes or more, and it has {size:,}")
    length, notes = whole_samples(str(file), size - overhead, row_bytes)
    notes += _check_hash(metadata.sha512, file, offset, size)

    parts, row = [], 0
    headers = [(one.start, one.header_bytes) for one in segments if one.header_bytes]
    for stop, header_bytes in [*headers, (length, 0)]:
        parts.append(Packed(file, offset, (stop - row, channels), metadata.dtype))
        offset += (stop - row) * row_bytes + header_bytes
        row = stop

    carriers = sorted({one.frequency for one in segments if one.frequency is not None})
    if len(carriers) > 1:
        notes += (f"carrier is unknown, as it varies from {carriers[0]} to {carriers[-1]} Hz",)
    if metadata.annotated_rows > length:
        last = metadata.annotated_rows
        notes += (f"annotations reach sample {last:,} of {length:,}: the data may be truncated",)
    # The writer puts a rate that is beyond SigMF's range among the settings.
    settings = metadata.settings
    carriers = carriers or [hertz(settings.get("carrier")) or 0.0]
    return Recording(
        Concatenated(parts),
        sample_rate=metadata.sample_rate or hertz(settings.get("sample_rate")),
        carrier=hertz(carriers[0]) if len(carriers) == 1 else None,
        gaps=metadata.gaps(length),
        has_channels=channels > 1,
        notes=notes,
        settings=settings,
    )


def _check_hash(expected: str, file: File, offset: int, size: int) -> tuple[str, ...]:
    if not expected:
        return ()
    if size > _MAX_HASHED_BYTES:
        return (f"core:sha512 is not checked above {_MAX_HASHED_BYTES >> 20} MB",)
    digest = hashlib.sha512()
    with file.open() as stream:
        stream.seek(offset)
        for done in range(0, size, BLOCK_BYTES):
            digest.update(stream.read(min(BLOCK_BYTES, size - done)))
    if digest.hexdigest() != expected:
        raise damaged(file, "the samples do not match core:sha512")
    return ()
