"""Limits on what a file may declare, checked before anything is allocated."""

from afdmkit._errors import InputError

MAX_ROW_BYTES = 2**28
MAX_HEADER_BYTES = 2**26
MAX_CELLS = 10**4
MAX_UNPACKED_BYTES = 2**30
MAX_RATIO = 100
ANY_RATIO_BYTES = 2**26


def require_plausible(what: str, declared: int, stored: int) -> None:
    """Refuse a large array that is made from next to nothing."""
    if declared > max(ANY_RATIO_BYTES, MAX_RATIO * stored):
        raise InputError(
            f"{what} declares {declared:,} bytes but stores only {stored:,}. Above "
            f"{ANY_RATIO_BYTES >> 20} MB the limit is {MAX_RATIO} to 1. If the data are real, "
            "save them in full and without compression."
        )


def require_unpackable(what: str, declared: int, stored: int) -> None:
    """Refuse compressed data that cannot reasonably be held in memory at once."""
    require_plausible(what, declared, stored)
    if declared > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{what} must be unpacked whole, and its {declared:,} bytes are over the limit of "
            f"{MAX_UNPACKED_BYTES >> 30} GB. Save it without compression, or in small HDF5 chunks "
            "as MATLAB's -v7.3 does."
        )


def damaged(what: object, cause: object) -> InputError:
    """The error for a file that contradicts itself or ends early."""
    return InputError(f"{what} is truncated or damaged ({cause}). Copy or save it again.")
