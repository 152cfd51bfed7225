"""The files that a run writes, checked before any work."""

import os
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit.capture._workspace import same_file
from afdmkit.runner._outline import files_read_by
from afdmkit.runner._study import Study


def check_outputs(study: Study, capture: str | Path | None, force: bool) -> None:
    """Each is written once and is none of the run's inputs. A sink's is replaced only by force."""
    outlines = study.plans.outlines
    of_sinks = [path for outline in outlines for path in outline.written_files]
    # The wiring also has the blocks that only describe, such as a pilot from a file.
    inputs = files_read_by(study.wiring.blocks)
    for outline in outlines:
        inputs |= outline.read_files
    taken = set()
    for path in [*of_sinks, *([] if capture is None else [Path(capture)])]:
        for value, reader in inputs.items():
            if same_file(path, value):
                raise InputError(f"{path} is read by {reader}. Choose another output.")
        if os.path.realpath(path) in taken:
            raise InputError(
                f"this run would write {path} more than once. Give each sink, each point of a "
                "sweep and the capture a file of its own."
            )
        taken.add(os.path.realpath(path))
    for path in of_sinks:
        if os.path.lexists(path) and not force:
            raise InputError(
                f"{path} exists. Add --force (force=True in Python) to replace it, or choose "
                "another name."
            )
