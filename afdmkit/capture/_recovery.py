"""Making a capture of what an interrupted run left in its workspace."""

import os
from contextlib import suppress
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit.capture._closing import close
from afdmkit.capture._journal import Journal
from afdmkit.capture._manifest import Manifest
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._workspace import Workspace, disk_errors, partial_folder


def recover(path: str | Path, *, force: bool = False) -> Capture:
    """Turn what a killed run left in `FILE.h5.partial` into a capture, marked incomplete.

    Every row is read back, and each stream is kept up to its first row that fails its checksum. To
    finish the run instead, repeat it with `resume=True`. A finished capture is simply opened.

    Args:
        path: The output that the run was given.
        force: Whether to go ahead if that replaces an older capture with the fragment.

    Returns:
        The capture at `path`.

    Examples:
        >>> import afdmkit
        >>> afdmkit.run("link", {"scenes": 1, "frames": 2}, output="whole.h5").close()
        >>> with afdmkit.recover("whole.h5") as capture:
        ...     print(capture.complete, len(capture["y"]))
        True 2
    """
    path = Path(path)
    if path.suffix == ".partial":
        path = path.with_suffix("")
    if os.access(partial_folder(path), os.F_OK):
        with Workspace(path) as workspace:
            if workspace.holds_work:
                if path.exists() and not force and not continues_capture(workspace):
                    raise InputError(
                        f"{path} holds an earlier run. Move it, or add --force (in Python, "
                        "force=True) to replace it with what the interrupted run left."
                    )
                recover_in(workspace)
    if not os.access(path, os.F_OK):
        raise InputError(
            f"there is nothing to recover for {path}: no run got as far as recording to it. "
            "Check the name, or run again."
        )
    return Capture(path)


def journalled_manifest(workspace: Workspace) -> Manifest:
    return Journal.left_in(workspace).manifest


def recover_in(workspace: Workspace, *, check_rows: bool = True) -> None:
    """`check_rows` reads every row back, as a power cut may have come since it was written."""
    journal = Journal.left_in(workspace)
    if (
        not (workspace.folder / "rows").exists()
        or _run_id(workspace.path) == journal.manifest.run_id
    ):
        # The kill came after the capture was put in place.
        workspace.clear()
        return
    with disk_errors(workspace.path):
        journal.replay(check_rows=check_rows)
        workspace.publish(close(journal))


def continues_capture(workspace: Workspace) -> bool:
    """Whether the capture at the workspace's path is this run's, or the one that it resumed."""
    manifest = journalled_manifest(workspace)
    return _run_id(workspace.path) in (manifest.run_id, manifest.resumes)


def _run_id(path: Path) -> str:
    with suppress(InputError), Capture(path) as capture:
        return contents_of(capture).manifest.run_id
    return ""
