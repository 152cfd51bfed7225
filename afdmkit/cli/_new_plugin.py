"""`afdmkit new-plugin`."""

import keyword
import os
import re
import shlex
import subprocess
import sys
from importlib.metadata import distributions, entry_points
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template

from afdmkit._errors import InputError, RunError
from afdmkit.cli import _console
from afdmkit.engine._registry import registry

_FILES = {
    "pyproject.toml": "pyproject.toml.in",
    "README.md": "README.md.in",
    "src/{package}/__init__.py": "blocks.py.in",
    "tests/test_{package}.py": "tests.py.in",
}
_ROLES = ("pilot", "estimator", "detector", "clipper")
_LONGEST_NAME = 40


def create(name: str, force: bool) -> None:
    """Write the package in the folder `name`. With `force`, replace its files and keep others."""
    folder = Path(name).expanduser() if name.startswith("~/") else Path(name)
    package = _package_name(folder.resolve().name if name.strip() else "")
    if reason := _malformed(package) or _taken(package, folder):
        raise InputError(f"{name!r} cannot name a plugin: {reason}. Choose another name.")
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Choose another name.")
        if folder.is_dir() and any(folder.iterdir()):
            _console.require_free([folder], force)
        _write(folder, package)
    except OSError as error:
        raise RunError(f"cannot write {folder}: {error.strerror}. Choose another place.") from None
    # Given a bare name, pip would look for it on a package registry.
    place = str(folder) if folder.is_absolute() else f".{os.sep}{folder}"
    place = subprocess.list2cmdline([place]) if os.name == "nt" else shlex.quote(place)
    blocks = ", ".join(f"{package}_{role}" for role in _ROLES)
    _console.say(
        f"Wrote {folder}, with the blocks {blocks}.\n"
        f"Their code is in {folder / 'src' / package / '__init__.py'}. Next:\n\n"
        f"  pip install pytest -e {place}\n"
        f"  pytest {place}\n"
        f"  afdmkit run isac --set estimator={package}_estimator --set pilot={package}_pilot\n"
        f"  afdmkit run ber --set detector={package}_detector --set n=64"
    )


def _package_name(name: str) -> str:
    """The name to import: "MyRadar" and "my-radar" both give my_radar."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return re.sub(r"[-_. ]+", "_", words).strip("_")


def _malformed(package: str) -> str | None:
    if not re.fullmatch(r"[a-z0-9_]+", package):
        return "pip needs a name of ASCII letters, digits, - and _"
    if package[0].isdigit():
        return "Python cannot import a name that starts with a digit"
    if keyword.iskeyword(package):
        return f"{package} is a Python keyword"
    if len(package) > _LONGEST_NAME:
        return f"it has {len(package)} characters, and the limit is {_LONGEST_NAME}"
    return None


def _taken(package: str, folder: Path) -> str | None:
    if package in sys.stdlib_module_names:
        return f"{package} is a module of Python's standard library"
    plugins = registry()
    ours = entry_points(group="afdmkit", name=package, module=package)
    if ours and (folder / "src" / package).is_dir():
        # It is installed already, and is being written again.
        return None
    for block in (package, *(f"{package}_{role}" for role in _ROLES)):
        if block in plugins.blocks:
            return f"{block} is a block of the plugin {plugins.origins[block]}"
    if package in plugins.versions:
        return f"a plugin called {package} is installed"
    # A plain folder on the path, such as the one to be written, has a spec with no origin.
    if package in sys.modules or ((spec := find_spec(package)) and spec.origin):
        return f"it would hide the installed module {package}"
    if any(distributions(name=package)):
        return f"pip would replace the installed package {package} with it"
    return None


def _write(folder: Path, package: str) -> None:
    for place, template in _FILES.items():
        text = (files("afdmkit.cli") / "templates" / template).read_text(encoding="utf-8")
        path = folder / place.format(package=package)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(Template(text).substitute(package=package), encoding="utf-8")
