"""Set up .venv if need be, then run afdmkit or its tests there. It needs only Python.

python3 bootstrap.py run isac     any afdmkit command
python3 bootstrap.py test         the tests; further arguments go to pytest
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent
ENVIRONMENT = CHECKOUT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extra: str) -> None:
    """Install the checkout, unless that was done since pyproject.toml last changed."""
    stamp, project = ENVIRONMENT / f"installed{extra}", (CHECKOUT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == project:
        return
    print(f"Installing afdmkit{extra} in {ENVIRONMENT}", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--editable", f".{extra}"], cwd=CHECKOUT):
        sys.exit("pip could not install afdmkit; its reason is above.")
    stamp.write_bytes(project)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("afdmkit needs Python 3.11 or later. Run this file with a newer Python.")
    if arguments[:1] == ["test"]:
        install("[test]")
        line = [str(PYTHON), "-m", "pytest", "-n", "auto", "--dist", "worksteal", *arguments[1:]]
        return subprocess.call(line, cwd=CHECKOUT)
    install("")
    with subprocess.Popen([str(PYTHON), "-m", "afdmkit", *arguments]) as command:
        while True:
            try:
                return command.wait()
            except KeyboardInterrupt:
                # afdmkit got the Ctrl-C too, and needs a moment to close its recording.
                continue


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
