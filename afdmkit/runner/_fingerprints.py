"""Making sure that a cluster's worker runs the same code as the process that sent it work."""

import hashlib
import platform
import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import Any

from afdmkit._errors import RunError
from afdmkit.engine._block import Block

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def fingerprints() -> dict[str, str]:
    """The loaded packages that decide a result: afdmkit, those with blocks, and the user's own."""
    packages = {block.__module__.partition(".")[0] for block in _kinds_of(Block)} | {"afdmkit"}
    packages |= {name for name in list(sys.modules) if "." not in name and _is_users_own(name)}
    # A script's classes and functions travel whole, and a worker has a script of its own.
    packages -= {"__main__", "__mp_main__"}
    return {name: _fingerprint(name) for name in packages if _source(name)}


def checked_call(
    expected: dict[str, str], function: Callable[[Any], Any], argument: Any
) -> tuple[Any, dict[str, str]]:
    """On a worker: the function's result, and the versions of the libraries that gave it.

    The check comes last, since only then is it known which packages the work has imported.
    """
    try:
        return function(argument), _library_versions()
    finally:
        for name, wanted in sorted(expected.items()):
            if _source(name) and (found := _first_fingerprint(name)) != wanted:
                raise RunError(
                    f"a worker on {platform.node()} has another {name} ({found}) than this run "
                    f"({wanted}). Install the same one there, and restart the worker."
                )


def _kinds_of(base: type[Block]) -> Iterator[type[Block]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _kinds_of(kind)


def _source(name: str) -> Path | None:
    """The file of a loaded module, or the __init__.py of a loaded package."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return Path(file) if isinstance(file, str) and file.endswith(".py") else None


def _is_users_own(name: str) -> bool:
    source = _source(name)
    if source is None or name in sys.stdlib_module_names:
        return False
    installed = str(source).startswith((sys.prefix, sys.base_prefix))
    return not installed and not _LIBRARY_FOLDERS & set(source.parts)


def _fingerprint(name: str) -> str:
    """A plugin's version, and a hash of its code that no system's line endings change."""
    source = _source(name)
    assert source is not None
    files = source.parent.rglob("*.py") if source.name == "__init__.py" else [source]
    digest = hashlib.sha256()
    for place in sorted(file.relative_to(source.parent).parts for file in files):
        file = source.parent.joinpath(*place)
        if not any(part.startswith(".") for part in place) and file.is_file():
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    releases = {
        f"version {entry.dist.version}, "
        for entry in entry_points(group="afdmkit")
        if entry.dist and entry.module.partition(".")[0] == name
    }
    return f"{''.join(sorted(releases))}code {digest.hexdigest()[:12]}"


# A worker goes on running the code that it first imported, whatever becomes of the files.
_first_fingerprint = cache(_fingerprint)


@cache
def _library_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("afdmkit", "numpy", "scipy")}
    return libraries | {"python": platform.python_version()}
