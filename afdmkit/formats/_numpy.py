"""NumPy's .npy and .npz files. Object arrays are refused, so nothing is ever unpickled."""

import struct
import zipfile
from io import BytesIO
from math import prod
from tokenize import TokenError

from numpy.lib import format as npy

from afdmkit._errors import InputError
from afdmkit.formats._binary import Deflated, File, Packed
from afdmkit.formats._catalogue import ListedArray, entry_for, open_entry
from afdmkit.formats._limits import damaged
from afdmkit.formats._recording import Recording

NPY_SIGNATURE = npy.MAGIC_PREFIX
ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")
_HEADER_BYTES = 2**14
_ZIP_HEADER = struct.Struct("<4s22xHH")
_ENCRYPTED = 1


def open_npy(file: File) -> Recording:
    return open_entry(file, {"the array": _entry(file, 0, file.size)}, None)


def open_npz(file: File, dataset: str | None) -> Recording:
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            members = archive.infolist()
    except InputError:
        raise
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise damaged(file, error) from None
    entries = {
        member.filename.removesuffix(".npy"): _member(file, member)
        for member in members
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/")
    }
    if not entries:
        raise InputError(f"{file} is a zip archive with no NumPy arrays. Unpack it first.")
    return open_entry(file, entries, dataset)


def _member(file: File, member: zipfile.ZipInfo) -> ListedArray | str:
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if member.compress_type not in methods or member.flag_bits & _ENCRYPTED:
        return "encrypted, or packed in a way that NumPy does not use"
    if not 0 <= member.header_offset <= file.size - _ZIP_HEADER.size:
        raise damaged(file, f"{member.filename} lies outside it")
    with file.open() as stream:
        stream.seek(member.header_offset)
        signature, *lengths = _ZIP_HEADER.unpack(stream.read(_ZIP_HEADER.size))
    start = member.header_offset + _ZIP_HEADER.size + sum(lengths)
    if signature != ZIP_SIGNATURES[0] or start + member.compress_size > file.size:
        raise damaged(file, f"{member.filename} is not where its index says")
    if member.compress_type == zipfile.ZIP_STORED:
        return _entry(file, start, member.compress_size)
    packed = Deflated(file, start, member.compress_size, member.file_size, member.CRC)
    return _entry(packed, 0, member.file_size)


def _entry(source: File | Deflated, start: int, size: int) -> ListedArray | str:
    """The .npy file that fills `size` bytes from `start`."""
    if isinstance(source, Deflated):
        header = BytesIO(source.head(_HEADER_BYTES))
    else:
        with source.open() as stream:
            stream.seek(start)
            header = BytesIO(stream.read(_HEADER_BYTES))
    try:
        # Version 3 differs from version 2 only in how field names are encoded.
        old = npy.read_magic(header) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(header)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError) as error:
        raise damaged(source, str(error)[:200]) from None
    if dtype.hasobject:
        return "made of pickled Python objects, which are never loaded"
    needed, present = prod(shape) * dtype.itemsize, size - header.tell()
    if needed > present or min(shape, default=0) < 0:
        raise damaged(source, f"shape {shape} needs {needed:,} bytes, and {present:,} are there")
    array = Packed(source, start + header.tell(), shape or (1,), dtype, fortran)
    surplus = present - needed
    notes = (f"{surplus:,} bytes after the array are left out",) if surplus else ()

    def open_array() -> Recording:
        source.require_intact()
        return Recording(array, notes=notes)

    return entry_for(array.shape, dtype, open_array)
