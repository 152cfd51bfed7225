"""The limit on work that needs N x N matrices."""

from afdmkit._errors import InputError

MAX_DENSE_N = 2048


def require_dense(n: int, purpose: str) -> None:
    """Refuse `purpose` if N x N matrices are too large for it."""
    if n > MAX_DENSE_N:
        raise InputError(
            f"{purpose} needs N x N matrices and is limited to N = {MAX_DENSE_N}, not {n}. Lower n."
        )
