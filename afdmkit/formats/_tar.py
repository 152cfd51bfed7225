"""Members of uncompressed tar archives, which are read in place."""

import tarfile
from pathlib import PurePosixPath

from afdmkit._errors import InputError
from afdmkit.formats._binary import File
from afdmkit.formats._limits import MAX_HEADER_BYTES, damaged

Members = dict[PurePosixPath, tarfile.TarInfo]


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def members_of(file: File) -> Members:
    """Every member, except the ._ twins that macOS adds."""
    members = {}
    try:
        with file.open() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
            for member in archive:
                # A negative size would send tarfile round in a circle.
                if member.size < 0 or archive.offset < member.offset_data:
                    raise damaged(file, f"{member.name} has a negative size")
                members[PurePosixPath(member.name)] = member
    except InputError:
        raise
    except (tarfile.TarError, ValueError, OverflowError, MemoryError) as error:
        raise damaged(file, error) from None
    return {path: member for path, member in members.items() if not path.name.startswith("._")}


def span_of(file: File, members: Members, path: PurePosixPath) -> tuple[int, int]:
    """The offset and size of the member at `path`, in any letter case."""
    twins = (member for name, member in members.items() if str(name).lower() == str(path).lower())
    member = members.get(path) or next(twins, None)
    if member is None:
        raise damaged(file, f"{path} is missing")
    if not member.isreg() or member.issparse():
        raise InputError(f"{file}: {member.name} is a link or a sparse file. Pack the file itself.")
    if member.offset_data + member.size > file.size:
        raise damaged(file, f"it ends inside {member.name}")
    return member.offset_data, member.size


def metadata_at(file: File, members: Members, path: PurePosixPath) -> bytes:
    offset, size = span_of(file, members, path)
    if size > MAX_HEADER_BYTES:
        raise InputError(f"{file}: {path} is over the limit of {MAX_HEADER_BYTES >> 20} MB.")
    with file.open() as stream:
        stream.seek(offset)
        return stream.read(size)
