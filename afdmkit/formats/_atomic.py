"""Writing files so that a failure leaves what was there before."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from afdmkit._errors import InputError, RunError


@contextmanager
def replacing(paths: Sequence[Path]) -> Iterator[list[BinaryIO]]:
    """Temporary files that take the place of `paths` once all of them are complete."""
    drafts: list[Path] = []
    try:
        with ExitStack() as stack:
            streams = []
            for path in paths:
                draft = path.with_name(f".afdmkit-{secrets.token_hex(8)}.tmp")
                streams.append(stack.enter_context(_create(draft, path)))
                drafts.append(draft)
            yield streams
            for stream in streams:
                stream.flush()
                os.fsync(stream.fileno())
        for draft, path in zip(drafts, paths, strict=True):
            draft.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {paths[0]}: {error.strerror or error}. Free some space or write "
            "somewhere else."
        ) from None
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def _create(draft: Path, path: Path) -> BinaryIO:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} exists and is not a regular file. Choose another name.")
        return draft.open("xb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Check the folder.") from None
