"""`afdmkit companion`: the block that runs a flowgraph inside GNU Radio Companion."""

import os
import sys
from importlib.resources import files
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit.cli import _console

_BLOCK, _MODULE = "afdmkit_flowgraph.block.yml", "afdmkit_companion.py"


def install(folder: Path | None, example: Path | None, force: bool) -> None:
    """An earlier installation is replaced, as it may name a Python that is gone."""
    home = (folder or _companions_folder()).expanduser().absolute()
    if "${" in str(home):
        raise InputError(f"Companion would read the ${{ in {home} as code. Choose another folder.")
    written = {
        home / _BLOCK: _template(_BLOCK).replace("@FOLDER@", ascii(home.as_posix())),
        home / _MODULE: _template(_MODULE).replace("@PYTHON@", ascii(sys.executable)),
    }
    if example:
        _console.require_free([example], force)
        written[example] = _template("example.grc")
    for path, text in written.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}. Choose another.") from None
        _console.say(f"Wrote {path}")
    _console.tell('Restart GNU Radio Companion, and look for "afdmkit Flowgraph" among its blocks.')
    if folder:
        _console.tell(f"It finds the block if GRC_BLOCKS_PATH holds {home}")


def _companions_folder() -> Path:
    """Where Companion keeps a user's own blocks. The place moved during version 3.10."""
    if named := os.environ.get("GRC_HIER_PATH"):
        return Path(named)
    newer = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "gnuradio")
    return newer if newer.is_dir() else Path.home() / ".grc_gnuradio"


def _template(name: str) -> str:
    return (files("afdmkit.cli") / "templates" / f"{name}.in").read_text("utf-8")
