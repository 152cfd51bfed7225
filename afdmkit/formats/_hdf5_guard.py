"""Checks that an HDF5 file holds what it declares, and leads to no other file."""

from math import prod
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError
from afdmkit.formats._limits import damaged, require_plausible, require_unpackable


def require_self_contained(h5file: Any) -> None:
    """Refuse an open `h5py.File` with external links, external storage or virtual datasets.

    Every link is inspected and none but hard links is followed. A soft link can only end at one
    of the objects seen here, so it needs no check of its own.
    """
    from h5py import h5d, h5l, h5o

    links: list[tuple[bytes, int]] = []
    h5file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    for name, kind in links:
        fault = None
        if kind not in (h5l.TYPE_HARD, h5l.TYPE_SOFT):
            fault = "is a link to another file"
        elif kind == h5l.TYPE_HARD and isinstance(item := h5o.open(h5file.id, name), h5d.DatasetID):
            properties = item.get_create_plist()
            if properties.get_layout() == h5d.VIRTUAL:
                fault = "is a virtual dataset, which can read other files"
            elif properties.get_external_count():
                fault = "keeps its data in another file"
        if fault:
            raise InputError(
                f"{h5file.filename}: {name.decode(errors='replace')!r} {fault}. Only "
                "self-contained files are read: open the file with the data, or copy them in."
            )


def require_stored(dataset: Any) -> None:
    """Refuse an `h5py.Dataset` that would read as fill values, or unpack to an absurd size."""
    what = f"{dataset.name!r} in {dataset.file.filename}"
    declared = prod(dataset.shape) * dataset.dtype.itemsize
    stored = dataset.id.get_storage_size()
    if dataset.chunks:
        grid = zip(dataset.shape, dataset.chunks, strict=True)
        chunks = prod(-(-length // chunk) for length, chunk in grid)
        complete = dataset.id.get_num_chunks() >= chunks
    else:
        complete = stored > 0 or declared == 0
    if not complete:
        raise InputError(
            f"{what} declares the shape {dataset.shape}, but some or all of it was never "
            "written. Save the array again, with only the samples that exist."
        )
    if dataset.chunks and declared:
        _require_sane_chunks(dataset, what, chunks, stored)
    # The holes of a sparse file count as stored in HDF5's own books.
    on_disk = 512 * getattr(Path(dataset.file.filename).stat(), "st_blocks", 0)
    require_plausible(what, declared, min(stored, on_disk or stored))


def _require_sane_chunks(dataset: Any, what: str, chunks: int, stored: int) -> None:
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    for code in filters:
        if not h5z.filter_avail(code):
            raise InputError(
                f"{what} needs HDF5 filter {code}, which is not installed. "
                "Save it with gzip or without compression."
            )
    chunk_bytes = prod(dataset.chunks) * dataset.id.get_type().get_size()
    if filters:
        require_unpackable(f"a chunk of {what}", chunk_bytes, stored)
    if len(set(filters)) < len(filters) or stored > chunks * (2 * chunk_bytes + 1024):
        raise damaged(what, "its chunks hold more than they declare")
